/* What the C example of docs/libqos.md takes for granted. EXAMPLE is a file that holds it. */
#include <arpa/inet.h>
#include <err.h>
#include <qos.h>

int main(void)
{
    struct sockaddr_in to = {.sin_family = AF_INET, .sin_port = htons(5004)};
    inet_pton(AF_INET, "192.0.2.9", &to.sin_addr);
    int fd = socket(AF_INET, SOCK_DGRAM, 0);
    if (connect(fd, (struct sockaddr *)&to, sizeof to))
        err(1, "connect");
#ifdef EXAMPLE
    const char *data = "hello";
    size_t len = 5;
#include EXAMPLE
#endif
    return 0;
}
