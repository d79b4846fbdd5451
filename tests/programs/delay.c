// delay MICROSECONDS: reserves 3 Mbit/s within that delay, and prints what it got.

#include <inttypes.h>
#include <qos.h>
#include <stdio.h>
#include <stdlib.h>

int main(int argc, char **argv) {
    qos_spec spec = {.rate_bps = 3000000};
    qos_reservation *reservation;
    qos_grant grant;
    if (argc != 2)
        return 2;
    int result = qos_reserve_within(-1, NULL, &spec, strtoull(argv[1], NULL, 10), &reservation);
    if (result == QOS_OK)
        result = qos_query(reservation, &grant);
    if (result != QOS_OK) {
        fprintf(stderr, "%s\n", qos_error());
        return result == QOS_REFUSED ? 3 : 1;
    }
    printf("bound %" PRIu64 " burst %" PRIu64 "\n", grant.delay_bound_us, grant.spec.burst_bytes);
    qos_release(reservation);
    return 0;
}
