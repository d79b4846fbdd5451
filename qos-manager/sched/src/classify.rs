//! Finding a packet's flow and its session, at a cost that does not depend on how many there are.

use std::{
    collections::HashMap,
    hash::{BuildHasher, Hash, Hasher, RandomState},
    net::{IpAddr, Ipv4Addr, Ipv6Addr},
};

use intserv::{Flow, Protocol};

/// Datagrams whose later fragments are expected.
const FRAGMENTS: usize = 4096;

/// A packet's protocol, addresses and ports, with IPv4 addresses mapped. In a filter, what is
/// left open is zero, and `shape` is its [`Flow::specificity`].
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Key {
    /// The source and the destination.
    pub addresses: [u128; 2],
    /// The same.
    pub ports: [u16; 2],
    /// The IP protocol.
    pub protocol: u8,
    /// Which parts count.
    pub shape: u8,
}

impl Hash for Key {
    fn hash<H: Hasher>(&self, state: &mut H) {
        let [from, to] = self.ports.map(u64::from);
        self.addresses
            .iter()
            .for_each(|&address| state.write_u128(address));
        state.write_u64(
            from << 32 | to << 16 | u64::from(self.protocol) << 8 | u64::from(self.shape),
        );
    }
}

/// An address as a [`Key`] has it.
pub fn mapped(address: IpAddr) -> u128 {
    match address {
        IpAddr::V4(address) => address.to_ipv6_mapped().to_bits(),
        IpAddr::V6(address) => address.to_bits(),
    }
}

impl Key {
    /// The bits of `shape` for the source and the destination address, and for their ports.
    pub const SHAPES: [[u8; 2]; 2] = [[1, 8], [2, 4]];

    fn reduced(&self, shape: u8) -> Self {
        let [addresses, ports] = Self::SHAPES;
        Self {
            addresses: [0, 1].map(|end| {
                if shape & addresses[end] != 0 {
                    self.addresses[end]
                } else {
                    0
                }
            }),
            ports: [0, 1].map(|end| {
                if shape & ports[end] != 0 {
                    self.ports[end]
                } else {
                    0
                }
            }),
            protocol: self.protocol,
            shape,
        }
    }

    /// The same filter in a third of the room, unless it names an IPv6 address.
    fn compact(&self) -> Option<CompactKey> {
        let [addresses, _] = Self::SHAPES;
        let address = |end: usize| match self.shape & addresses[end] {
            0 => Some(0),
            _ => Ipv6Addr::from_bits(self.addresses[end])
                .to_ipv4_mapped()
                .map(Ipv4Addr::to_bits),
        };
        let [from, to] = self.ports.map(u32::from);
        Some(CompactKey([
            address(0)?,
            address(1)?,
            from << 16 | to,
            u32::from(self.protocol) << 8 | u32::from(self.shape),
        ]))
    }
}

/// A filter's [`Key`] with IPv4 addresses. A table of 100,000 stays in the processor's cache.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
struct CompactKey([u32; 4]);

impl Hash for CompactKey {
    fn hash<H: Hasher>(&self, state: &mut H) {
        // An array's own `hash` would add its length.
        u32::hash_slice(&self.0, state);
    }
}

impl From<&Flow> for Key {
    fn from(flow: &Flow) -> Self {
        Self {
            addresses: [flow.from, flow.to].map(|end| end.address.map_or(0, mapped)),
            ports: [flow.from, flow.to].map(|end| end.port.unwrap_or(0)),
            protocol: flow.protocol.0,
            shape: flow.specificity(),
        }
    }
}

/// What an IP packet's headers say.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Parsed {
    /// Its flow.
    pub key: Key,
    /// Whether it is IPv6.
    pub v6: bool,
    /// Its DSCP and ECN bits.
    pub tos: u8,
    /// IPv6's flow label.
    pub flow_label: u32,
    /// Where its transport header starts.
    pub transport: usize,
    /// For a fragment: its datagram's identification, and whether it is the first.
    pub fragment: Option<(u32, bool)>,
}

fn parse(packet: &[u8]) -> Option<Parsed> {
    let half = |at: usize| Some(u16::from_be_bytes(*packet.get(at..)?.first_chunk()?));
    let word = |at: usize| Some(u32::from_be_bytes(*packet.get(at..)?.first_chunk()?));
    let mut parsed = Parsed {
        v6: packet.first()? >> 4 == 6,
        ..Parsed::default()
    };
    let (mut protocol, mut at);
    if parsed.v6 {
        let address =
            |at: usize| Some(Ipv6Addr::from(*packet.get(at..)?.first_chunk::<16>()?).to_bits());
        parsed.key.addresses = [address(8)?, address(24)?];
        (parsed.tos, parsed.flow_label, protocol, at) =
            ((half(0)? >> 4) as u8, word(0)? & 0xf_ffff, packet[6], 40);
        // Hop-by-hop, routing, fragment, authentication and destination headers.
        while matches!(protocol, 0 | 43 | 44 | 51 | 60)
            && parsed.fragment.is_none_or(|(_, first)| first)
        {
            let [next, len] = half(at)?.to_be_bytes();
            let size = match protocol {
                44 => {
                    parsed.fragment = Some((word(at + 4)?, half(at + 2)? >> 3 == 0));
                    8
                }
                51 => 4 * usize::from(len) + 8,
                _ => 8 * usize::from(len) + 8,
            };
            (protocol, at) = (next, at + size);
        }
    } else {
        let address = |at| Some(mapped(Ipv4Addr::from_bits(word(at)?).into()));
        parsed.key.addresses = [address(12)?, address(16)?];
        (parsed.tos, protocol, at) = (packet[1], packet[9], usize::from(packet[0] & 15) * 4);
        parsed.fragment =
            (half(6)? & 0x3fff != 0).then_some((half(4)?.into(), half(6)? & 0x1fff == 0));
    }
    let has_header = parsed.fragment.is_none_or(|(_, first)| first);
    if has_header && Protocol(protocol).has_ports() {
        parsed.key.ports = [at, at + 2].map(|at| half(at).unwrap_or(0));
    }
    (parsed.key.protocol, parsed.transport) = (protocol, at);
    Some(parsed)
}

/// Maps flows to values. The hash is keyed, so that nobody can choose flows that collide.
#[derive(Debug)]
pub struct Classifier<T> {
    hasher: RandomState,
    compact: HashMap<CompactKey, T>,
    /// The flows that have no compact key.
    wide: HashMap<Key, T>,
    /// How many flows have each shape. A packet is looked up once for each shape in use.
    counts: [usize; 16],
    /// The flow of each datagram whose first fragment has passed, by a hash of its name.
    fragments: Vec<(u64, u8, [u16; 2])>,
}

impl<T> Default for Classifier<T> {
    fn default() -> Self {
        Self {
            hasher: RandomState::new(),
            compact: HashMap::new(),
            wide: HashMap::new(),
            counts: [0; 16],
            fragments: vec![Default::default(); FRAGMENTS],
        }
    }
}

impl<T: Copy> Classifier<T> {
    /// Adds a flow, or changes its value.
    pub fn insert(&mut self, flow: &Flow, value: T) {
        let key = Key::from(flow);
        let old = match key.compact() {
            Some(compact) => self.compact.insert(compact, value),
            None => self.wide.insert(key, value),
        };
        self.counts[usize::from(key.shape)] += usize::from(old.is_none());
    }

    /// Removes a flow.
    pub fn remove(&mut self, flow: &Flow) {
        let key = Key::from(flow);
        let old = match key.compact() {
            Some(compact) => self.compact.remove(&compact),
            None => self.wide.remove(&key),
        };
        self.counts[usize::from(key.shape)] -= usize::from(old.is_some());
    }

    fn get(&self, filter: &Key) -> Option<T> {
        match filter.compact() {
            Some(compact) => self.compact.get(&compact).copied(),
            None => self.wide.get(filter).copied(),
        }
    }

    /// One bit for each shape that is in use.
    pub fn shapes(&self) -> u16 {
        (0..16)
            .map(|shape| u16::from(self.counts[shape] > 0) << shape)
            .sum()
    }

    /// Reads an IP packet. A later fragment gets the ports of its first, if that came before it.
    pub fn parse(&mut self, packet: &[u8]) -> Option<Parsed> {
        let mut parsed = parse(packet)?;
        if let Some((id, first)) = parsed.fragment {
            let name = self.hasher.hash_one((
                parsed.key.addresses,
                id,
                if parsed.v6 { 0 } else { parsed.key.protocol },
            ));
            let entry = &mut self.fragments[name as usize % FRAGMENTS];
            if first {
                *entry = (name, parsed.key.protocol, parsed.key.ports);
            } else if entry.0 == name {
                (parsed.key.protocol, parsed.key.ports) = (entry.1, entry.2);
            }
        }
        Some(parsed)
    }

    /// The value of the most specific flow that matches.
    pub fn find(&self, key: &Key) -> Option<T> {
        let shapes = (0..16)
            .rev()
            .filter(|&shape| self.counts[usize::from(shape)] > 0);
        shapes
            .into_iter()
            .find_map(|shape| self.get(&key.reduced(shape)))
    }

    /// A hash of the whole flow.
    pub fn hash(&self, key: &Key) -> u32 {
        self.hasher.hash_one(key) as u32
    }
}

#[cfg(test)]
mod tests {
    use proptest::{collection::vec, prelude::*, test_runner::RngSeed};

    use super::*;

    const PORTS: [u8; 4] = [0x0f, 0xa0, 0x13, 0x8c];

    fn classifier(flows: &[(&str, &str)]) -> Classifier<usize> {
        let mut classifier = Classifier::default();
        for (value, (from, to)) in flows.iter().enumerate() {
            classifier.insert(
                &Flow {
                    protocol: Protocol::UDP,
                    from: from.parse().unwrap(),
                    to: to.parse().unwrap(),
                },
                value,
            );
        }
        classifier
    }

    fn find(classifier: &mut Classifier<usize>, packet: &[u8]) -> Option<usize> {
        let parsed = classifier.parse(packet)?;
        classifier.find(&parsed.key)
    }

    fn v4(id: u8, fragment: u16, payload: &[u8]) -> Vec<u8> {
        let [high, low] = fragment.to_be_bytes();
        [
            &[
                0x46, 0, 0, 0, 0, id, high, low, 64, 17, 0, 0, 10, 0, 0, 1, 10, 0, 0, 2, 1, 1, 1, 1,
            ][..],
            payload,
        ]
        .concat()
    }

    fn v6(next: u8, rest: &[u8]) -> Vec<u8> {
        [&[0x60, 0, 0, 0, 0, 0, next, 64][..], &[1; 32], rest].concat()
    }

    #[test]
    fn the_most_specific_flow_wins() {
        let flows = [
            (":4000", "*"),
            ("*", ":5004"),
            ("*", "10.0.0.2"),
            ("*", "10.0.0.2:5004"),
            ("10.0.0.1", "10.0.0.2:5004"),
        ];
        for count in 1..=flows.len() {
            assert_eq!(
                find(&mut classifier(&flows[..count]), &v4(0, 0, &PORTS)),
                Some(count - 1)
            );
        }
        assert_eq!(
            find(
                &mut classifier(&[("*", "10.0.0.2:5005")]),
                &v4(0, 0, &PORTS)
            ),
            None
        );
    }

    #[test]
    fn an_ipv6_address_is_not_taken_for_the_ipv4_one_that_it_ends_in() {
        let mut classifier = classifier(&[("*", "1.1.1.1:5004")]);
        assert_eq!(find(&mut classifier, &v6(17, &PORTS)), None);
        let flow = Flow {
            protocol: Protocol::UDP,
            from: Default::default(),
            to: "[101:101:101:101:101:101:101:101]:5004".parse().unwrap(),
        };
        classifier.insert(&flow, 1);
        assert_eq!(find(&mut classifier, &v6(17, &PORTS)), Some(1));
        classifier.remove(&flow);
        assert_eq!(find(&mut classifier, &v6(17, &PORTS)), None);
    }

    #[test]
    fn fragments_stay_with_their_flow_behind_extension_headers() {
        let mut classifier = classifier(&[("*", ":5004")]);
        assert_eq!(find(&mut classifier, &v4(7, 0x2000, &PORTS)), Some(0));
        assert_eq!(find(&mut classifier, &v4(7, 185, &[0; 4])), Some(0));
        assert_eq!(find(&mut classifier, &v4(8, 185, &PORTS)), None);
        let (options, fragment) = (
            |next| [next, 0, 1, 4, 0, 0, 0, 0],
            |offset| [60, 0, offset, 1, 0, 0, 0, 9],
        );
        assert_eq!(
            find(
                &mut classifier,
                &v6(
                    0,
                    &[&options(44)[..], &fragment(0), &options(17), &PORTS].concat()
                )
            ),
            Some(0)
        );
        assert_eq!(
            find(
                &mut classifier,
                &v6(0, &[options(44), fragment(5)].concat())
            ),
            Some(0)
        );
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), cases: 4000, ..Default::default() })]

        #[test]
        fn a_packet_is_read_only_if_its_header_is_whole(bytes in vec(prop_oneof![any::<u8>(), Just(0x60), Just(44), Just(0)], 0..90)) {
            if let Some(parsed) = parse(&bytes) {
                let least = if parsed.v6 { 40 } else { 20 };
                prop_assert!(bytes.len() >= least);
            }
        }
    }
}
