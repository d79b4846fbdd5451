//! Selectors as keys of hash tables.
//!
//! Selectors that compare the same bits of a packet have the same shape, and share a table, so a
//! packet costs one look-up for each shape in use. To keep the shapes few, a prefix or a range is
//! cut into blocks whose lengths are multiples of [`STRIDE`]: all ranges of one port need four.

use std::{fmt, net::IpAddr};

use intserv::{EndpointPattern, FlowPattern, Precision, Protocol, Specificity};
use qos_netlink::nft::Datatype;

use super::{Selector, Sender, tags};

const STRIDE: u8 = 4;
const PORT_BITS: u8 = 16;

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Version {
    V4,
    V6,
}

impl Version {
    pub const BOTH: [Self; 2] = [Self::V4, Self::V6];

    pub fn of(address: IpAddr) -> Self {
        match address {
            IpAddr::V4(_) => Self::V4,
            IpAddr::V6(_) => Self::V6,
        }
    }

    pub fn address(self) -> Datatype {
        match self {
            Self::V4 => Datatype::Ipv4Address,
            Self::V6 => Datatype::Ipv6Address,
        }
    }

    fn address_bits(self) -> u8 {
        8 * self.address().size() as u8
    }

    fn carries(self, flow: &FlowPattern) -> bool {
        flow.is_ipv4().is_none_or(|v4| v4 == (self == Self::V4))
    }
}

impl fmt::Display for Version {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::V4 => "ip4",
            Self::V6 => "ip6",
        })
    }
}

/// Whose reservation it is.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Tier {
    Ordinary,
    Privileged,
}

/// A [`Sender`] without its number.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum SenderKind {
    Anybody,
    User,
    Namespace,
    Cgroup { level: u8 },
    Tagged,
}

/// One part of a key. A number is how many of its leading bits count.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Field {
    User,
    Cgroup { level: u8 },
    Priority,
    Protocol,
    FromAddress(u8),
    FromPort(u8),
    ToAddress(u8),
    ToPort(u8),
}

/// What the keys of one table have in common. The greater shape is tried first, so the order of
/// these fields is the rule for overlaps.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Shape {
    pub tier: Tier,
    pub sender: SenderKind,
    specificity: Specificity,
    // A flow that lies inside another never has the larger block around a packet.
    to_address: u8,
    to_port: u8,
    from_port: u8,
    from_address: u8,
    pub version: Version,
}

impl Shape {
    pub fn has_ports(&self) -> bool {
        self.to_port > 0 || self.from_port > 0
    }

    /// Whether source NAT changes what it compares.
    pub fn has_source(&self) -> bool {
        self.from_address > 0 || self.from_port > 0
    }

    /// Whether it is one of the many that ranges and cgroups can give rise to.
    pub fn is_open_ended(&self) -> bool {
        self.precisions().contains(&Precision::Range)
            || matches!(self.sender, SenderKind::Cgroup { .. })
    }

    fn precisions(&self) -> [Precision; 4] {
        let parts = self.specificity;
        [
            parts.from_address,
            parts.from_port,
            parts.to_address,
            parts.to_port,
        ]
    }

    fn has_protocol(&self) -> bool {
        self.specificity.protocol == Precision::Single || self.has_ports()
    }

    /// The parts of its keys, in order.
    pub fn fields(&self) -> Vec<Field> {
        let sender = match self.sender {
            SenderKind::Anybody => None,
            SenderKind::User => Some(Field::User),
            SenderKind::Cgroup { level } => Some(Field::Cgroup { level }),
            SenderKind::Namespace | SenderKind::Tagged => Some(Field::Priority),
        };
        let named = |bits: u8, field: fn(u8) -> Field| (bits > 0).then(|| field(bits));
        let fields = [
            sender,
            self.has_protocol().then_some(Field::Protocol),
            named(self.from_address, Field::FromAddress),
            named(self.from_port, Field::FromPort),
            named(self.to_address, Field::ToAddress),
            named(self.to_port, Field::ToPort),
        ];
        let mut fields: Vec<Field> = fields.into_iter().flatten().collect();
        if fields.is_empty() {
            // A key cannot be empty, so this one is zero for every packet.
            fields.push(Field::ToAddress(0));
        }
        fields
    }

    pub fn datatype(&self, field: Field) -> Datatype {
        match field {
            Field::User => Datatype::User,
            Field::Cgroup { .. } => Datatype::Cgroup,
            Field::Priority => Datatype::Priority,
            Field::Protocol => Datatype::Protocol,
            Field::FromAddress(_) | Field::ToAddress(_) => self.version.address(),
            Field::FromPort(_) | Field::ToPort(_) => Datatype::Port,
        }
    }
}

/// The name of its table, such as `ip4_anybody_proto_daddr_dport12`.
impl fmt::Display for Shape {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}_", self.version)?;
        if self.tier == Tier::Ordinary {
            f.write_str("ordinary_")?;
        }
        match self.sender {
            SenderKind::Anybody => f.write_str("anybody")?,
            SenderKind::User => f.write_str("user")?,
            SenderKind::Namespace => f.write_str("netns")?,
            SenderKind::Cgroup { level } => write!(f, "cgroup{level}")?,
            SenderKind::Tagged => f.write_str("tagged")?,
        }
        if self.specificity.protocol == Precision::Single {
            f.write_str("_proto")?;
        }
        let parts = [
            ("saddr", self.from_address),
            ("sport", self.from_port),
            ("daddr", self.to_address),
            ("dport", self.to_port),
        ];
        for ((name, bits), precision) in parts.into_iter().zip(self.precisions()) {
            match precision {
                Precision::Any => {}
                Precision::Range => write!(f, "_{name}{bits}")?,
                Precision::Single => write!(f, "_{name}")?,
            }
        }
        Ok(())
    }
}

/// How much a flow takes in. Of two flows with the same key, the narrower has it.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Breadth {
    to_address_bits: u8,
    to_ports: u16,
    from_ports: u16,
    from_address_bits: u8,
    has_both_versions: bool,
}

impl Breadth {
    pub fn of(flow: &FlowPattern) -> Self {
        let open_bits = |end: EndpointPattern| {
            let prefix = end.prefix().filter(|prefix| prefix.prefix_len() > 0);
            prefix.map_or(u8::MAX, |p| p.max_prefix_len() - p.prefix_len())
        };
        let ports = |end: EndpointPattern| end.ports().map_or(u16::MAX, |p| p.last() - p.first());
        Self {
            to_address_bits: open_bits(flow.to),
            to_ports: ports(flow.to),
            from_ports: ports(flow.from),
            from_address_bits: open_bits(flow.from),
            has_both_versions: flow.is_ipv4().is_none(),
        }
    }
}

/// The values that share their leading `bits` with `first`.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
struct Block {
    first: u128,
    bits: u8,
}

const EVERYTHING: Block = Block { first: 0, bits: 0 };

fn address_blocks(end: EndpointPattern, version: Version) -> Vec<Block> {
    let Some(prefix) = end.prefix() else {
        return vec![EVERYTHING];
    };
    let first = match prefix.addr() {
        IpAddr::V4(address) => address.to_bits().into(),
        IpAddr::V6(address) => address.to_bits(),
    };
    let bits = prefix.prefix_len().next_multiple_of(STRIDE);
    let open_bits = u32::from(version.address_bits() - bits);
    let block = |n: u128| Block {
        first: first + n.unbounded_shl(open_bits),
        bits,
    };
    (0..1 << (bits - prefix.prefix_len())).map(block).collect()
}

/// The fewest blocks that make up the range.
fn port_blocks(end: EndpointPattern) -> Vec<Block> {
    let Some(ports) = end.ports() else {
        return vec![EVERYTHING];
    };
    let size = |bits: u8| 1u128 << (PORT_BITS - bits);
    let end = u128::from(ports.last()) + 1;
    let mut first = u128::from(ports.first());
    let mut blocks = Vec::new();
    while first < end {
        let fits = |&bits: &u8| first.is_multiple_of(size(bits)) && first + size(bits) <= end;
        let mut lengths = (STRIDE..PORT_BITS).step_by(STRIDE.into());
        let bits = lengths.find(fits).unwrap_or(PORT_BITS);
        blocks.push(Block { first, bits });
        first += size(bits);
    }
    blocks
}

/// A block of addresses with a block of ports.
#[derive(Debug, Clone, Copy)]
struct EndBlock {
    address: Block,
    port: Block,
}

fn end_blocks(end: EndpointPattern, version: Version) -> Vec<EndBlock> {
    let ports = port_blocks(end);
    let mut blocks = Vec::new();
    for address in address_blocks(end, version) {
        blocks.extend(ports.iter().map(|&port| EndBlock { address, port }));
    }
    blocks
}

fn protocols(flow: &FlowPattern) -> Vec<Protocol> {
    match flow.protocol.single() {
        Some(protocol) => vec![protocol],
        None if flow.has_ports() => {
            let all = (0..=u8::MAX).map(Protocol);
            all.filter(|protocol| protocol.has_ports()).collect()
        }
        // It is not part of the key.
        None => vec![Protocol(0)],
    }
}

/// How many keys [`keys`] gives for a flow.
pub fn count_keys(flow: &FlowPattern) -> usize {
    let versions = Version::BOTH.into_iter().filter(|v| v.carries(flow));
    let count = |version| {
        let blocks = |end| address_blocks(end, version).len() * port_blocks(end).len();
        blocks(flow.from) * blocks(flow.to)
    };
    versions.map(count).sum::<usize>() * protocols(flow).len()
}

/// The keys that together match just what `selector` does, if tagged sockets have this `tag`.
pub fn keys(selector: &Selector, tier: Tier, tag: u32) -> Vec<(Shape, Vec<u8>)> {
    let flow = &selector.flow;
    let (sender, identity): (_, Vec<u8>) = match selector.sender {
        Sender::Anybody => (SenderKind::Anybody, Vec::new()),
        Sender::User(uid) => (SenderKind::User, uid.to_ne_bytes().into()),
        Sender::Namespace(id) => (SenderKind::Namespace, tags::origin(id).to_ne_bytes().into()),
        Sender::Cgroup { level, id } => (SenderKind::Cgroup { level }, id.to_ne_bytes().into()),
        Sender::Tagged => (SenderKind::Tagged, tag.to_ne_bytes().into()),
    };
    let protocols = protocols(flow);
    let mut keys = Vec::new();
    for version in Version::BOTH.into_iter().filter(|v| v.carries(flow)) {
        let destinations = end_blocks(flow.to, version);
        for from in end_blocks(flow.from, version) {
            for &to in &destinations {
                let shape = Shape {
                    tier,
                    sender,
                    specificity: flow.specificity(),
                    to_address: to.address.bits,
                    to_port: to.port.bits,
                    from_port: from.port.bits,
                    from_address: from.address.bits,
                    version,
                };
                let of = |&protocol| (shape, key(&shape, &identity, protocol, from, to));
                keys.extend(protocols.iter().map(of));
            }
        }
    }
    keys
}

fn key(
    shape: &Shape,
    identity: &[u8],
    protocol: Protocol,
    from: EndBlock,
    to: EndBlock,
) -> Vec<u8> {
    let mut key = Vec::new();
    for field in shape.fields() {
        let number = match field {
            Field::User | Field::Cgroup { .. } | Field::Priority => {
                key.extend(identity);
                continue;
            }
            Field::Protocol => protocol.0.into(),
            Field::FromAddress(_) => from.address.first,
            Field::FromPort(_) => from.port.first,
            Field::ToAddress(_) => to.address.first,
            Field::ToPort(_) => to.port.first,
        };
        let datatype = shape.datatype(field);
        let end = key.len() + datatype.padded_size();
        key.extend(&number.to_be_bytes()[size_of::<u128>() - datatype.size()..]);
        key.resize(end, 0);
    }
    key
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use intserv::PortRange;

    use super::*;

    fn to_ports(first: u16, last: u16) -> EndpointPattern {
        EndpointPattern::ANY.with_ports(PortRange::new(first, last).unwrap())
    }

    #[test]
    fn blocks_make_up_a_range_exactly() {
        for (first, last) in [(1, 65535), (4096, 8191), (5000, 5000), (10_000, 20_000)] {
            let mut next = u128::from(first);
            for block in port_blocks(to_ports(first, last)) {
                assert_eq!(block.first, next);
                next += 1 << (PORT_BITS - block.bits);
            }
            assert_eq!(next, u128::from(last) + 1);
        }
    }

    #[test]
    fn any_number_of_ranges_has_four_shapes_for_each_version() {
        let mut shapes = BTreeSet::new();
        for n in 1..2000 {
            let flow = FlowPattern::new(Protocol::UDP, EndpointPattern::ANY, to_ports(n, 7 * n));
            let keys = keys(&flow.into(), Tier::Privileged, 0);
            assert_eq!(keys.len(), count_keys(&flow));
            shapes.extend(keys.into_iter().map(|(shape, _)| shape));
        }
        assert_eq!(shapes.len(), 8);
    }
}
