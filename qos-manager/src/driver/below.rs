//! What lies between an engine and the wire: the interface, the devices that it is built on, and
//! their qdiscs.

use std::iter::successors;

use intserv::{Direction, Rate};
use qos_core::health::{Arrivals, LinkReading, Traffic};
use qos_netlink::{Link, Netlink, nft::Counter, tc::TcHandle};

use super::interface::Interface;
use crate::{classifier::topology, engine::is_kernel_root};

/// No real stack of devices is deeper.
const DEEPEST: usize = 8;

/// The device that all of `link`'s packets go on to, if there is just one.
fn next_below<'a>(link: &Link, links: &'a [Link]) -> Option<&'a Link> {
    // The other end of a veth receives our packets, and its queues are for the way back.
    if let Some(lower) = link.lower.filter(|_| link.kind.as_deref() != Some("veth")) {
        return links.iter().find(|one| one.index == lower);
    }
    let mut ports = (links.iter()).filter(|one| one.controller == Some(link.index));
    ports.next().filter(|_| ports.next().is_none())
}

/// What has come in by an interface whose downloads are scheduled.
fn arrivals(netlink: &mut Netlink, interface: &mut Interface) -> Option<Arrivals> {
    let arrived = interface.enforcer()?.arrived()?;
    let link = netlink.link(&interface.config().name).ok()??;
    let traffic = |counter: Counter| Traffic {
        packets: counter.packets,
        bytes: counter.bytes,
    };
    Some(Arrivals {
        received: Traffic {
            packets: link.received_packets,
            bytes: link.received_bytes,
        },
        seen: traffic(arrived.seen),
        redirected: traffic(arrived.redirected),
        framing: interface.link_model()?.framing,
        rate: interface.highest_rate(),
    })
}

/// The rate that the counter of `link` should keep to. It is of use where the engine's own count
/// may fall short, and sound where the driver counts just the frames that the engine has passed.
fn limit(link: &Link, interface: &mut Interface) -> Option<Rate> {
    let counts_frames = link.ethernet && !topology::is_tunnel(link);
    let passes_all = interface.direction() == Direction::Out && !interface.link_model()?.has_exempt;
    let is_sound = counts_frames && passes_all && interface.engine()?.is_in_qdisc();
    is_sound.then(|| interface.highest_rate())
}

/// What the engine of `interface` has counted, with what the kernel has.
pub fn read(
    netlink: &mut Netlink,
    links: &[Link],
    interface: &mut Interface,
) -> Option<LinkReading> {
    let mut reading = interface.engine()?.read_link();
    reading.arrivals = arrivals(netlink, interface);
    reading.shortfall = interface.shortfall();
    // Probes pass the user engine by, and that is no fault.
    if let Some(scheduled) = &mut reading.scheduled {
        scheduled.packets += interface.probes().packets;
        scheduled.bytes += interface.probes().bytes;
    }
    let link = netlink.link(interface.device()).ok()??;
    reading.transmitted = Traffic {
        packets: link.sent_packets,
        bytes: link.sent_bytes,
    };
    reading.limit = limit(&link, interface);
    reading.dropped_below += link.send_drops;
    for device in successors(Some(&link), |link| next_below(link, links)).take(DEEPEST) {
        // A device with no queue has no qdisc to ask.
        let Ok(root) = netlink.qdisc(device.index, TcHandle::ROOT) else {
            continue;
        };
        if !is_kernel_root(root.handle) {
            let backlog = root.stats.backlog_bytes.into();
            reading.dropped_below += u64::from(root.stats.drops);
            reading.backlog_below = reading.backlog_below.saturating_add(backlog);
        }
    }
    Some(reading)
}
