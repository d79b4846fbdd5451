//! The class and the queue of one session, as values.

use std::time::Duration;

use intserv::{Bytes, Treatment, stalled_backlog};
use qos_core::Load;
use qos_netlink::tc::{HtbClass, Qdisc, Tbf, TcHandle};

use super::{
    charge::Charge,
    model::Class,
    tree::{BACKGROUND, FOREGROUND, LAST_PRIORITY, LATE_TIMER, LEAST_RATE},
};
use crate::engine::{
    LinkModel, Session,
    regulation::{self, TCP_PACKETS},
};

/// The HTB priority of the first level.
const FIRST_PRIORITY: u8 = 1;
/// More than a socket's usual send buffer lets it queue, so that its sender waits and loses nothing.
const SEND_BUFFER: Bytes = Bytes::new(256 << 10);
/// The link time that the excess of controlled-load TCP may queue for.
const EXCESS_QUEUE: Duration = Duration::from_millis(20);

pub fn parent(load: &Load) -> TcHandle {
    match load.treatment {
        Treatment::Background => BACKGROUND,
        _ => FOREGROUND,
    }
}

pub fn class(model: &LinkModel, load: &Load, class: &Class) -> HtbClass {
    let mut settings = unlimited_class(model, class);
    let regulation = regulation::of(model, load);
    if let Some((limit, regulation)) = load.limit.zip(regulation)
        && limit < settings.ceil
    {
        settings.ceil = limit.max(settings.rate);
        settings.ceil_burst = regulation.burst.max(settings.burst);
    }
    settings
}

fn unlimited_class(model: &LinkModel, class: &Class) -> HtbClass {
    let shaped = |charge: &Charge| HtbClass {
        rate: charge.rate,
        burst: charge.burst,
        ceil: charge.rate,
        ceil_burst: charge.burst,
        priority: LAST_PRIORITY,
        quantum: model.unit(model.bandwidth),
        overhead: 0,
        min_size: charge.min_packet.try_into().unwrap_or(u16::MAX),
    };
    match class {
        // What is between the two buckets is borrowed: a burst passes at once on a quiet link,
        // and on a busy one the other guaranteed sessions go first.
        Class::Guaranteed { level, turn } => HtbClass {
            burst: turn.bucket,
            ceil_burst: turn.bucket.max(turn.charge.burst),
            priority: FIRST_PRIORITY + *level as u8,
            quantum: turn.quantum.get().try_into().unwrap_or(u32::MAX),
            ..shaped(&turn.charge)
        },
        Class::ControlledLoad(charge) => HtbClass {
            ceil: (model.standing_limit(model.shares.controlled_load.max)).max(charge.rate),
            ceil_burst: charge.burst.max(model.burst_at(LATE_TIMER, model.ceiling)),
            ..shaped(charge)
        },
        // All that it sends is borrowed.
        Class::Unreserved(charge) => HtbClass {
            rate: LEAST_RATE,
            burst: Bytes::new(1),
            ceil: model.standing_limit(model.shares.best_effort.max),
            ceil_burst: model.burst_at(LATE_TIMER, model.ceiling),
            min_size: 0,
            ..shaped(charge)
        },
    }
}

/// A FIFO that holds the session to its peak rate. It splits what the root left whole on a fast
/// link, since one GSO packet can be more than a slow session's bucket.
pub fn queue(model: &LinkModel, session: &Session, class: &Class) -> Qdisc {
    let charge = class.charge();
    let packet = Bytes::from(charge.max_packet);
    let limit = limit(model, session, class).max(packet);
    let (Class::Guaranteed { turn, .. }, Some(peak)) = (class, charge.peak) else {
        return Qdisc::Tbf(Tbf::new(Tbf::UNLIMITED, packet, limit));
    };
    // Like HTB's, this bucket is charged as a packet leaves, so it has to make up for a wait.
    let burst = peak.bytes_in(turn.latency()).saturating_add(packet);
    Qdisc::Tbf(Tbf {
        split_above: Some(packet),
        ..Tbf::new(peak, burst, limit)
    })
}

/// A local sender is held back by its socket, and may have the whole pool. Forwarded TCP would
/// fill that, so it gets what conformant traffic can need, and loses what is above.
fn limit(model: &LinkModel, session: &Session, class: &Class) -> Bytes {
    let is_local = session.page.is_some() || !session.may_be_forwarded;
    if let Class::Unreserved(_) = class {
        let regulation = regulation::of(model, session.grant.load());
        let room = regulation.map_or(Bytes::ZERO, |regulation| regulation.room);
        return if is_local {
            room.max(SEND_BUFFER)
        } else {
            room
        };
    }
    if is_local || !session.grant.load().may_be_tcp {
        let stalled = stalled_backlog(&session.grant.flowspec.tspec());
        return session.grant.pool.max(stalled);
    }
    let needed = match class {
        Class::Guaranteed { turn, .. } => {
            let reshaping = session.grant.load().reshaping;
            turn.backlog().saturating_add(reshaping)
        }
        Class::ControlledLoad(charge) | Class::Unreserved(charge) => {
            let excess = model.bandwidth.bytes_in(EXCESS_QUEUE);
            charge.burst.saturating_add(excess)
        }
    };
    let packet = class.charge().max_packet;
    let with_spare = needed.saturating_add(packet.into());
    with_spare
        .max((TCP_PACKETS * packet).into())
        .min(session.grant.pool)
}
