// Is a proxy and a sender on one host, and prints what the sender is told of its path.
// Usage: proxied PREFIX RECEIVER

#include <arpa/inet.h>
#include <poll.h>
#include <stdio.h>

#include "qos.h"

static void print(const qos_rsvp_event *event, void *done) {
    char proxy[INET_ADDRSTRLEN] = "none";
    if (event->proxy) {
        inet_ntop(AF_INET, &((const struct sockaddr_in *)event->proxy)->sin_addr, proxy, sizeof proxy);
    }
    printf("kind %u, hops %u, proxy %s, partial %s, bound %llu us\n", event->kind, event->hops, proxy,
           event->partial ? event->partial : "no", (unsigned long long)event->delay_bound_us);
    *(int *)done = 1;
}

int main(int count, char **words) {
    struct sockaddr_in to = {.sin_family = AF_INET, .sin_port = htons(5004)};
    qos_spec spec = {.rate_bps = 1000000};
    qos_rsvp_conditions conditions = {.delay_us = 80000, .priority = 3, .whole_path = 1};
    qos_session *proxy, *sender;
    if (count != 3 || inet_pton(AF_INET, words[2], &to.sin_addr) != 1) {
        return 2;
    }
    if (qos_rsvp_proxy(words[1], 0, 0, &proxy) || qos_rsvp_accept(proxy, QOS_STYLE_FIXED, 0) ||
        qos_rsvp_open(IPPROTO_UDP, (struct sockaddr *)&to, NULL, &sender) ||
        qos_rsvp_sender_with(sender, NULL, &spec, &conditions)) {
        puts(qos_error());
        return 1;
    }
    struct pollfd events = {.fd = qos_rsvp_fd(sender), .events = POLLIN};
    for (int done = 0; !done && poll(&events, 1, 30000) == 1;) {
        qos_rsvp_dispatch(sender, print, &done);
    }
    return 0;
}
