// What the intake shares with the manager. engine/user/intake.rs has the same numbers and structs.
#pragma once

#include <linux/types.h>

// The high half of a priority that is one of our tags. The low half is a slot.
#define TAG_MAJOR 0xfe52u

// The slots that belong to no session.
enum {
    SLOT_UNSURE = 0, // Fragments and IPv6 extension headers: the manager has to look.
    SLOT_OWN = 1,    // The manager's own packets, on their way out.
    SLOT_RSVP = 2,   // rsvpd's own, which it tags.
    SLOT_BEST_EFFORT = 3,
    SLOT_TRUSTED = 4, // Best effort from an interface whose CSFQ labels count.
    SLOT_OTHER_RSVP = 5,
    SLOT_PROBE = 6,
    SLOT_REQUEST = 7,
    SLOT_REPLY = 8,
    SLOT_MEMBERSHIP = 9,
    SLOT_FORWARDED_LINK = 10,
    SLOT_EXEMPT = 13, // What passes the engine by.
};

#define SLOTS (1 << 16)
#define MAX_FLOWS (1 << 17)
#define MAX_RINGS 256
#define MAX_TRUSTED 4
// The places in a ring that are booked for no slot.
#define SPARE_PLACES 3072

struct link {
    __u64 alive_until; // Nanoseconds, on the monotonic clock.
    __u64 drops;       // Of all slots.
    __u64 exempt_packets;
    __u64 exempt_bytes;
    __u32 header_len;
    __u32 best_effort_tap;
    __u32 shapes; // One bit for each shape that some flow has.
    __u32 source; // On an IFB: the interface whose arrivals are sent to it. Else 0.
    __u32 returned_hash; // What the manager's packets are known by when they come to it again.
    __u32 unused;
    __u32 trusted[MAX_TRUSTED];
};

// A TAP for reserved and control packets. A round ends when the manager finds it empty.
struct ring {
    __u64 round;
    __u32 spare_taken; // In this round.
    __u32 tap;
};

struct slot {
    __u64 round; // The one that `taken` counts.
    __u64 drops;
    __u32 taken;
    __u32 booked; // The places that it is sure of in each round. 0 if the slot is not in use.
    __u32 limit;  // Those, and the spare ones that it may take.
    __u32 ring;
};

// The bits of a shape: the parts of a flow that are not left open.
enum {
    SHAPE_SOURCE = 1,
    SHAPE_SOURCE_PORT = 2,
    SHAPE_DESTINATION_PORT = 4,
    SHAPE_DESTINATION = 8,
};
#define SHAPES 16

// An IPv6 address, or a mapped IPv4 address.
union address {
    __be32 words[4];
    __u64 halves[2];
};

struct flow {
    union address source;
    union address destination;
    __be16 source_port;
    __be16 destination_port;
    __u8 protocol;
    __u8 shape;
    __u16 unused;
};
