//! The sizes that both engines give a limit, and background service.

use std::time::Duration;

use intserv::{Bytes, Rate, Treatment};
use qos_core::{Load, Plan, Schedule};
use qos_sched::Regulation;

use super::LinkModel;

/// What a limit's bucket makes up for.
const LATE_TIMER: Duration = Duration::from_millis(20);
/// TCP keeps to a limit while its round trip is up to about this long.
const LIMIT_QUEUE: Duration = Duration::from_millis(100);
/// Of the link's time. Beside best effort, background takes 25 times as long over it.
const BACKGROUND_QUEUE: Duration = Duration::from_millis(40);
/// The packets that TCP needs in flight to recover from a loss without a timeout, and some more.
pub const TCP_PACKETS: u32 = 10;
const LONGEST_QUEUE: Bytes = Bytes::new(4 << 20);

/// How `load` is held back, if by anything but its reservation.
pub fn of(link: &LinkModel, load: &Load) -> Option<Regulation> {
    let longest_wait = match (load.treatment, load.limit) {
        // Guaranteed traffic is held to its rate, and no limit is below that.
        (Treatment::Guaranteed, _) | (Treatment::ControlledLoad, None) => return None,
        (Treatment::Background, _) => link.bandwidth.bytes_in(BACKGROUND_QUEUE),
        _ => LONGEST_QUEUE,
    };
    let rate = load.limit.unwrap_or(Rate::MAX).min(link.ceiling);
    let promised = match load.treatment.is_reserved() {
        true => load.flowspec.tspec().burst,
        false => Bytes::ZERO,
    };
    let two_packets = Bytes::from(2 * link.unit(rate));
    let room = rate
        .bytes_in(LIMIT_QUEUE)
        .min(longest_wait)
        .min(LONGEST_QUEUE);
    Some(Regulation {
        treatment: load.treatment,
        limit: load.limit,
        burst: rate.bytes_in(LATE_TIMER).max(two_packets).max(promised),
        room: room.max((TCP_PACKETS * link.frame()).into()).max(promised),
    })
}

/// The plan for a load that promises nothing. Its pool holds its queue in packets of half the MTU.
pub fn plan_unreserved(link: &LinkModel, load: &Load, schedule: Schedule) -> Plan {
    let room = of(link, load).map_or(Bytes::ZERO, |regulation| regulation.room);
    Plan {
        buffers: (2 * room.get()).div_ceil(link.mtu.into()),
        delay_bound: Duration::ZERO,
        burst_rate: Rate::ZERO,
        schedule,
    }
}
