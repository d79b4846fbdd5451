// Sends a second of UDP at 2 Mbit/s, under a reservation on this host's link, or with --rsvp
// along the whole path.
//
//     cc sender.c $(pkg-config --cflags --libs qos) -o sender && ./sender 192.0.2.9 5004 [--rsvp]

#include <arpa/inet.h>
#include <poll.h>
#include <qos.h>
#include <stdio.h>
#include <stdlib.h>

static void check(int result) {
    if (result != QOS_OK) {
        fprintf(stderr, "%s\n", qos_error());
        exit(result == QOS_REFUSED ? 3 : 1);
    }
}

static void on_event(const qos_rsvp_event *event, void *reserved) {
    if (event->kind == QOS_RSVP_RESERVED)
        *(int *)reserved = 1;
    else
        fprintf(stderr, "%s\n", event->message);
}

int main(int argc, char **argv) {
    struct sockaddr_in to = {.sin_family = AF_INET};
    if (argc < 3 || inet_pton(AF_INET, argv[1], &to.sin_addr) != 1) {
        fprintf(stderr, "usage: %s ADDR PORT [--rsvp]\n", argv[0]);
        return 2;
    }
    to.sin_port = htons((uint16_t)atoi(argv[2]));
    struct sockaddr_in from;
    socklen_t from_len = sizeof from;
    int fd = socket(AF_INET, SOCK_DGRAM, 0);
    if (connect(fd, (struct sockaddr *)&to, sizeof to) || getsockname(fd, (struct sockaddr *)&from, &from_len)) {
        perror("connect");
        return 1;
    }

    qos_spec spec = {.rate_bps = 2000000, .service = QOS_GUARANTEED};
    qos_reservation *reservation = NULL;
    qos_session *session = NULL;
    qos_socket *shaped;
    if (argc > 3) {
        check(qos_rsvp_open(IPPROTO_UDP, (struct sockaddr *)&to, NULL, &session));
        check(qos_rsvp_sender(session, (struct sockaddr *)&from, &spec));
        struct pollfd events = {.fd = qos_rsvp_fd(session), .events = POLLIN};
        int reserved = 0;
        poll(&events, 1, 10000);
        check(qos_rsvp_dispatch(session, on_event, &reserved));
        if (!reserved)
            return 3;
        check(qos_rsvp_attach(session, fd, QOS_SHAPE_SESSION, &shaped));
    } else {
        check(qos_reserve(fd, NULL, &spec, &reservation));
        check(qos_attach(reservation, fd, QOS_SHAPE_SESSION, &shaped));
    }

    // No pacing here: each send waits for its turn.
    static const char payload[972];
    for (int sent = 0; sent < 250; sent++) {
        if (qos_send(shaped, payload, sizeof payload, 0, NULL) < 0) {
            perror("send");
            return 1;
        }
    }
    puts("sent 250 datagrams");
    qos_detach(shaped);
    qos_release(reservation);
    qos_rsvp_release(session);
    return 0;
}
