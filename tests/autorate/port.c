// Preloaded into the manager, it makes each veth look like the port of a switch chip. The port's
// speed, in Mbit/s, is the number in the file that PORT_SPEED names.

#define _GNU_SOURCE
#include <dlfcn.h>
#include <linux/ethtool.h>
#include <linux/sockios.h>
#include <net/if.h>
#include <stdarg.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/socket.h>

static void rename_kind(void *buffer, size_t size, ssize_t received)
{
    size_t length = received < 0 ? 0 : (size_t)received < size ? (size_t)received : size;
    for (char *kind; (kind = memmem(buffer, length, "veth", sizeof "veth"));)
        memcpy(kind, "dsa", sizeof "dsa");
}

ssize_t recv(int fd, void *buffer, size_t size, int flags)
{
    ssize_t (*real)(int, void *, size_t, int) = dlsym(RTLD_NEXT, "recv");
    ssize_t received = real(fd, buffer, size, flags);
    rename_kind(buffer, size, received);
    return received;
}

int ioctl(int fd, unsigned long request, ...)
{
    va_list rest;
    va_start(rest, request);
    struct ifreq *argument = va_arg(rest, struct ifreq *);
    va_end(rest);
    int (*real)(int, unsigned long, ...) = dlsym(RTLD_NEXT, "ioctl");
    int outcome = real(fd, request, argument);
    if (outcome != 0 || request != SIOCETHTOOL)
        return outcome;

    struct ethtool_cmd *settings = (void *)argument->ifr_data;
    FILE *file = settings->cmd == ETHTOOL_GSET ? fopen(getenv("PORT_SPEED"), "r") : NULL;
    if (file) {
        unsigned speed;
        if (fscanf(file, "%u", &speed) == 1)
            ethtool_cmd_speed_set(settings, speed);
        fclose(file);
    }
    return 0;
}
