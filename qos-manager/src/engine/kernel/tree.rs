//! The qdiscs and classes of the kernel engine, as values.
//!
//! ```text
//! tbf: splits GSO packets, and holds bursts to the link's rate
//! └ htb
//!   └ link
//!     ├ foreground
//!     │ ├ control ...          priority 0 for two leaves, and 7 for the others
//!     │ ├ guaranteed ...       priorities 1 to 6, by level
//!     │ ├ controlled load ...  priority 7 ┐ HTB serves every class that is within its own
//!     │ ├ limits ...           priority 7 │ rate first; what borrows then competes as
//!     │ └ best effort          priority 7 ┘ an equal
//!     └ background
//!       └ sessions ...
//! ```
//!
//! No priority is left for background. But HTB serves what can borrow from its parent before what
//! must borrow from the link, and the foreground's rate is nearly all of the link's.

use std::time::Duration;

use intserv::{Bytes, Rate};
use qos_daemon::TAG_MAJOR;
use qos_netlink::tc::{HtbClass, Qdisc, Sizing, Tbf, TcHandle, handle};

use qos_sched::BACKGROUND_PART;

use super::{counting, exempt};
use crate::engine::{LinkModel, Slot};

/// What the link class's bucket makes up for.
pub const LATE_TIMER: Duration = Duration::from_millis(2);
/// Of Q2 and Q3.
pub const LAST_PRIORITY: u8 = 7;
/// The buckets of the control classes together. HTB lets each overdraw its own by a packet.
pub const CONTROL_BUCKETS: u32 = 512;

pub const ROOT: TcHandle = handle(TAG_MAJOR - 1, 0);
pub const HTB: TcHandle = handle(TAG_MAJOR, 0);
pub const LINK: TcHandle = handle(TAG_MAJOR, 1);
pub const BEST_EFFORT: TcHandle = handle(TAG_MAJOR, 3);
pub const FOREGROUND: TcHandle = handle(TAG_MAJOR, 13);
pub const BACKGROUND: TcHandle = handle(TAG_MAJOR, 14);

/// HTB counts whole bytes a second, and refuses a rate of none.
pub const LEAST_RATE: Rate = Rate::from_bps(8);

/// What the tbf hangs from.
pub fn root_parent(model: &LinkModel) -> TcHandle {
    match model.has_exempt {
        true => exempt::SCHEDULED,
        false => TcHandle::ROOT,
    }
}

pub fn class(slot: Slot) -> TcHandle {
    handle(TAG_MAJOR, slot.0)
}

/// The handle of the qdisc that holds the packets of `class`.
pub fn leaf_handle(class: TcHandle) -> TcHandle {
    handle(class.minor, 0)
}

/// The rate that the link is run at. The kernel counts a whole GSO packet with one set of headers,
/// so a fast link is run slower by what the other sets take.
pub fn link_rate(model: &LinkModel) -> Rate {
    const TCP_IP: u32 = 52;
    if !model.keeps_offload(model.bandwidth) {
        return model.bandwidth;
    }
    let payload = model.mtu.saturating_sub(TCP_IP).max(1);
    model.bandwidth.scale(payload.into(), model.frame().into())
}

/// The bucket of the link class.
pub fn link_burst(model: &LinkModel) -> Bytes {
    model.burst(LATE_TIMER)
}

/// It is deeper than the link class's, so the root holds a packet only while sessions burst.
/// Else the next packet would wait there, ahead of any with a higher priority.
fn root_burst(model: &LinkModel) -> Bytes {
    let units = 4 * model.unit(model.bandwidth);
    link_burst(model).saturating_add(units.into())
}

/// What may reach the wire ahead of a packet of the first guaranteed level: the root's bucket, the
/// packet that the root holds, and the burst of control traffic.
pub fn blocking(model: &LinkModel) -> Bytes {
    let held = model.unit(model.bandwidth) + model.framing;
    let control = 2 * model.frame() + CONTROL_BUCKETS;
    root_burst(model)
        .saturating_add((held + control).into())
        .saturating_add(model.probe_burst())
}

pub fn root(model: &LinkModel) -> Qdisc {
    let burst = root_burst(model);
    let rate = counting::counted_rate(model, link_rate(model));
    Qdisc::Tbf(Tbf {
        split_above: Some(model.unit(model.bandwidth).into()),
        overhead: counting::overhead(model),
        sizing: match model.has_exempt {
            true => Sizing::default(),
            false => counting::sizing(model),
        },
        ..Tbf::new(rate, burst, burst)
    })
}

/// A class that may borrow up to `ceil`, and counts whole frames.
pub fn borrower(model: &LinkModel, rate: Rate, ceil: Rate) -> HtbClass {
    HtbClass {
        rate: counting::counted_rate(model, rate),
        burst: model.frame().into(),
        ceil: counting::counted_rate(model, ceil),
        ceil_burst: link_burst(model),
        priority: LAST_PRIORITY,
        quantum: model.unit(model.bandwidth),
        overhead: counting::overhead(model),
        min_size: 0,
    }
}

/// Each class with its parent, but for the control classes.
pub fn fixed_classes(model: &LinkModel) -> [(TcHandle, TcHandle, HtbClass); 4] {
    let all = link_rate(model);
    let share = model.shares.best_effort;
    let lender = |rate| HtbClass {
        burst: link_burst(model),
        ..borrower(model, rate, all)
    };
    let background = all.scale(1, BACKGROUND_PART.into());
    // Twice the turn of one session's excess, so that excess never outdoes it.
    let mut best_effort = borrower(model, share.min, share.max);
    best_effort.quantum *= 2;
    [
        (HTB, LINK, lender(all)),
        (LINK, FOREGROUND, lender(all.saturating_sub(background))),
        (LINK, BACKGROUND, borrower(model, background, all)),
        (FOREGROUND, BEST_EFFORT, best_effort),
    ]
}

/// For best effort on a kernel without fq_codel.
pub fn short_fifo(model: &LinkModel) -> Qdisc {
    short_fifo_at(model, model.bandwidth)
}

pub fn short_fifo_at(model: &LinkModel, rate: Rate) -> Qdisc {
    let limit = rate.bytes_in(Duration::from_millis(40));
    Qdisc::Bfifo(limit.max((8 * model.frame()).into()))
}

/// For a session that has ended with packets waiting: they leave as best effort.
pub fn draining_class(model: &LinkModel) -> HtbClass {
    borrower(model, Rate::from_kbit(1), link_rate(model))
}
