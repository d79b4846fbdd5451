// The user engine's intake, which takes an interface's packets from the kernel.
//
// It does three things that must happen before a packet is in a TAP's ring, which is first in,
// first out, and drops when full:
//
// - It lets packets pass when the manager has not been heard from. So a manager that is dead or
//   hung cuts nobody off.
// - It sends best effort to one TAP, and reserved and control packets to others.
// - It lets each slot put only so many packets in its ring before the manager has emptied it.
//
// The slot that it finds travels with the packet as a VLAN tag.

#include <linux/pkt_cls.h>

#include "packet.h"

// Buffers are here and not on the stack. Without CAP_PERFMON, Linux 6.1 refuses a narrow store
// into stack that a wide one has filled, and 7.3 refuses to read stack that only a helper has
// filled. C has no say in the width of a store, and neither rule applies to a map.
struct scratch {
    struct packet packet;
    struct flow key;
    __u32 index;
};

struct map link_state SEC("maps") = ARRAY(BPF_MAP_TYPE_ARRAY, struct link, 1, BPF_F_MMAPABLE);
struct map rings SEC("maps") = ARRAY(BPF_MAP_TYPE_ARRAY, struct ring, MAX_RINGS, BPF_F_MMAPABLE);
struct map slots SEC("maps") = ARRAY(BPF_MAP_TYPE_ARRAY, struct slot, SLOTS, BPF_F_MMAPABLE);
struct map scratches SEC("maps") = ARRAY(BPF_MAP_TYPE_PERCPU_ARRAY, struct scratch, 1, 0);
struct map flows SEC("maps") = {
    .type = BPF_MAP_TYPE_HASH,
    .key_size = sizeof(struct flow),
    .value_size = sizeof(__u32),
    .max_entries = MAX_FLOWS,
    .flags = BPF_F_NO_PREALLOC,
};

static __always_inline void *element(struct map *array, __u32 index, struct scratch *scratch)
{
    scratch->index = index;
    return bpf_map_lookup_elem(array, &scratch->index);
}

static __always_inline int is_trusted(const struct __sk_buff *skb, const struct link *link)
{
#pragma unroll
    for (int i = 0; i < MAX_TRUSTED; i++)
        if (link->trusted[i] == skb->ingress_ifindex)
            return 1;
    return 0;
}

// The slot of the most specific flow that matches.
static __always_inline __u32 look_up_flow(const struct link *link, struct scratch *scratch)
{
    const struct flow *flow = &scratch->packet.flow;
    const union address open = {};
    struct flow *key = &scratch->key;
    key->protocol = flow->protocol;
#pragma unroll
    for (int shape = SHAPES - 1; shape >= 0; shape--) {
        if (!(link->shapes & 1 << shape))
            continue;
        key->shape = shape;
        key->source = shape & SHAPE_SOURCE ? flow->source : open;
        key->destination = shape & SHAPE_DESTINATION ? flow->destination : open;
        key->source_port = shape & SHAPE_SOURCE_PORT ? flow->source_port : 0;
        key->destination_port = shape & SHAPE_DESTINATION_PORT ? flow->destination_port : 0;
        const __u32 *slot = bpf_map_lookup_elem(&flows, key);
        if (slot)
            return *slot;
    }
    return SLOT_BEST_EFFORT;
}

static __always_inline __u32 classify(struct __sk_buff *skb, const struct link *link,
                                      struct scratch *scratch)
{
    if (skb->priority >> 16 == TAG_MAJOR) {
        __u32 tagged = skb->priority & 0xffff;
        const struct slot *slot = element(&slots, tagged, scratch);
        if (slot && slot->booked)
            return tagged;
    }
    __u32 slot = read_packet(skb, link->header_len, &scratch->packet);
    if (slot != BY_FLOW)
        return slot;
    return is_trusted(skb, link) ? SLOT_TRUSTED : look_up_flow(link, scratch);
}

// Takes places in the ring for `packets`: the slot's booked ones, and then spare ones.
static __always_inline int take_places(struct slot *slot, struct ring *ring, __u32 packets)
{
    __u64 round = ring->round;
    if (slot->round != round) {
        slot->round = round;
        slot->taken = 0;
    }
    __u32 taken = slot->taken;
    __u32 booked = slot->booked;
    if (taken >= slot->limit)
        return 0;
    __u32 booked_left = taken < booked ? booked - taken : 0;
    if (packets > booked_left) {
        __u32 spare = packets - booked_left;
        if (ring->spare_taken + spare > SPARE_PLACES)
            return 0;
        __sync_fetch_and_add(&ring->spare_taken, spare);
    }
    __sync_fetch_and_add(&slot->taken, packets);
    return 1;
}

static __always_inline int redirect(struct __sk_buff *skb, __u32 slot, __u32 tap)
{
    bpf_skb_vlan_push(skb, bpf_htons(ETH_P_8021Q), slot);
    return bpf_redirect(tap, 0);
}

// An IFB hands on only what was redirected from some interface. So what the manager has scheduled
// arrives at its interface once more, is sent here again, and must then pass. It loses its priority
// on the way, and others' filters may change one of the two signs that it gets here.
static __always_inline int arrive_again(struct __sk_buff *skb, const struct link *link)
{
    skb->tc_index = TAG_MAJOR;
    bpf_set_hash(skb, link->returned_hash);
    return bpf_redirect(link->source, BPF_F_INGRESS);
}

static __always_inline int has_arrived_again(const struct __sk_buff *skb, const struct link *link)
{
    return link->source && (skb->tc_index == TAG_MAJOR || skb->hash == link->returned_hash);
}

SEC("classifier")
int qos_intake(struct __sk_buff *skb)
{
    __u32 first = 0;
    struct link *link = bpf_map_lookup_elem(&link_state, &first);
    if (!link)
        return TC_ACT_UNSPEC;
    if (skb->priority == (TAG_MAJOR << 16 | SLOT_OWN)) {
        skb->priority = 0;
        return link->source ? arrive_again(skb, link) : TC_ACT_UNSPEC;
    }
    if (skb->priority == (TAG_MAJOR << 16 | SLOT_EXEMPT)) {
        skb->priority = 0;
        __sync_fetch_and_add(&link->exempt_packets, skb->gso_segs ? skb->gso_segs : 1);
        __sync_fetch_and_add(&link->exempt_bytes, skb->len);
        return TC_ACT_UNSPEC;
    }
    if (has_arrived_again(skb, link)) {
        skb->tc_index = 0;
        bpf_set_hash_invalid(skb);
        return TC_ACT_UNSPEC;
    }
    if (bpf_ktime_get_ns() > link->alive_until)
        return TC_ACT_UNSPEC;
    struct scratch *scratch = bpf_map_lookup_elem(&scratches, &first);
    if (!scratch)
        return TC_ACT_UNSPEC;

    __u32 number = classify(skb, link, scratch);
    if (number == SLOT_BEST_EFFORT || number == SLOT_TRUSTED)
        return redirect(skb, number, link->best_effort_tap);

    struct slot *slot = element(&slots, number, scratch);
    // A session that has just ended has no places, and its packets are best effort again.
    if (!slot || !slot->booked)
        return redirect(skb, SLOT_BEST_EFFORT, link->best_effort_tap);
    struct ring *ring = element(&rings, slot->ring, scratch);
    if (!ring)
        return TC_ACT_UNSPEC;

    // The kernel splits a GSO packet on its way into the ring.
    __u32 packets = skb->gso_segs ? skb->gso_segs : 1;
    if (take_places(slot, ring, packets))
        return redirect(skb, number, ring->tap);
    __sync_fetch_and_add(&slot->drops, packets);
    __sync_fetch_and_add(&link->drops, packets);
    return TC_ACT_SHOT;
}
