//! What lies between an engine and the wire: the interface, the devices that it is built on, and
//! their qdiscs.

use std::iter::successors;

use qos_core::health::{LinkReading, Traffic};
use qos_netlink::{Link, Netlink, tc::TcHandle};

use crate::engine::KERNEL_ROOT;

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

/// Adds what the kernel has counted for the interface `name` to its engine's `reading`.
pub fn read(
    netlink: &mut Netlink,
    links: &[Link],
    name: &str,
    mut reading: LinkReading,
) -> Option<LinkReading> {
    let link = netlink.link(name).ok()??;
    reading.transmitted = Traffic {
        packets: link.sent_packets,
        bytes: link.sent_bytes,
    };
    reading.dropped_below += link.send_drops;
    for device in successors(Some(&link), |link| next_below(link, links)).take(DEEPEST) {
        // A device with no queue has no qdisc to ask.
        let Ok(root) = netlink.qdisc(device.index, TcHandle::ROOT) else {
            continue;
        };
        if root.handle != KERNEL_ROOT {
            let backlog = root.stats.backlog_bytes.into();
            reading.dropped_below += u64::from(root.stats.drops);
            reading.backlog_below = reading.backlog_below.saturating_add(backlog);
        }
    }
    Some(reading)
}
