// Asks for what each sender to a UDP port declares, and counts 250 datagrams.
//
//     cc receiver.c $(pkg-config --cflags --libs qos) -o receiver && ./receiver 5004

#include <arpa/inet.h>
#include <poll.h>
#include <qos.h>
#include <stdio.h>
#include <stdlib.h>

static void on_event(const qos_rsvp_event *event, void *session) {
    if (event->kind == QOS_RSVP_PATH) {
        qos_spec spec = event->spec;
        spec.service = QOS_GUARANTEED;
        if (qos_rsvp_reserve(session, QOS_STYLE_FIXED, event->senders, 1, &spec) != QOS_OK)
            fprintf(stderr, "%s\n", qos_error());
    } else if (event->kind == QOS_RSVP_CONFIRMED) {
        printf("Confirmed, within %llu us\n", (unsigned long long)event->delay_bound_us);
    } else if (event->kind != QOS_RSVP_PATH_GONE) {
        fprintf(stderr, "%s\n", event->message);
    }
}

int main(int argc, char **argv) {
    if (argc != 2) {
        fprintf(stderr, "usage: %s PORT\n", argv[0]);
        return 2;
    }
    struct sockaddr_in here = {.sin_family = AF_INET, .sin_port = htons((uint16_t)atoi(argv[1]))};
    int fd = socket(AF_INET, SOCK_DGRAM, 0);
    if (bind(fd, (struct sockaddr *)&here, sizeof here)) {
        perror("bind");
        return 1;
    }
    qos_session *session;
    if (qos_rsvp_open(IPPROTO_UDP, (struct sockaddr *)&here, NULL, &session) != QOS_OK) {
        fprintf(stderr, "%s\n", qos_error());
        return 1;
    }
    setlinebuf(stdout);
    puts("listening");

    struct pollfd fds[] = {{.fd = fd, .events = POLLIN}, {.fd = qos_rsvp_fd(session), .events = POLLIN}};
    char datagram[1500];
    for (int received = 0; received < 250 && poll(fds, 2, -1) > 0;) {
        if (fds[1].revents)
            qos_rsvp_dispatch(session, on_event, session);
        if (fds[0].revents && recv(fd, datagram, sizeof datagram, 0) >= 0)
            received++;
    }
    puts("received 250 datagrams");
    qos_rsvp_release(session);
    return 0;
}
