/* The sender of the benchmarks: sender udp|tcp SIZE [ROUNDS]
 *
 * With no ROUNDS it sends to 10.0.1.2:9000 as fast as it can, until it is killed. With ROUNDS it
 * prints, for each, the nanoseconds of a send to that port through the C library, of the same as a
 * bare system call, which no preloaded library sees, and of such a call to port 9001.
 */
#define _GNU_SOURCE
#include <arpa/inet.h>
#include <netinet/tcp.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/syscall.h>
#include <time.h>
#include <unistd.h>

enum { SENDS = 100 };
static char data[1 << 16];

static void check(int ok, const char *what) {
    if (!ok) {
        perror(what);
        exit(1);
    }
}

static int open_to(int type, int port) {
    struct sockaddr_in to = {AF_INET, htons(port), {inet_addr("10.0.1.2")}, {0}};
    int fd = socket(AF_INET, type, 0);
    check(connect(fd, (struct sockaddr *)&to, sizeof to) == 0, "connect");
    return fd;
}

static double now(void) {
    struct timespec time;
    clock_gettime(CLOCK_MONOTONIC, &time);
    return time.tv_sec * 1e9 + time.tv_nsec;
}

int main(int count, char **words) {
    check(count >= 3, "arguments");
    int type = strcmp(words[1], "tcp") == 0 ? SOCK_STREAM : SOCK_DGRAM, on = 1;
    int size = atoi(words[2]), fd = open_to(type, 9000);
    while (count == 3)
        check(send(fd, data, size, 0) > 0, "send");

    int fds[3] = {fd, fd, open_to(type, 9001)};
    for (int way = 1; way < 3; way++)
        setsockopt(fds[way], IPPROTO_TCP, TCP_NODELAY, &on, sizeof on);
    for (int round = 0; round < atoi(words[3]); round++) {
        double each[3];
        for (int turn = 0; turn < 3; turn++) {
            int way = (round + turn) % 3;
            double start = now();
            for (int n = 0; n < SENDS; n++)
                check((way == 0 ? send(fd, data, size, 0)
                                : syscall(SYS_sendto, fds[way], data, size, 0, NULL, 0)) > 0,
                      "send");
            each[way] = (now() - start) / SENDS;
        }
        printf("%f %f %f\n", each[0], each[1], each[2]);
    }
}
