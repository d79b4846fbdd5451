//! How much the scheduler may hand out.
//!
//! It only adds up rates, while the manager also counts framing and buffers. So every claim has the
//! same smallest packet, which makes its framing proportional to its rate, and a default burst whose
//! pool takes no more of the memory than its rate does of the link.

use intserv::{Bytes, Demand, Direction, Rate, SpecError, Tspec};
use qos_proto::v1;

use crate::parameters::Parameters;

const MIN_PACKET: u64 = Tspec::DEFAULT_MIN_PACKET as u64;
/// What each of the manager's buffers holds besides the datagram.
const BUFFER_HEADERS: u64 = 64;
const LARGEST_DATAGRAM: u32 = 65_535;
/// A default burst is 100 ms of the rate, or a byte for each 80 bit/s, and its pool is rounded up
/// to less than twice that.
const BPS_PER_BUFFER: u64 = 80 * MIN_PACKET / 2;
/// The manager rounds each claim's framing up by less than 1 bit/s. This covers a thousand.
const ROUNDING_BPS: u64 = 1000;

/// A managed interface, as the scheduler sees it.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Offer {
    pub interface: String,
    pub egress: Rate,
    pub ingress: Option<Rate>,
    pub can_guarantee: bool,
}

/// What claims may hold in all on each interface that is in service. That includes what they hold
/// now, which is `ours`, since the scheduler subtracts that by itself.
pub fn offers(interfaces: &[v1::Interface], ours: &[v1::Reservation]) -> Vec<Offer> {
    let offer = |interface: &v1::Interface| {
        let held = |incoming| {
            let is_here = move |one: &&v1::Reservation| {
                one.interface == interface.name && one.incoming == incoming
            };
            let in_force = ours.iter().filter(|one| one.suspended.is_empty());
            let tspecs = in_force
                .filter(is_here)
                .filter_map(|one| one.flowspec?.tspec);
            tspecs.map(|tspec| tspec.rate_bps).collect::<Vec<_>>()
        };
        let download = interface.download.as_deref();
        Some(Offer {
            interface: interface.name.clone(),
            egress: total(interface, &held(false))?,
            ingress: download.and_then(|link| total(link, &held(true))),
            can_guarantee: interface
                .services()
                .any(|one| one == v1::Service::Guaranteed),
        })
    };
    interfaces.iter().filter_map(offer).collect()
}

fn total(link: &v1::Interface, held_bps: &[u64]) -> Option<Rate> {
    let takes_claims = link
        .services()
        .any(|one| one == v1::Service::ControlledLoad);
    if !link.suspended.is_empty() || !takes_claims {
        return None;
    }
    // Other disciplines call the queue by its class, and no other of theirs has anything free.
    let queues = || link.queues.iter();
    let named = queues().find(|queue| queue.name == "controlled-load");
    let queue = named.or_else(|| queues().max_by_key(|queue| queue.free_bps))?;

    let frame = MIN_PACKET + u64::from(link.framing_bytes);
    let framed = held_bps
        .iter()
        .map(|bps| (bps * frame).div_ceil(MIN_PACKET));
    let room = Rate::from_bps(queue.free_bps + framed.sum::<u64>());
    let by_bandwidth = room.scale(MIN_PACKET, frame).bps();
    let by_bandwidth = by_bandwidth.saturating_sub(ROUNDING_BPS) / ROUNDING_BPS * ROUNDING_BPS;
    let by_memory = rate_for_free_memory(link).saturating_add(held_bps.iter().sum());
    Some(Rate::from_bps(by_bandwidth.min(by_memory)))
}

/// The rate of claims whose pools fit in the memory that is left.
fn rate_for_free_memory(link: &v1::Interface) -> u64 {
    let free = link.memory_bytes.saturating_sub(link.memory_used_bytes);
    let buffers = free / buffer_size(link);
    if buffers < least_burst(link).div_ceil(MIN_PACKET).next_power_of_two() {
        return 0;
    }
    let in_proportion = Rate::from_bps(link.bandwidth_bps).scale(free, link.memory_bytes);
    in_proportion
        .bps()
        .max(buffers.saturating_mul(BPS_PER_BUFFER))
}

fn max_packet(link: &v1::Interface) -> u32 {
    match link.mtu {
        // A link that is down has none.
        0 => Tspec::DEFAULT_MAX_PACKET,
        mtu => mtu.min(LARGEST_DATAGRAM),
    }
}

fn buffer_size(link: &v1::Interface) -> u64 {
    u64::from(max_packet(link)) + BUFFER_HEADERS
}

fn least_burst(link: &v1::Interface) -> u64 {
    2 * u64::from(max_packet(link))
}

/// What to ask of `link` for a claim.
pub fn demand(
    link: &v1::Interface,
    parameters: &Parameters,
    rate: Rate,
) -> Result<Demand, SpecError> {
    let max_packet = max_packet(link);
    let usual = parameters.demand(rate, Some(max_packet))?;
    let memory = u128::from(link.memory_bytes) * u128::from(rate.bps());
    let buffers = memory / u128::from(link.bandwidth_bps.max(1)) / u128::from(buffer_size(link));
    // The manager would round any other number up to a power of two.
    let buffers = 1u64 << buffers.checked_ilog2().unwrap_or(0).min(u32::BITS);
    let most = Bytes::new((buffers * MIN_PACKET).max(least_burst(link)));
    if parameters.burst.is_some() || usual.fitted(max_packet).tspec().burst <= most {
        return Ok(usual);
    }
    let mut smaller = parameters.clone();
    smaller.burst = Some(most);
    smaller.demand(rate, Some(max_packet))
}

/// One direction of an interface, if that is managed.
pub fn link(interface: &v1::Interface, direction: Direction) -> Option<&v1::Interface> {
    match direction {
        Direction::Out => Some(interface),
        Direction::In => interface.download.as_deref(),
    }
}

/// The device that stands for an interface. Its name has to be a DNS label.
pub fn device_name(interface: &str) -> String {
    let is_plain = |byte: u8| byte.is_ascii_lowercase() || byte.is_ascii_digit();
    if interface.bytes().all(is_plain) {
        return interface.into();
    }
    // Only these have a dash, and each byte has a code of its own, so no two names are the same.
    let escape = |byte| match is_plain(byte) {
        true => char::from(byte).to_string(),
        false => format!("-{byte:02x}"),
    };
    let escaped: String = interface.bytes().map(escape).collect();
    format!("if{escaped}")
}

#[cfg(test)]
pub mod tests {
    use intserv::{ErrorTerms, pool_size};
    use proptest::prelude::*;

    use super::*;

    /// An empty Ethernet link, as the manager describes it.
    pub fn ethernet(bandwidth_bps: u64) -> v1::Interface {
        v1::Interface {
            name: "eth0".into(),
            bandwidth_bps,
            mtu: 1500,
            framing_bytes: 14,
            memory_bytes: 256 << 20,
            services: vec![v1::Service::ControlledLoad.into()],
            queues: vec![v1::Queue {
                name: "controlled-load".into(),
                free_bps: bandwidth_bps / 100 * 94,
                ..Default::default()
            }],
            ..Default::default()
        }
    }

    /// Books a claim as admission control does, if it fits.
    fn admit(link: &mut v1::Interface, bps: u64) -> Option<v1::Reservation> {
        let demand = demand(link, &Parameters::default(), Rate::from_bps(bps)).unwrap();
        let tspec = demand.flowspec.tspec();
        let framed = (bps * 78).div_ceil(64);
        link.queues[0].free_bps = link.queues[0].free_bps.checked_sub(framed)?;
        let buffers = pool_size(&tspec, ErrorTerms::default(), tspec.max_packet);
        link.memory_used_bytes += buffers * u64::from(tspec.max_packet + 64);
        (link.memory_used_bytes <= link.memory_bytes).then(|| v1::Reservation {
            interface: link.name.clone(),
            flowspec: Some(demand.into()),
            ..Default::default()
        })
    }

    fn egress(link: &v1::Interface, ours: &[v1::Reservation]) -> u64 {
        offers(std::slice::from_ref(link), ours)[0].egress.bps()
    }

    #[test]
    fn others_reservations_lower_the_offer_and_ours_do_not() {
        let mut link = ethernet(20_000_000);
        assert_eq!(egress(&link, &[]), 15_424_000);
        let mut ours = [admit(&mut link, 12_000_001).unwrap()];
        assert_eq!(egress(&link, &ours), 15_424_000);
        admit(&mut link, 2_000_000).unwrap();
        assert_eq!(egress(&link, &ours), 13_424_000);
        ours[0].suspended = "it was preempted".into();
        assert_eq!(egress(&link, &ours), 1_424_000);
    }

    #[test]
    fn nothing_is_offered_without_memory_or_service() {
        let mut link = ethernet(20_000_000);
        link.memory_used_bytes = link.memory_bytes - 50_000;
        assert_eq!(egress(&link, &[]), 0);
        link.suspended = "it is down".into();
        assert_eq!(offers(&[link], &[]), []);
    }

    #[test]
    fn a_slow_link_leaves_the_burst_to_the_manager() {
        let rate = Rate::from_mbit(12);
        let demand = demand(&ethernet(20_000_000), &Parameters::default(), rate);
        assert!(demand.unwrap().burst_is_default);
    }

    #[test]
    fn device_names_are_labels_and_differ() {
        let names = ["eth0", "eth0.7", "eth0-7", "_WAN"].map(device_name);
        assert_eq!(
            names,
            ["eth0", "ifeth0-2e7", "ifeth0-2d7", "if-5f-57-41-4e"]
        );
    }

    proptest! {
        #[test]
        fn all_that_is_offered_is_admitted_however_it_is_divided(
            mbit in prop_oneof![1..100u64, 100..100_000u64],
            mtu in prop_oneof![Just(1500), Just(9000)],
            weights in prop::collection::vec(50..100u64, 1..40),
        ) {
            let mut link = v1::Interface { mtu, ..ethernet(mbit * 1_000_000) };
            let offered = egress(&link, &[]);
            let sum: u64 = weights.iter().sum();
            for weight in weights {
                prop_assert!(admit(&mut link, offered * weight / sum).is_some());
            }
        }
    }
}
