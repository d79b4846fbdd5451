//! Finding the flows that may overlap one, without looking at the others.

use std::{
    collections::{BTreeMap, BTreeSet},
    net::IpAddr,
    ops::RangeInclusive,
};

use intserv::{EndpointPattern, FlowPattern};
use ipnet::IpNet;

/// Values, each filed under a flow.
#[derive(Debug)]
pub struct FlowIndex<T> {
    by_source: EndIndex<T>,
    by_destination: EndIndex<T>,
}

impl<T> Default for FlowIndex<T> {
    fn default() -> Self {
        Self {
            by_source: EndIndex::default(),
            by_destination: EndIndex::default(),
        }
    }
}

impl<T: Ord + Copy> FlowIndex<T> {
    /// Files `value` under `flow`.
    pub fn insert(&mut self, flow: &FlowPattern, value: T) {
        self.by_source.insert(&flow.from, value);
        self.by_destination.insert(&flow.to, value);
    }

    /// Undoes [`FlowIndex::insert`]. A value that has several flows must lose them all together.
    pub fn remove(&mut self, flow: &FlowPattern, value: T) {
        self.by_source.remove(&flow.from, value);
        self.by_destination.remove(&flow.to, value);
    }

    /// The value of each flow that overlaps `flow`, and of some that overlap it at one end alone.
    pub fn near(&self, flow: &FlowPattern) -> Vec<T> {
        // Either end gives a full answer. Taking turns finds the shorter for twice its cost.
        let mut by_destination = self.by_destination.overlapping(flow.to);
        let mut by_source = self.by_source.overlapping(flow.from);
        let mut at_destination = Vec::new();
        let mut at_source = Vec::new();
        let mut found = loop {
            match by_destination.next() {
                Some(value) => at_destination.push(value),
                None => break at_destination,
            }
            match by_source.next() {
                Some(value) => at_source.push(value),
                None => break at_source,
            }
        };
        found.sort_unstable();
        found.dedup();
        found
    }
}

/// In this order the prefixes that lie inside one come right after it.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct Key {
    network: Option<IpAddr>,
    length: u8,
    /// A range of ports counts as any.
    port: Option<u16>,
}

impl Key {
    fn new(prefix: Option<IpNet>, port: Option<u16>) -> Self {
        Self {
            network: prefix.map(|prefix| prefix.network()),
            length: prefix.map_or(0, |prefix| prefix.prefix_len()),
            port,
        }
    }

    fn of(end: &EndpointPattern) -> Self {
        Self::new(end.prefix(), end.widened().port)
    }
}

/// Values by one end of their flows.
#[derive(Debug)]
struct EndIndex<T> {
    /// The value is always there. Without one, an entry is the lower bound of its key.
    entries: BTreeSet<(Key, Option<T>)>,
    /// How many entries have each length of prefix.
    lengths: BTreeMap<u8, usize>,
}

impl<T> Default for EndIndex<T> {
    fn default() -> Self {
        Self {
            entries: BTreeSet::new(),
            lengths: BTreeMap::new(),
        }
    }
}

impl<T: Ord + Copy> EndIndex<T> {
    fn insert(&mut self, end: &EndpointPattern, value: T) {
        let key = Key::of(end);
        if self.entries.insert((key, Some(value))) {
            *self.lengths.entry(key.length).or_default() += 1;
        }
    }

    fn remove(&mut self, end: &EndpointPattern, value: T) {
        let key = Key::of(end);
        if self.entries.remove(&(key, Some(value)))
            && let Some(count) = self.lengths.get_mut(&key.length)
        {
            *count -= 1;
            if *count == 0 {
                self.lengths.remove(&key.length);
            }
        }
    }

    fn within(&self, keys: RangeInclusive<Key>) -> impl Iterator<Item = T> {
        let (first, last) = keys.into_inner();
        let from_first = self.entries.range((first, None)..);
        let entries = from_first.take_while(move |(key, _)| *key <= last);
        entries.filter_map(|(_, value)| *value)
    }

    /// Those with just this prefix that may have this port.
    fn at(&self, prefix: Option<IpNet>, port: Option<u16>) -> impl Iterator<Item = T> {
        let key = move |port| Key::new(prefix, port);
        let of_any_port = self.within(key(None)..=key(None));
        let of_one_port = self.within(key(port.or(Some(0)))..=key(port.or(Some(u16::MAX))));
        of_any_port.chain(of_one_port)
    }

    fn overlapping(&self, end: EndpointPattern) -> impl Iterator<Item = T> {
        let own = Key::of(&end);
        let lengths = self.lengths.range(..=own.length);
        let wider = lengths.filter_map(move |(&length, _)| IpNet::new(own.network?, length).ok());
        let around = [None].into_iter().chain(wider.map(Some));
        let around = around.flat_map(move |prefix| self.at(prefix, own.port));

        let first = Key {
            length: own.length + 1,
            port: None,
            ..own
        };
        let last_address = end.prefix().map(|prefix| prefix.broadcast());
        let last = Key {
            network: last_address.or(Some(IpAddr::from([u8::MAX; 16]))),
            length: u8::MAX,
            port: None,
        };
        around.chain(self.within(first..=last))
    }
}

#[cfg(test)]
mod tests {
    use std::net::Ipv4Addr;

    use intserv::Protocol;
    use proptest::{collection::vec, prelude::*, sample::select, test_runner::RngSeed};

    use super::*;

    fn udp(from: &str, to: &str) -> FlowPattern {
        let end = |text: &str| text.parse::<EndpointPattern>().unwrap();
        FlowPattern::new(Protocol::UDP, end(from), end(to))
    }

    fn any_flow() -> impl Strategy<Value = FlowPattern> {
        let addresses = "* 0.0.0.0/0 10.0.0.0/8 10.0.0.0/30 10.0.0.4/30 10.0.0.0 10.0.0.3 \
                         10.0.0.4 11.0.0.0/8 [::]/0 [2001:db8::]/32 [2001:db8::1]";
        let end = || {
            let address = select(Vec::from_iter(addresses.split(' ')));
            let ports = select(vec!["*", "1", "5", "65535", "4-6"]);
            (address, ports).prop_map(|(address, ports)| format!("{address}:{ports}"))
        };
        (end(), end()).prop_map(|(from, to)| udp(&from, &to))
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), ..Default::default() })]

        #[test]
        fn it_finds_each_overlap_and_nothing_removed(flows in vec((any_flow(), any::<bool>()), 0..40)) {
            let mut index = FlowIndex::default();
            for (number, (flow, _)) in flows.iter().enumerate() {
                index.insert(flow, number);
            }
            for (number, (flow, stays)) in flows.iter().enumerate() {
                if !stays {
                    index.remove(flow, number);
                }
            }
            for (asked, _) in &flows {
                let near = index.near(asked);
                for (number, (flow, stays)) in flows.iter().enumerate() {
                    if !stays || flow.overlaps(asked) {
                        prop_assert_eq!(near.contains(&number), *stays, "{} and {}", flow, asked);
                    }
                }
            }
        }
    }

    #[test]
    fn flows_that_differ_at_either_end_are_not_looked_at() {
        let network = |number: u32| format!("{}/24", Ipv4Addr::from_bits(number << 8));
        let patterns: [&dyn Fn(u32) -> FlowPattern; 3] = [
            &|number| udp("*", &network(number)),
            &|number| udp(&network(number), "192.0.2.1:5004"),
            &|number| udp("*", &format!("192.0.2.1:{number}")),
        ];
        for pattern in patterns {
            let mut index = FlowIndex::default();
            for number in 1..=1000 {
                index.insert(&pattern(number), number);
            }
            assert_eq!(index.near(&pattern(500)), [500]);
        }
    }
}
