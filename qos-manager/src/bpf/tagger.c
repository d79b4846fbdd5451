// Gives every packet that a cgroup sends one priority: the tag of its reservation.

#include "maps.h"

#define SEND 1

// Each cgroup has a copy of the program, with a map of its own.
struct map tag SEC("maps") = ARRAY(BPF_MAP_TYPE_ARRAY, __u32, 1, 0);

SEC("cgroup_skb/egress")
int qos_tagger(struct __sk_buff *skb)
{
    __u32 first = 0;
    __u32 *priority = bpf_map_lookup_elem(&tag, &first);
    if (priority)
        skb->priority = *priority;
    return SEND;
}
