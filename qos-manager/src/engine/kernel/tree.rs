//! The qdiscs and classes of the kernel engine, as values.
//!
//! ```text
//! tbf: splits super-packets, and holds bursts to the link's rate
//! └ htb
//!   └ link
//!     ├ control            priority 0
//!     ├ guaranteed ...     priority 1, never borrows
//!     ├ controlled load ...  priority 2 ┐ HTB serves every class that is within its own rate
//!     └ best effort        priority 2 ┘ first; what borrows then competes as an equal
//! ```

use std::time::Duration;

use intserv::{Bytes, Protocol, Rate, Service};
use qos_daemon::{CONTROL_PRIORITY, TAG_MAJOR};
use qos_netlink::tc::{HtbClass, Qdisc, Tbf, TcHandle, handle};

use crate::{
    admission::LinkModel,
    engine::{Session, Slot},
};

pub const ROOT: TcHandle = handle(TAG_MAJOR - 1, 0);
pub const HTB: TcHandle = handle(TAG_MAJOR, 0);
pub const LINK: TcHandle = handle(TAG_MAJOR, 1);
pub const CONTROL: TcHandle = handle(TAG_MAJOR, CONTROL_PRIORITY as u16);
pub const BEST_EFFORT: TcHandle = handle(TAG_MAJOR, 3);
pub const CONTROL_QUEUE: Qdisc = Qdisc::Pfifo(1024);

pub fn class(slot: Slot) -> TcHandle {
    handle(TAG_MAJOR, slot.0)
}

/// The handle of the qdisc that holds the packets of `class`.
pub fn leaf_handle(class: TcHandle) -> TcHandle {
    handle(class.minor, 0)
}

/// Its bucket is deeper than the link class's, so it holds a packet only while sessions burst.
/// Else the next packet would wait here, ahead of any with a higher priority.
pub fn root(model: &LinkModel) -> Qdisc {
    let unit = model.unit(model.bandwidth);
    let burst = model.burst().saturating_add((4 * unit).into());
    Qdisc::Tbf(Tbf {
        split_above: Some(unit.into()),
        overhead: model.framing as u16,
        hidden_header: model.header as u16,
        ..Tbf::new(model.usable(), burst, burst)
    })
}

/// A class that may borrow up to `ceil`, and counts whole frames.
fn borrower(model: &LinkModel, rate: Rate, ceil: Rate) -> HtbClass {
    HtbClass {
        rate,
        burst: model.frame().into(),
        ceil,
        ceil_burst: model.burst(),
        priority: 2,
        quantum: model.unit(model.bandwidth),
        overhead: model.framing as u16,
        min_size: 0,
    }
}

/// Each class with its parent.
pub fn fixed_classes(model: &LinkModel) -> [(TcHandle, TcHandle, HtbClass); 3] {
    let (all, (least, most)) = (model.usable(), model.shares[2]);
    let link = HtbClass {
        burst: model.burst(),
        ..borrower(model, all, all)
    };
    let control = HtbClass {
        burst: model.control_burst(),
        priority: 0,
        ..borrower(model, model.control, model.control.max(all.scale(1, 10)))
    };
    // Twice the turn of one session's excess, so that excess never outdoes it.
    let mut best_effort = borrower(model, least, most);
    best_effort.quantum *= 2;
    [
        (HTB, LINK, link),
        (LINK, CONTROL, control),
        (LINK, BEST_EFFORT, best_effort),
    ]
}

/// For best effort on a kernel without fq_codel.
pub fn short_fifo(model: &LinkModel) -> Qdisc {
    let limit = model.bandwidth.bytes_in(Duration::from_millis(40));
    Qdisc::Bfifo(limit.max((8 * model.frame()).into()))
}

pub fn session_class(model: &LinkModel, session: &Session) -> HtbClass {
    let flowspec = session.grant.flowspec;
    let tspec = flowspec.tspec();
    let mut rate = flowspec.rate();
    // The segments of a split packet count with their link header, and TCP's nearly all are such.
    let tcp = session.flows.is_empty() || session.flows.iter().any(|f| f.protocol == Protocol::TCP);
    if tcp && !model.keeps_offload(rate) {
        rate = rate.scale((model.mtu + model.header).into(), model.mtu.into());
    }
    let shaped = HtbClass {
        rate,
        burst: tspec.burst,
        ceil: rate,
        ceil_burst: tspec.burst,
        priority: 1,
        quantum: u32::try_from(model.quantum(flowspec.rate()).get()).unwrap_or(u32::MAX),
        overhead: 0,
        min_size: u16::try_from(tspec.min_packet).unwrap_or(u16::MAX),
    };
    match flowspec.service() {
        Service::Guaranteed => shaped,
        Service::ControlledLoad => HtbClass {
            ceil: model.shares[1].1.max(rate),
            ceil_burst: tspec.burst.max(model.burst()),
            priority: 2,
            quantum: model.unit(model.bandwidth),
            ..shaped
        },
    }
}

/// A FIFO of the pool's size. It splits what the root left whole on a fast link, since one
/// super-packet can be more than a slow session's bucket.
pub fn session_queue(model: &LinkModel, session: &Session) -> Qdisc {
    let unit = Bytes::from(model.unit(session.grant.flowspec.rate()));
    Qdisc::Tbf(Tbf::new(Tbf::UNLIMITED, unit, session.grant.pool.max(unit)))
}

/// For a session that has ended with packets waiting: they leave as best effort.
pub fn draining_class(model: &LinkModel) -> HtbClass {
    borrower(model, Rate::from_kbit(1), model.usable())
}
