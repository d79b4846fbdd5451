//! The steps of a rule. One that fails, such as a test, ends the rule, and the next rule runs.

use super::attributes::Attributes;

/// One of 16 registers of four bytes. A longer value runs on into the next.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Register(pub u8);

impl Register {
    fn number(self) -> u32 {
        libc::NFT_REG32_00.cast_unsigned() + u32::from(self.0)
    }
}

/// What the kernel knows of a packet besides its bytes. All but `EtherType` are in host order.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Meta {
    /// Two bytes.
    EtherType = 1,
    /// What `SO_PRIORITY` sets, and HTB takes for a class.
    Priority = 2,
    /// The firewall mark.
    Mark = 3,
    /// The index of the interface that it came in by.
    InputInterface = 4,
    /// The index of the interface that it is routed to.
    OutputInterface = 5,
    /// The user who opened its socket. It fails unless that is in this namespace.
    SocketUser = 10,
    /// One byte: `NFPROTO_IPV4` or `NFPROTO_IPV6`.
    Family = 15,
    /// One byte: the IP protocol, after any extension headers.
    Protocol = 16,
}

/// What connection tracking knows of a packet. A rule that loads any of it turns tracking on for
/// the whole namespace.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Tracked {
    /// One byte: a [`Way`].
    Way,
    /// The `IPS_` bits, in host order.
    Status,
    /// A part of the packets that go one way, as they were before NAT.
    Untranslated(Way, TuplePart),
}

/// Which way a packet goes in its connection.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Way {
    /// As the first packet did.
    Original = 0,
    /// The other way.
    Reply = 1,
}

/// An address or a port of a connection.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[allow(missing_docs, reason = "each is named for what it is")]
pub enum TuplePart {
    SourcePort = 11,
    DestinationPort = 12,
    SourceV4 = 19,
    DestinationV4 = 20,
    SourceV6 = 21,
    DestinationV6 = 22,
}

/// What an offset in a packet counts from.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Header {
    /// The link header.
    Link,
    /// The IP header.
    Network,
    /// The header after IP's options and extensions. In a later fragment this is mere payload.
    Transport,
    /// The IPv6 extension header with this number. The load fails if there is none.
    Extension(u8),
}

/// A comparison of bytes, the first being the most significant.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[allow(missing_docs, reason = "each is named for its operator")]
pub enum Test {
    Equal = 0,
    NotEqual = 1,
    AtMost = 3,
    AtLeast = 5,
}

/// What a rule does to a set.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum SetOperation {
    /// Adds the element. If the key is there, it renews its timeout and keeps the old value.
    Update = 1,
    /// Removes it, if it is there.
    Delete = 2,
}

/// Where a packet goes next.
#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Verdict {
    /// Out of this hook's chain, and on to those of other tables.
    Accept,
    /// Back to the last `Jump`, or out of the hook's chain.
    Return,
    /// Through another chain, and back.
    Jump(String),
    /// To another chain.
    Goto(String),
}

/// One step of a rule.
#[derive(Debug, Clone, PartialEq, Eq)]
#[allow(missing_docs, reason = "each variant describes its fields")]
pub enum Expression {
    /// Loads what is known of the packet.
    LoadMeta { meta: Meta, to: Register },
    /// Changes the packet's priority or mark.
    StoreMeta { meta: Meta, from: Register },
    /// Loads bytes of the packet, and pads them with zeros.
    LoadBytes {
        header: Header,
        offset: u32,
        len: u32,
        to: Register,
    },
    /// Loads the 8-byte id of the cgroup at `level` above or at the socket's; the root is level 0.
    /// Only the hooks `Prerouting`, `Input` and `Output` allow it.
    LoadCgroup { level: u8, to: Register },
    /// Loads what is tracked of the packet's connection, and fails if it has none.
    LoadTracked { tracked: Tracked, to: Register },
    /// Loads a constant.
    Load { value: Vec<u8>, to: Register },
    /// Counts the packet, for [`super::Nftables::counters`].
    Count,
    /// Sends the packet on the interface whose index is in the register, and drops it if there is
    /// none. Only the family `Netdev` allows it.
    Forward { interface: Register },
    /// Replaces a register by `register & mask ^ xor`.
    Bitwise {
        register: Register,
        mask: Vec<u8>,
        xor: Vec<u8>,
    },
    /// Fails unless the register passes the test against `value`.
    Compare {
        register: Register,
        test: Test,
        value: Vec<u8>,
    },
    /// Fails unless the set has the key. From a map it loads the `value`.
    Lookup {
        set: String,
        key: Register,
        value: Option<Register>,
    },
    /// Fails if the set has the key.
    Absent { set: String, key: Register },
    /// Changes a set or a map that has an [`super::Expiry`]. It fails if that is full.
    Change {
        operation: SetOperation,
        set: String,
        key: Register,
        value: Option<Register>,
    },
    /// Ends the rule with a verdict.
    Verdict(Verdict),
}

impl Expression {
    pub(super) fn write(&self, out: &mut Attributes) {
        const NAME: u16 = 1;
        const DATA: u16 = 2;
        out.text(NAME, self.name());
        out.nested(DATA, |out| self.write_data(out));
    }

    fn name(&self) -> &'static str {
        match self {
            Self::LoadMeta { .. } | Self::StoreMeta { .. } => "meta",
            Self::LoadBytes {
                header: Header::Extension(_),
                ..
            } => "exthdr",
            Self::LoadBytes { .. } => "payload",
            Self::LoadCgroup { .. } => "socket",
            Self::LoadTracked { .. } => "ct",
            Self::Count => "counter",
            Self::Forward { .. } => "fwd",
            Self::Bitwise { .. } => "bitwise",
            Self::Compare { .. } => "cmp",
            Self::Lookup { .. } | Self::Absent { .. } => "lookup",
            Self::Change { .. } => "dynset",
            Self::Load { .. } | Self::Verdict(_) => "immediate",
        }
    }

    fn write_data(&self, out: &mut Attributes) {
        match self {
            Self::LoadMeta { meta, to } => {
                out.number(meta::TO, to.number());
                out.number(meta::KEY, *meta as u32);
            }
            Self::StoreMeta { meta, from } => {
                out.number(meta::KEY, *meta as u32);
                out.number(meta::FROM, from.number());
            }
            Self::LoadBytes {
                header,
                offset,
                len,
                to,
            } => {
                out.number(payload::TO, to.number());
                match header {
                    Header::Link => out.number(payload::BASE, payload::LINK),
                    Header::Network => out.number(payload::BASE, payload::NETWORK),
                    Header::Transport => out.number(payload::BASE, payload::TRANSPORT),
                    Header::Extension(number) => out.bytes(payload::BASE, &[*number]),
                };
                out.number(payload::OFFSET, *offset);
                out.number(payload::LENGTH, *len);
            }
            Self::LoadCgroup { level, to } => {
                out.number(socket::KEY, socket::CGROUP);
                out.number(socket::TO, to.number());
                out.number(socket::LEVEL, u32::from(*level));
            }
            Self::LoadTracked { tracked, to } => {
                out.number(ct::TO, to.number());
                match *tracked {
                    Tracked::Way => out.number(ct::KEY, ct::WAY),
                    Tracked::Status => out.number(ct::KEY, ct::STATUS),
                    Tracked::Untranslated(way, part) => out
                        .number(ct::KEY, part as u32)
                        .bytes(ct::DIRECTION, &[way as u8]),
                };
            }
            Self::Load { value, to } => {
                out.number(immediate::TO, to.number());
                out.value(immediate::DATA, value);
            }
            Self::Count => {}
            Self::Forward { interface } => {
                out.number(forward::INTERFACE, interface.number());
            }
            Self::Bitwise {
                register,
                mask,
                xor,
            } => {
                out.number(bitwise::FROM, register.number());
                out.number(bitwise::TO, register.number());
                out.number(bitwise::LENGTH, mask.len() as u32);
                out.value(bitwise::MASK, mask);
                out.value(bitwise::XOR, xor);
            }
            Self::Compare {
                register,
                test,
                value,
            } => {
                out.number(compare::FROM, register.number());
                out.number(compare::TEST, *test as u32);
                out.value(compare::VALUE, value);
            }
            Self::Lookup { set, key, value } => {
                out.text(lookup::SET, set);
                out.number(lookup::KEY, key.number());
                if let Some(value) = value {
                    out.number(lookup::VALUE, value.number());
                }
            }
            Self::Absent { set, key } => {
                out.text(lookup::SET, set);
                out.number(lookup::KEY, key.number());
                out.number(lookup::FLAGS, lookup::INVERTED);
            }
            Self::Change {
                operation,
                set,
                key,
                value,
            } => {
                out.text(dynset::SET, set);
                out.number(dynset::OPERATION, *operation as u32);
                out.number(dynset::KEY, key.number());
                if let Some(value) = value {
                    out.number(dynset::VALUE, value.number());
                }
            }
            Self::Verdict(verdict) => {
                out.number(immediate::TO, libc::NFT_REG_VERDICT.cast_unsigned());
                out.nested(immediate::DATA, |data| {
                    data.nested(immediate::VERDICT, |out| verdict.write(out));
                });
            }
        }
    }
}

impl Verdict {
    fn write(&self, out: &mut Attributes) {
        let code = match self {
            Self::Accept => libc::NF_ACCEPT,
            Self::Return => libc::NFT_RETURN,
            Self::Jump(_) => libc::NFT_JUMP,
            Self::Goto(_) => libc::NFT_GOTO,
        };
        out.number(immediate::CODE, code.cast_unsigned());
        if let Self::Jump(chain) | Self::Goto(chain) = self {
            out.text(immediate::CHAIN, chain);
        }
    }
}

mod meta {
    pub const TO: u16 = 1;
    pub const KEY: u16 = 2;
    pub const FROM: u16 = 3;
}

/// `exthdr` has the same attributes, with the header's number for a base.
mod payload {
    pub const TO: u16 = 1;
    pub const BASE: u16 = 2;
    pub const OFFSET: u16 = 3;
    pub const LENGTH: u16 = 4;
    pub const LINK: u32 = 0;
    pub const NETWORK: u32 = 1;
    pub const TRANSPORT: u32 = 2;
}

mod socket {
    pub const KEY: u16 = 1;
    pub const TO: u16 = 2;
    pub const LEVEL: u16 = 3;
    pub const CGROUP: u32 = 3;
}

mod ct {
    pub const TO: u16 = 1;
    pub const KEY: u16 = 2;
    pub const DIRECTION: u16 = 3;
    pub const WAY: u32 = 1;
    pub const STATUS: u32 = 2;
}

mod forward {
    pub const INTERFACE: u16 = 1;
}

mod bitwise {
    pub const FROM: u16 = 1;
    pub const TO: u16 = 2;
    pub const LENGTH: u16 = 3;
    pub const MASK: u16 = 4;
    pub const XOR: u16 = 5;
}

mod compare {
    pub const FROM: u16 = 1;
    pub const TEST: u16 = 2;
    pub const VALUE: u16 = 3;
}

mod lookup {
    pub const SET: u16 = 1;
    pub const KEY: u16 = 2;
    pub const VALUE: u16 = 3;
    pub const FLAGS: u16 = 5;
    pub const INVERTED: u32 = 1;
}

mod dynset {
    pub const SET: u16 = 1;
    pub const OPERATION: u16 = 3;
    pub const KEY: u16 = 4;
    pub const VALUE: u16 = 5;
}

mod immediate {
    pub const TO: u16 = 1;
    pub const DATA: u16 = 2;
    pub const VERDICT: u16 = 2;
    pub const CODE: u16 = 1;
    pub const CHAIN: u16 = 2;
}
