// Reserves for two ports, asks for the health of the first alone, and prints the events of both.

#include <err.h>
#include <poll.h>
#include <qos.h>
#include <stdio.h>

static void print(uint32_t event, const char *cause, void *name)
{
    const char *kind = event == QOS_EVENT_OVERRUN ? "overrun" : "other";
    printf("%s %s: %s\n", (const char *)name, kind, cause);
}

int main(void)
{
    qos_spec spec = {.rate_bps = 1000000};
    qos_reservation *watched, *unwatched;
    if (qos_reserve_flow("udp", NULL, ":9000", NULL, &spec, &watched) ||
        qos_reserve_flow("udp", NULL, ":9001", NULL, &spec, &unwatched) ||
        qos_watch_health(watched))
        errx(1, "%s", qos_error());
    setlinebuf(stdout);
    puts("ready");
    struct pollfd fds[] = {{qos_fd(watched), POLLIN, 0}, {qos_fd(unwatched), POLLIN, 0}};
    while (poll(fds, 2, -1) > 0) {
        qos_dispatch(unwatched, print, "silent");
        qos_dispatch(watched, print, "watched");
    }
    err(1, "poll");
}
