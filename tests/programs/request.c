// Holds a reservation and prints its events, each with the rate that is then in force.
//
//     request ARGUMENT...
//
// An argument is OPTION=VALUE, or one of these, which are carried out in order:
//
//     flow=PROTO,TO    reserve    modify    join=HANDLE    who=PID
//     connect=ADDRESS:PORT    send=ADDRESS:PORT
#include <arpa/inet.h>
#include <err.h>
#include <inttypes.h>
#include <poll.h>
#include <pthread.h>
#include <qos.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

static qos_reservation *reservation;

static void check(int result)
{
    if (result != QOS_OK)
        errx(-result, "%s", qos_error());
}

static void print(uint32_t event, const char *cause, void *context)
{
    (void)context;
    const char *kinds[] = {
        [QOS_EVENT_CHANGED] = "changed",     [QOS_EVENT_SUSPENDED] = "suspended",
        [QOS_EVENT_RESUMED] = "resumed",     [QOS_EVENT_ENDED] = "ended",
        [QOS_EVENT_CONNECTED] = "connected", [QOS_EVENT_DISCONNECTED] = "disconnected",
    };
    printf("event %s %" PRIu64 " %s\n", kinds[event], qos_rate(reservation), cause);
}

static void *send_for_ever(void *socket)
{
    static const char datagram[972];
    for (;;)
        qos_send(socket, datagram, sizeof datagram, 0, NULL);
    return NULL;
}

static int connect_to(char *to)
{
    struct sockaddr_in peer = {.sin_family = AF_INET};
    inet_pton(AF_INET, strsep(&to, ":"), &peer.sin_addr);
    peer.sin_port = htons(atoi(to));
    int fd = socket(AF_INET, SOCK_DGRAM, 0);
    if (connect(fd, (struct sockaddr *)&peer, sizeof peer))
        err(1, "connect");
    socklen_t size = sizeof peer;
    getsockname(fd, (struct sockaddr *)&peer, &size);
    printf("port %d\n", ntohs(peer.sin_port));
    return fd;
}

static void start_sending(char *to)
{
    qos_socket *shaped;
    check(qos_attach(reservation, connect_to(to), QOS_SHAPE_SESSION, &shaped));
    pthread_t thread;
    pthread_create(&thread, NULL, send_for_ever, shaped);
}

int main(int argc, char **argv)
{
    setlinebuf(stdout);
    qos_request *request;
    check(qos_request_new(&request));
    int fd = -1;
    for (int at = 1; at < argc; at++) {
        char *value = argv[at];
        const char *name = strsep(&value, "=");
        if (!strcmp(name, "flow")) {
            const char *proto = strsep(&value, ",");
            check(qos_request_add_flow(request, proto, NULL, value));
        } else if (!strcmp(name, "reserve")) {
            check(qos_request_reserve(request, fd, &reservation));
        } else if (!strcmp(name, "modify")) {
            check(qos_request_modify(request, reservation));
        } else if (!strcmp(name, "join")) {
            check(qos_join(atoi(value), &reservation));
        } else if (!strcmp(name, "who")) {
            qos_spec spec = {.rate_bps = 1000000};
            check(qos_reserve_who(QOS_WHO_PID, value, "udp", NULL, ":9000", NULL, &spec, &reservation));
        } else if (!strcmp(name, "connect")) {
            fd = connect_to(value);
        } else if (!strcmp(name, "send")) {
            start_sending(value);
        } else {
            check(qos_request_set(request, name, value));
        }
    }
    qos_request_free(request);
    printf("ready %" PRIu64 "\n", qos_rate(reservation));
    struct pollfd events = {qos_fd(reservation), POLLIN, 0};
    while (poll(&events, 1, -1) > 0)
        qos_dispatch(reservation, print, NULL);
    err(1, "poll");
}
