//! A builder for one rule, in the terms of the chains.

use std::net::IpAddr;

use ipnet::IpNet;
use qos_netlink::nft::{
    Expression, Family, Header, Meta, Register, SetOperation, Test, Tracked, TuplePart, Verdict,
    Way,
};

use crate::classifier::{
    ruleset::Rule,
    shape::{Field, Shape, Version},
    tags::Priorities,
};

const FIRST: Register = Register(0);
const SECOND: Register = Register(1);
/// No key is long enough to reach it.
const LAST: Register = Register(15);
const REGISTER_SIZE: usize = 4;
const PORT_SIZE: usize = 2;

/// One end of a packet.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum End {
    Source,
    Destination,
}

/// Where the two ends of a flow are read from.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct View {
    /// The end of the packet that the flow goes to. If that is the source, the packet answers it.
    pub to: End,
    /// For a packet that goes this way in its connection: that end as it was before NAT.
    pub untranslated: Option<Way>,
}

impl View {
    pub const AS_IS: Self = Self {
        to: End::Destination,
        untranslated: None,
    };
    pub const ANSWER: Self = Self {
        to: End::Source,
        untranslated: None,
    };

    fn far_end(self) -> End {
        match self.to {
            End::Source => End::Destination,
            End::Destination => End::Source,
        }
    }
}

/// Loads gather a key, one after another, until a step uses it.
#[derive(Debug, Clone, Default)]
pub struct Builder {
    steps: Rule,
    /// The registers that the key fills so far.
    filled: u8,
}

pub fn rule() -> Builder {
    Builder::default()
}

impl Builder {
    fn load(mut self, size: usize, step: impl FnOnce(Register) -> Expression) -> Self {
        self.steps.push(step(Register(self.filled)));
        self.filled += size.div_ceil(REGISTER_SIZE) as u8;
        self
    }

    fn consume(mut self, step: Expression) -> Self {
        self.steps.push(step);
        self.filled = 0;
        self
    }

    pub fn meta(self, meta: Meta) -> Self {
        self.load(REGISTER_SIZE, |to| Expression::LoadMeta { meta, to })
    }

    pub fn bytes(self, header: Header, offset: u32, size: usize) -> Self {
        self.load(size, |to| Expression::LoadBytes {
            header,
            offset,
            len: size as u32,
            to,
        })
    }

    /// Changes what was loaded last.
    fn bitwise(mut self, mask: &[u8], xor: &[u8]) -> Self {
        let registers = mask.len().div_ceil(REGISTER_SIZE) as u8;
        self.steps.push(Expression::Bitwise {
            register: Register(self.filled - registers),
            mask: mask.into(),
            xor: xor.into(),
        });
        self
    }

    pub fn masked(self, mask: &[u8]) -> Self {
        self.bitwise(mask, &vec![0; mask.len()])
    }

    pub fn tracked(self, tracked: Tracked, size: usize) -> Self {
        self.load(size, |to| Expression::LoadTracked { tracked, to })
    }

    /// Keeps the leading `bits` of the `size` bytes that were loaded last.
    fn leading(self, size: usize, bits: u8) -> Self {
        if usize::from(bits) == 8 * size {
            return self;
        }
        let mask = !u128::MAX.unbounded_shr(bits.into());
        self.masked(&mask.to_be_bytes()[..size])
    }

    fn address(self, version: Version, end: End, untranslated: Option<Way>) -> Self {
        let size = version.address().size();
        let source = source_offset(version);
        let (offset, part) = match (end, version) {
            (End::Source, Version::V4) => (source, TuplePart::SourceV4),
            (End::Source, Version::V6) => (source, TuplePart::SourceV6),
            (End::Destination, Version::V4) => (source + size as u32, TuplePart::DestinationV4),
            (End::Destination, Version::V6) => (source + size as u32, TuplePart::DestinationV6),
        };
        match untranslated {
            Some(way) => self.tracked(Tracked::Untranslated(way, part), size),
            None => self.bytes(Header::Network, offset, size),
        }
    }

    fn port(self, end: End, untranslated: Option<Way>) -> Self {
        let (offset, part) = match end {
            End::Source => (0, TuplePart::SourcePort),
            End::Destination => (PORT_SIZE as u32, TuplePart::DestinationPort),
        };
        match untranslated {
            Some(way) => self.tracked(Tracked::Untranslated(way, part), PORT_SIZE),
            None => self.bytes(Header::Transport, offset, PORT_SIZE),
        }
    }

    /// For a packet of the prefix's version of IP.
    pub fn if_within(self, end: End, prefix: IpNet) -> Self {
        let (version, first) = match prefix.network() {
            IpAddr::V4(address) => (Version::V4, address.octets().to_vec()),
            IpAddr::V6(address) => (Version::V6, address.octets().to_vec()),
        };
        self.address(version, end, None)
            .leading(first.len(), prefix.prefix_len())
            .equals(&first)
    }

    /// Loads the addresses, the protocol and the ports of the flow.
    pub fn tuple(self, version: Version, view: View) -> Self {
        self.address(version, view.far_end(), None)
            .address(version, view.to, view.untranslated)
            .meta(Meta::Protocol)
            .port(view.far_end(), None)
            .port(view.to, view.untranslated)
    }

    pub fn addresses(self, version: Version) -> Self {
        self.address(version, End::Source, None)
            .address(version, End::Destination, None)
    }

    /// Loads the packet's key for this shape.
    pub fn key(self, shape: &Shape, view: View) -> Self {
        let version = shape.version;
        shape.fields().into_iter().fold(self, |rule, field| {
            let size = shape.datatype(field).size();
            match field {
                Field::User => rule.meta(Meta::SocketUser),
                Field::Cgroup { level } => {
                    rule.load(size, |to| Expression::LoadCgroup { level, to })
                }
                Field::Priority => rule.meta(Meta::Priority),
                Field::Protocol => rule.meta(Meta::Protocol),
                Field::FromAddress(bits) => rule
                    .address(version, view.far_end(), None)
                    .leading(size, bits),
                Field::ToAddress(bits) => rule
                    .address(version, view.to, view.untranslated)
                    .leading(size, bits),
                Field::FromPort(bits) => rule.port(view.far_end(), None).leading(size, bits),
                Field::ToPort(bits) => rule.port(view.to, view.untranslated).leading(size, bits),
            }
        })
    }

    pub fn compare(self, test: Test, value: &[u8]) -> Self {
        self.consume(Expression::Compare {
            register: FIRST,
            test,
            value: value.into(),
        })
    }

    pub fn equals(self, value: &[u8]) -> Self {
        self.compare(Test::Equal, value)
    }

    pub fn found_in(self, set: &str) -> Self {
        self.consume(Expression::Lookup {
            set: set.into(),
            key: FIRST,
            value: None,
        })
    }

    pub fn absent_from(self, set: &str) -> Self {
        self.consume(Expression::Absent {
            set: set.into(),
            key: FIRST,
        })
    }

    pub fn if_version(self, family: Family, version: Version) -> Self {
        let (nfproto, ether_type) = match version {
            Version::V4 => (libc::NFPROTO_IPV4, libc::ETH_P_IP),
            Version::V6 => (libc::NFPROTO_IPV6, libc::ETH_P_IPV6),
        };
        match family {
            Family::Inet => self.meta(Meta::Family).equals(&[nfproto as u8]),
            _ => self
                .meta(Meta::EtherType)
                .equals(&(ether_type as u16).to_be_bytes()),
        }
    }

    pub fn if_priority(self, test: Test, priorities: Priorities) -> Self {
        self.meta(Meta::Priority)
            .masked(&priorities.mask.to_ne_bytes())
            .compare(test, &priorities.value.to_ne_bytes())
    }

    pub fn store(self, meta: Meta) -> Self {
        self.consume(Expression::StoreMeta { meta, from: FIRST })
    }

    /// Gives the packet the priority that `map` has for the key, or fails.
    pub fn set_priority_from(self, map: &str) -> Self {
        let lookup = Expression::Lookup {
            set: map.into(),
            key: FIRST,
            value: Some(FIRST),
        };
        self.consume(lookup).store(Meta::Priority)
    }

    /// Makes the priority one of `priorities`, and keeps its other bits.
    pub fn move_priority_to(self, priorities: Priorities) -> Self {
        let kept = !priorities.mask;
        self.meta(Meta::Priority)
            .bitwise(&kept.to_ne_bytes(), &priorities.value.to_ne_bytes())
            .store(Meta::Priority)
    }

    /// Puts the packet's priority in `map` under the key, or takes the key out.
    pub fn change(self, operation: SetOperation, map: &str) -> Self {
        let value = Some(Register(self.filled));
        self.meta(Meta::Priority).consume(Expression::Change {
            operation,
            set: map.into(),
            key: FIRST,
            value,
        })
    }

    /// Looks the key up in `map`, or fails. What it finds goes in the map `memory`, under the
    /// key that `new_key` loads. The packet is left as it is.
    pub fn copy(mut self, map: &str, memory: &str, new_key: impl FnOnce(Self) -> Self) -> Self {
        // `nft list ruleset` aborts on a value that goes straight from one map into another. So it
        // goes by way of the priority, which is then put back.
        let meta = Meta::Priority;
        self.steps.push(Expression::LoadMeta { meta, to: LAST });
        let mut found = self.set_priority_from(map).meta(meta);
        found.steps.push(Expression::StoreMeta { meta, from: LAST });
        new_key(found).consume(Expression::Change {
            operation: SetOperation::Update,
            set: memory.into(),
            key: SECOND,
            value: Some(FIRST),
        })
    }

    /// Puts the key in a set that is not a map.
    pub fn add_to(self, set: &str) -> Self {
        self.consume(Expression::Change {
            operation: SetOperation::Update,
            set: set.into(),
            key: FIRST,
            value: None,
        })
    }

    pub fn constant(self, value: u32) -> Self {
        let value = value.to_ne_bytes().into();
        self.load(REGISTER_SIZE, |to| Expression::Load { value, to })
    }

    pub fn count(self) -> Self {
        self.consume(Expression::Count)
    }

    /// Sends the packet on the interface with this index.
    pub fn forward_to(self, index: u32) -> Rule {
        let forward = Expression::Forward { interface: FIRST };
        self.constant(index).consume(forward).steps
    }

    pub fn then(self, verdict: Verdict) -> Rule {
        self.consume(Expression::Verdict(verdict)).steps
    }

    /// Ends a rule after which the next one runs.
    pub fn done(self) -> Rule {
        self.steps
    }
}

/// Where the IP header has its source address. The destination follows it.
fn source_offset(version: Version) -> u32 {
    match version {
        Version::V4 => 12,
        Version::V6 => 8,
    }
}
