// Reserves for the flow in its arguments, PROTO and TO, and holds it until it is stopped.
#include <qos.h>
#include <stdio.h>
#include <unistd.h>

int main(int argc, char **argv)
{
    qos_spec spec = {.rate_bps = 1000000};
    qos_reservation *reservation;
    if (argc != 3)
        return 2;
    int result = qos_reserve_flow(argv[1], NULL, argv[2], NULL, &spec, &reservation);
    if (result != QOS_OK) {
        fprintf(stderr, "%d: %s\n", result, qos_error());
        return 1;
    }
    puts("reserved");
    fflush(stdout);
    pause();
    return 0;
}
