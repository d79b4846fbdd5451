//! Why a reservation is overrun or broken, in words that name the mend.

use std::{fmt, time::Duration};

use intserv::{Rate, duration::show};

/// How senders exceed their Tspec.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[allow(missing_docs, reason = "each is put in words below")]
pub enum Excess {
    Rate { offered: Rate, allowed: Rate },
    Saturated { allowed: Rate },
    SmallSegments { allowed: Rate, size: u64 },
    Held { allowed: Rate },
    Burst,
    SmallPackets { size: u64, min_packet: u32 },
    LargeDemoted { max_packet: u32 },
    LargeDropped { max_packet: u32 },
}

impl Excess {
    /// The cause and its mend. A reservation that `is_shrunk` gains nothing by asking for more.
    pub fn explain(self, is_shrunk: bool) -> impl fmt::Display {
        let raise = match is_shrunk {
            true => "raise --min-rate or --priority (it is shrunk for lack of room)",
            false => "raise --rate",
        };
        fmt::from_fn(move |f| self.write(f, raise))
    }

    fn write(self, f: &mut fmt::Formatter<'_>, raise: &str) -> fmt::Result {
        match self {
            Self::Rate { offered, allowed } => write!(
                f,
                "its senders offer about {offered} and it is for {allowed}, so the rest waits, is \
                 best effort or is dropped: {raise}, or send less"
            ),
            Self::Saturated { allowed } => write!(
                f,
                "its senders use all of {allowed} and would send more, so packets wait or are \
                 dropped: {raise}, unless this is a transfer that takes what it gets"
            ),
            Self::SmallSegments { allowed, size } => write!(
                f,
                "its senders use all of {allowed}, so packets wait: {raise}; or, if they send GSO \
                 segments of about {size} B, which are charged their link header, give that size \
                 as --min-packet and at most twice it as --max-packet"
            ),
            Self::Held { allowed } => write!(
                f,
                "its senders are ahead of {allowed}, and are being held back: {raise}, or --burst \
                 if they are ahead only in bursts"
            ),
            Self::Burst => f.write_str(
                "its senders keep to the rate, but their bursts are above the Tspec's, so packets \
                 wait, are best effort or are dropped: raise --burst, and --peak if it is set",
            ),
            Self::SmallPackets { size, min_packet } => write!(
                f,
                "its packets average {size} B and each counts as {min_packet} B, which takes them \
                 past the rate: lower --min-packet, or {raise}"
            ),
            Self::LargeDemoted { max_packet } => write!(
                f,
                "it has datagrams above {max_packet} B, and those are best effort: raise \
                 --max-packet"
            ),
            Self::LargeDropped { max_packet } => write!(
                f,
                "it has datagrams above {max_packet} B, which the kernel engine drops when a \
                 delay is named: raise --max-packet, or leave out --delay"
            ),
        }
    }
}

/// How a promise is broken.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[allow(missing_docs, reason = "each is put in words below")]
pub enum Breach {
    Starved { served: Rate, promised: Rate },
    Lost,
    DroppedBelow,
    QueuedBelow { wait: Duration },
    BelowFloor { wait: Duration },
    Stalled { longest: Duration },
    Lapsed,
    Bypassed,
    Overloaded { sending: Rate },
    Removed,
    Flooded { arriving: Rate },
    Diverted,
}

impl fmt::Display for Breach {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        const LOWER: &str = "lower qos-manager's --bandwidth to what the link carries";
        const PROCESSOR: &str = "give qos-manager more processor time, or use --engine kernel";
        match *self {
            Self::Starved { served, promised } => write!(
                f,
                "its packets wait, and it gets only {served} of {promised}; the link is slower \
                 than it was said to be, or somebody has changed our qdiscs: {LOWER}"
            ),
            Self::Lost => f.write_str(
                "packets within its Tspec are dropped in its queue: if somebody has changed our \
                 qdiscs, restart qos-manager; else raise --burst for a larger pool",
            ),
            Self::DroppedBelow => write!(
                f,
                "the interface, or a queue below ours, drops packets that we have sent: {LOWER}, \
                 or remove that queue (see `tc -s qdisc`)"
            ),
            Self::QueuedBelow { wait } => write!(
                f,
                "packets that we have sent wait about {} in a queue below ours: {LOWER}, or \
                 remove that queue (see `tc -s qdisc`)",
                show(wait)
            ),
            Self::BelowFloor { wait } => write!(
                f,
                "the link carries less than its floor, or others' traffic fills it, and packets \
                 wait about {} beyond this host: if that lasts, lower the floor of qos-manager's \
                 --bandwidth or --download",
                show(wait)
            ),
            Self::Stalled { longest } => write!(
                f,
                "the user engine keeps stalling, lately for {}, so packets are late: {PROCESSOR}",
                show(longest)
            ),
            Self::Lapsed => write!(
                f,
                "the user engine stalled for so long that packets passed it by: {PROCESSOR}"
            ),
            Self::Bypassed => f.write_str(
                "packets leave the interface without passing the user engine, likely from XDP or \
                 a raw socket that skips the qdiscs: stop that sender, or move it to another \
                 interface",
            ),
            Self::Overloaded { sending } => write!(
                f,
                "the interface sends about {sending}, which is above its bandwidth, so a queue \
                 further on may be full. The kernel engine miscounts GSO sends that are smaller \
                 than the MTU in all: use --engine user; or stop what skips the qdiscs, such as XDP"
            ),
            Self::Flooded { arriving } => write!(
                f,
                "about {arriving} arrives, which is above the download rate, from senders that do \
                 not slow down; so the queue before this host may be full, and we cannot put this \
                 flow ahead there: stop that traffic, or reserve on the router that sends it"
            ),
            Self::Diverted => f.write_str(
                "much of what arrives never reaches our rules, so it is not scheduled: remove \
                 whatever takes it first, such as another ingress shaper, XDP or flow offloading",
            ),
            Self::Removed => f.write_str(
                "somebody removed our qdisc, filter or device, or put an egress filter ahead of \
                 ours, and traffic was best effort until it was set up again: stop whatever else \
                 runs `tc` on this interface",
            ),
        }
    }
}
