//! A builder for one rule, in the terms of the chains.

use qos_netlink::nft::{Expression, Family, Header, Meta, Register, SetOperation, Test, Verdict};

use crate::classifier::{
    ruleset::Rule,
    shape::{Field, Shape, Version},
    tags::Priorities,
};

const FIRST: Register = Register(0);
const REGISTER_SIZE: usize = 4;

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

    /// Loads a field of `size` bytes, and keeps its leading `bits`.
    fn leading(self, header: Header, offset: u32, size: usize, bits: u8) -> Self {
        let loaded = self.bytes(header, offset, size);
        if usize::from(bits) == 8 * size {
            return loaded;
        }
        let mask = !u128::MAX.unbounded_shr(bits.into());
        loaded.masked(&mask.to_be_bytes()[..size])
    }

    pub fn addresses(self, version: Version) -> Self {
        let size = version.address().size();
        let source = source_offset(version);
        self.bytes(Header::Network, source, size)
            .bytes(Header::Network, source + size as u32, size)
    }

    /// Loads the packet's key for this shape.
    pub fn key(self, shape: &Shape) -> Self {
        let source = source_offset(shape.version);
        shape.fields().into_iter().fold(self, |rule, field| {
            let size = shape.datatype(field).size();
            match field {
                Field::User => rule.meta(Meta::SocketUser),
                Field::Cgroup { level } => {
                    rule.load(size, |to| Expression::LoadCgroup { level, to })
                }
                Field::Priority => rule.meta(Meta::Priority),
                Field::Protocol => rule.meta(Meta::Protocol),
                Field::FromAddress(bits) => rule.leading(Header::Network, source, size, bits),
                Field::ToAddress(bits) => {
                    rule.leading(Header::Network, source + size as u32, size, bits)
                }
                Field::FromPort(bits) => rule.leading(Header::Transport, 0, size, bits),
                Field::ToPort(bits) => rule.leading(Header::Transport, size as u32, size, bits),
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
        let value = Register(self.filled);
        self.meta(Meta::Priority).consume(Expression::Change {
            operation,
            set: map.into(),
            key: FIRST,
            value,
        })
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
