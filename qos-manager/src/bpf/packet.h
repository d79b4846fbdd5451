// Reading a packet's headers: is it control traffic, and if not, what is its flow?
#pragma once

#include <linux/if_ether.h>
#include <linux/in.h>
#include <linux/in6.h>

#include "intake.h"
#include "maps.h"

#include <bpf/bpf_endian.h>

// In place of a slot: the packet's flow has been read, and decides.
#define BY_FLOW SLOTS

#define IPV4_FRAGMENT_BITS 0x3fff
#define ARP_REQUEST 1
// Only a packet that no router has forwarded still has this hop limit (RFC 4861).
#define DISCOVERY_HOP_LIMIT 255
// IGMP and MLD are sent with this one (RFC 3376, RFC 3810).
#define MEMBERSHIP_HOP_LIMIT 1

enum {
    MLD_QUERY = 130,
    MLD_DONE = 132,
    ROUTER_SOLICITATION = 133,
    NEIGHBOUR_SOLICITATION = 135,
    REDIRECT = 137,
    MLD2_REPORT = 143,
};

// The kernel's own structs have bit fields, whose order follows the machine that compiles them.
struct ipv4 {
    __u8 version_and_words;
    __u8 tos;
    __be16 len;
    __be16 id;
    __be16 fragment;
    __u8 ttl;
    __u8 protocol;
    __be16 checksum;
    __be32 source;
    __be32 destination;
};

struct ipv6 {
    __be32 version_class_and_label;
    __be16 len;
    __u8 next_header;
    __u8 hop_limit;
    union address source;
    union address destination;
};

// The start of an IPv6 extension header, or of an ICMPv6 message.
union ipv6_next {
    struct {
        __u8 next_header;
        __u8 more_octets; // Its length in units of 8 bytes, less the first.
    };
    __u8 icmp_type;
};

struct packet {
    union {
        struct ipv4 ipv4;
        struct ipv6 ipv6;
    };
    struct flow flow;
    union ipv6_next next;
    __be16 arp_operation;
    __u8 ethernet_destination; // Its first byte.
};

#define LOAD(skb, offset, field) (bpf_skb_load_bytes(skb, offset, &(field), sizeof(field)) == 0)

// Routed or bridged. What this host makes itself, a reply included, came in by no interface.
static __always_inline int is_forwarded(const struct __sk_buff *skb)
{
    return skb->ingress_ifindex != 0;
}

// The hosts behind a bridge need their ARP as much as this one, but cannot take its place.
static __always_inline __u32 link_slot(const struct __sk_buff *skb, __u32 own_slot)
{
    return is_forwarded(skb) ? SLOT_FORWARDED_LINK : own_slot;
}

static __always_inline __u32 read_arp(struct __sk_buff *skb, __u32 start, struct packet *packet)
{
    const __u32 operation_offset = 6;
    if (!LOAD(skb, start + operation_offset, packet->arp_operation) ||
        !LOAD(skb, 0, packet->ethernet_destination))
        return SLOT_BEST_EFFORT;
    if (packet->arp_operation != bpf_htons(ARP_REQUEST))
        return link_slot(skb, SLOT_REPLY);
    int is_broadcast = packet->ethernet_destination & 1;
    return link_slot(skb, is_broadcast ? SLOT_REQUEST : SLOT_PROBE);
}

static __always_inline __u32 read_ports(struct __sk_buff *skb, __u32 start, struct flow *flow)
{
    // The helper gives zeros for a packet that is too short.
    bpf_skb_load_bytes(skb, start, &flow->source_port, 2 * sizeof(__be16));
    return BY_FLOW;
}

static __always_inline void map_ipv4(union address *address, __be32 ipv4)
{
    address->halves[0] = 0;
    address->words[2] = bpf_htonl(0xffff);
    address->words[3] = ipv4;
}

static __always_inline __u32 read_ipv4(struct __sk_buff *skb, __u32 start, struct packet *packet)
{
    const struct ipv4 *ip = &packet->ipv4;
    if (!LOAD(skb, start, packet->ipv4))
        return SLOT_BEST_EFFORT;
    if (ip->protocol == IPPROTO_RSVP)
        return SLOT_OTHER_RSVP;
    if (ip->protocol == IPPROTO_IGMP && ip->ttl == MEMBERSHIP_HOP_LIMIT)
        return link_slot(skb, SLOT_MEMBERSHIP);
    if (ip->fragment & bpf_htons(IPV4_FRAGMENT_BITS))
        return SLOT_UNSURE;

    packet->flow.protocol = ip->protocol;
    map_ipv4(&packet->flow.source, ip->source);
    map_ipv4(&packet->flow.destination, ip->destination);
    return read_ports(skb, start + 4 * (ip->version_and_words & 0xf), &packet->flow);
}

// The slot of neighbour discovery or MLD, and `otherwise` for any other ICMPv6 message.
static __always_inline __u32 icmpv6_slot(const struct __sk_buff *skb, const struct packet *packet,
                                         __u32 otherwise)
{
    const struct ipv6 *ip = &packet->ipv6;
    __u8 type = packet->next.icmp_type;
    int is_mld = (type >= MLD_QUERY && type <= MLD_DONE) || type == MLD2_REPORT;
    if (is_mld && ip->hop_limit == MEMBERSHIP_HOP_LIMIT)
        return link_slot(skb, SLOT_MEMBERSHIP);
    if (type < ROUTER_SOLICITATION || type > REDIRECT || ip->hop_limit != DISCOVERY_HOP_LIMIT)
        return otherwise;
    if (type != ROUTER_SOLICITATION && type != NEIGHBOUR_SOLICITATION)
        return link_slot(skb, SLOT_REPLY);
    int is_multicast = bpf_ntohl(ip->destination.words[0]) >> 24 == 0xff;
    return link_slot(skb, is_multicast ? SLOT_REQUEST : SLOT_PROBE);
}

static __always_inline int is_extension(__u8 header)
{
    return header == IPPROTO_HOPOPTS || header == IPPROTO_ROUTING || header == IPPROTO_FRAGMENT ||
           header == IPPROTO_AH || header == IPPROTO_DSTOPTS;
}

static __always_inline __u32 read_ipv6(struct __sk_buff *skb, __u32 start, struct packet *packet)
{
    const struct ipv6 *ip = &packet->ipv6;
    __u32 after_ip = start + sizeof(*ip);
    if (!LOAD(skb, start, packet->ipv6) || !LOAD(skb, after_ip, packet->next))
        return SLOT_BEST_EFFORT;
    __u32 ordinary = is_extension(ip->next_header) ? SLOT_UNSURE : BY_FLOW;

    // MLD and a Path follow a Router Alert, and a long RSVP message is in fragments.
    __u8 protocol = ip->next_header;
    if (protocol == IPPROTO_HOPOPTS) {
        protocol = packet->next.next_header;
        if (!LOAD(skb, after_ip + 8 * (packet->next.more_octets + 1), packet->next))
            return SLOT_BEST_EFFORT;
    }
    if (protocol == IPPROTO_RSVP ||
        (protocol == IPPROTO_FRAGMENT && packet->next.next_header == IPPROTO_RSVP))
        return SLOT_OTHER_RSVP;
    __u32 slot = protocol == IPPROTO_ICMPV6 ? icmpv6_slot(skb, packet, ordinary) : ordinary;
    if (slot != BY_FLOW)
        return slot;

    packet->flow.protocol = protocol;
    packet->flow.source = ip->source;
    packet->flow.destination = ip->destination;
    return read_ports(skb, after_ip, &packet->flow);
}

// Returns the slot that the headers alone decide, or fills in the flow and returns BY_FLOW.
// `start` is the length of the link's header.
static __always_inline __u32 read_packet(struct __sk_buff *skb, __u32 start, struct packet *packet)
{
    switch (skb->protocol) {
    case bpf_htons(ETH_P_IP):
        return read_ipv4(skb, start, packet);
    case bpf_htons(ETH_P_IPV6):
        return read_ipv6(skb, start, packet);
    case bpf_htons(ETH_P_ARP):
        return read_arp(skb, start, packet);
    default:
        return SLOT_BEST_EFFORT;
    }
}
