// Sends a million bytes as fast as it may: sender ADDR PORT udp|tcp [WORD...]
// The words choose the call, the way of waiting, and any mischief. Datagrams carry a number and
// their time; a stream counts modulo 251. Any surprise is fatal.

#define _GNU_SOURCE
#include <arpa/inet.h>
#include <errno.h>
#include <fcntl.h>
#include <linux/sockios.h>
#include <poll.h>
#include <pthread.h>
#include <signal.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/epoll.h>
#include <sys/ioctl.h>
#include <sys/mman.h>
#include <sys/sendfile.h>
#include <sys/socket.h>
#include <sys/syscall.h>
#include <sys/time.h>
#include <sys/uio.h>
#include <sys/wait.h>
#include <time.h>
#include <unistd.h>

#define CHECK(test) ((test) ? (void)0 : (fprintf(stderr, "line %d: %s\n", __LINE__, strerror(errno)), exit(1)))
#define TOTAL 1000000

static char **words;
static int udp, set, file, through[2];
static struct sockaddr_in6 to;
static unsigned char data[TOTAL];

static int has(const char *word) {
    for (char **at = words; *at; at++)
        if (!strcmp(*at, word))
            return 1;
    return 0;
}

static uint64_t nanos(void) {
    struct timespec now;
    clock_gettime(CLOCK_REALTIME, &now);
    return now.tv_sec * 1000000000ull + now.tv_nsec;
}

static int open_socket(void) {
    int fd = socket(to.sin6_family, (udp ? SOCK_DGRAM : SOCK_STREAM) | (has("cloexec") ? SOCK_CLOEXEC : 0), 0);
    if (has("accept")) {
        CHECK(!bind(fd, (void *)&to, sizeof to) && !listen(fd, 1));
        puts("listening");
        fflush(stdout);
        fd = accept4(fd, NULL, NULL, SOCK_CLOEXEC);
    } else if (!has("sendto")) {
        CHECK(!connect(fd, (void *)&to, sizeof to));
    }
    int tos = 0x10, priority = 6;
    if (has("tos"))
        CHECK(!setsockopt(fd, IPPROTO_IP, IP_TOS, &tos, sizeof tos));
    if (has("priority"))
        CHECK(!syscall(SYS_setsockopt, fd, SOL_SOCKET, SO_PRIORITY, &priority, sizeof priority));
    if (has("dup")) {
        CHECK(write(77, "", 0) < 0 && dup2(fd, 77) == 77 && !close(fd));
        fd = 77;
    }
    return fd;
}

static ssize_t send_some(int fd, unsigned char *start, size_t len, size_t offset) {
    struct iovec parts[] = {{start, len / 3}, {start, 0}, {start + len / 3, len - len / 3}};
    struct mmsghdr message = {.msg_hdr = {.msg_iov = parts, .msg_iovlen = 3}};
    off_t at = offset;
    if (has("sendto"))
        return sendto(fd, start, len, 0, (void *)&to, sizeof to);
    if (has("sendmsg"))
        return sendmsg(fd, &message.msg_hdr, 0);
    if (has("sendmmsg"))
        return sendmmsg(fd, &message, 1, 0) == 1 ? (ssize_t)message.msg_len : -1;
    if (has("write"))
        return write(fd, start, len);
    if (has("writev"))
        return writev(fd, parts, 3);
    if (has("sendfile"))
        return sendfile(fd, file, &at, len);
    if (has("splice")) {
        int waiting;
        CHECK(!ioctl(through[0], FIONREAD, &waiting));
        CHECK(waiting || write(through[1], start, len < 60000 ? len : 60000) > 0);
        return splice(through[0], NULL, fd, NULL, 1 << 20, 0);
    }
    return send(fd, start, len, 0);
}

// Says whether the next send is promised to succeed.
static int wait_writable(int fd) {
    struct pollfd one = {.fd = has("nested") ? set : fd, .events = has("nested") ? POLLIN : POLLOUT};
    struct epoll_event event = {.events = EPOLLOUT | EPOLLONESHOT, .data.u64 = 42};
    fd_set fds;
    FD_ZERO(&fds);
    FD_SET(fd, &fds);
    if (has("poll") || has("nested"))
        CHECK(poll(&one, 1, 20000) == 1 && one.revents == one.events);
    if (has("select"))
        CHECK(select(fd + 1, NULL, &fds, NULL, NULL) == 1 && FD_ISSET(fd, &fds));
    if (has("unseen"))
        CHECK(syscall(SYS_ppoll, &one, 1, NULL, NULL, 0) == 1);
    if (has("oneshot"))
        CHECK(!epoll_ctl(set, EPOLL_CTL_MOD, fd, &event));
    if (has("level") || has("edge") || has("oneshot") || has("nested"))
        CHECK(epoll_wait(set, &event, 1, 20000) == 1 && event.data.u64 == 42 && event.events == EPOLLOUT);
    return has("poll") || has("select") || has("level") || has("edge");
}

static void *send_all(void *share) {
    int fd = open_socket(), promised = 0, queued = 0, most_queued = 0;
    if (has("closefrom"))
        CHECK(!close_range(fd + 1, ~0u, 0) && (fd == 3 || !close_range(3, fd - 1, 0)));
    if (has("nonblock")) {
        struct epoll_event event = {.events = EPOLLOUT | (has("edge") ? EPOLLET : 0), .data.u64 = 42};
        event.events |= has("oneshot") ? EPOLLONESHOT : 0;
        CHECK(!fcntl(fd, F_SETFL, O_NONBLOCK));
        if (has("level") || has("edge") || has("oneshot") || has("nested"))
            CHECK((set = epoll_create1(0)) > 0 && !epoll_ctl(set, EPOLL_CTL_ADD, fd, &event));
        promised = wait_writable(fd);
    }
    size_t total = (size_t)share, size = has("fragments") ? 5000 : 1000;
    for (size_t sent = 0; sent < total;) {
        uint64_t datagram[625] = {htobe64(sent / size), htobe64(nanos())};
        ssize_t done = udp ? send_some(fd, (void *)datagram, size, 0) : send_some(fd, data + sent, total - sent, sent);
        if (done < 0) {
            CHECK(errno == EAGAIN && has("nonblock") && !promised);
            promised = wait_writable(fd);
            continue;
        }
        CHECK(udp || has("nonblock") || has("splice") || has("sendfile") || sent + done == total);
        sent += done;
        promised = 0;
        CHECK(!ioctl(fd, SIOCOUTQ, &queued));
        most_queued = queued > most_queued ? queued : most_queued;
    }
    printf("%d queued at most\n", most_queued);
    if (has("stay"))
        pause();
    if (has("linger"))
        CHECK(!setsockopt(fd, SOL_SOCKET, SO_LINGER, &(struct linger){1, 30}, sizeof(struct linger)));
    close(fd);
    return NULL;
}

static void scribble(void) {
    char line[512];
    int found = 0;
    FILE *maps = fopen("/proc/self/maps", "r");
    while (fgets(line, sizeof line, maps))
        if (strstr(line, "qos-page"))
            found = !!memset((void *)strtoul(line, NULL, 16), 0, 4096);
    CHECK(found);
}

static int handler_fd;
static void on_alarm(int number) {
    int saved = errno;
    if (handler_fd)
        CHECK(send(handler_fd, &number, 1, MSG_DONTWAIT) == 1 || errno == EAGAIN);
    errno = saved;
}

static void alarm_in_50_ms(int flags) {
    sigaction(SIGALRM, &(struct sigaction){.sa_handler = on_alarm, .sa_flags = flags}, NULL);
    setitimer(ITIMER_REAL, &(struct itimerval){.it_value.tv_usec = 50000}, NULL);
}

static void *send_for_ever(void *fd) {
    for (;;)
        send((int)(intptr_t)fd, data, 1400, 0);
    return NULL;
}

// For a rate at which a datagram takes over a second.
static void interruptions(void) {
    int fd = open_socket(), others[2];
    size_t len = udp ? 1472 : TOTAL;
    for (int burst = 0; udp && burst < 2; burst++)
        CHECK(send(fd, data, len, 0) == 1472);
    alarm_in_50_ms(SA_RESTART * !udp);
    ssize_t done = send(fd, data, len, 0);
    CHECK(udp ? done < 0 && errno == EINTR : done > 0 && done < 10000);
    struct timeval timeout = {.tv_usec = 50000}, never = {0};
    CHECK(!setsockopt(fd, SOL_SOCKET, SO_SNDTIMEO, &timeout, sizeof timeout));
    CHECK(send(fd, data, len, 0) < 0 && errno == EAGAIN);
    CHECK(!setsockopt(fd, SOL_SOCKET, SO_SNDTIMEO, &never, sizeof never));
    struct pollfd one = {.fd = fd, .events = POLLOUT};
    CHECK(poll(&one, 1, 20) == 0 && one.events == POLLOUT);
    handler_fd = fd;
    alarm_in_50_ms(SA_RESTART);
    CHECK(send(fd, data, 1400, 0) == 1400);

    // None of these is shaped, though the bucket is empty.
    uint64_t start = nanos();
    struct sockaddr_in home = {.sin_family = AF_INET, .sin_port = htons(9), .sin_addr.s_addr = htonl(0x7f000001)};
    int loopback = socket(AF_INET, SOCK_DGRAM, 0);
    CHECK(!socketpair(AF_UNIX, SOCK_STREAM, 0, others));
    CHECK(write(others[0], data, 50000) == 50000 && write(through[1], data, 50000) == 50000);
    CHECK(write(file, data, 50000) == 50000 && sendto(loopback, data, 50000, 0, (void *)&home, sizeof home) == 50000);

    pthread_t thread;
    CHECK(!pthread_create(&thread, NULL, send_for_ever, (void *)(intptr_t)fd));
    usleep(50000);
    CHECK(!pthread_cancel(thread) && !pthread_join(thread, NULL));
    // Nor is a file that takes the socket's number behind the shim's back.
    CHECK(!syscall(SYS_close, fd) && fcntl(file, F_DUPFD, fd) == fd && write(fd, data, 50000) == 50000);
    CHECK(nanos() - start < 20000000000ull);
}

int main(int argc, char **argv) {
    CHECK(argc > 3);
    words = argv + 3;
    udp = has("udp");
    struct sockaddr_in *four = (void *)&to;
    to.sin6_family = inet_pton(AF_INET, argv[1], &four->sin_addr) == 1 ? AF_INET : AF_INET6;
    CHECK(to.sin6_family == AF_INET || inet_pton(AF_INET6, argv[1], &to.sin6_addr) == 1);
    to.sin6_port = htons(atoi(argv[2]));
    for (size_t at = 0; at < TOTAL; at++)
        data[at] = at % 251;
    CHECK((file = memfd_create("data", 0)) > 0 && write(file, data, TOTAL) == TOTAL && !pipe(through));
    if (has("scribble"))
        scribble();
    if (has("interruptions")) {
        interruptions();
    } else if (has("fork")) {
        // The children are made while another thread is in a send.
        pthread_t thread;
        CHECK(!pthread_create(&thread, NULL, send_all, (void *)(TOTAL / 4)));
        usleep(50000);
        for (int child = 0; child < 3; child++)
            if (!fork())
                _exit(send_all((void *)(TOTAL / 4)) != NULL);
        for (int status; wait(&status) > 0;)
            CHECK(status == 0);
        pthread_join(thread, NULL);
    } else {
        send_all((void *)TOTAL);
    }
    return 0;
}
