//! Sets and maps. These have no intervals, so the kernel keeps them in hash tables that grow.

use std::time::Duration;

use super::attributes::Attributes;

const FLAGS: u16 = 3;
const KEY_TYPE: u16 = 4;
const KEY_LENGTH: u16 = 5;
const VALUE_TYPE: u16 = 6;
const VALUE_LENGTH: u16 = 7;
const DESCRIPTION: u16 = 9;
const DESCRIPTION_SIZE: u16 = 1;
const ID: u16 = 10;
const TIMEOUT: u16 = 11;
const COLLECTION_INTERVAL: u16 = 12;
const USER_DATA: u16 = 13;
const ELEMENT_KEY: u16 = 1;
const ELEMENT_VALUE: u16 = 2;
const LONGEST_COLLECTION_INTERVAL: Duration = Duration::from_secs(1);

/// The kernel ignores the type of a key or a value. It is there for `nft list ruleset`.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[allow(missing_docs, reason = "each is named for what it holds")]
pub enum Datatype {
    Ipv4Address = 7,
    Ipv6Address = 8,
    EthernetAddress = 9,
    Protocol = 12,
    Port = 13,
    Mark = 19,
    InterfaceIndex = 20,
    Priority = 23,
    User = 24,
    Cgroup = 46,
}

impl Datatype {
    /// Its size in bytes.
    pub fn size(self) -> usize {
        match self {
            Self::Protocol => 1,
            Self::Port => 2,
            Self::Ipv4Address | Self::Mark | Self::InterfaceIndex | Self::Priority | Self::User => {
                4
            }
            Self::EthernetAddress => 6,
            Self::Cgroup => 8,
            Self::Ipv6Address => 16,
        }
    }

    /// Its size as one part of a key, where each part starts a register.
    pub fn padded_size(self) -> usize {
        self.size().next_multiple_of(4)
    }

    /// In `nft`'s numbering.
    fn byte_order(self) -> u32 {
        const HOST: u32 = 1;
        const NETWORK: u32 = 2;
        match self {
            Self::Mark | Self::InterfaceIndex | Self::Priority | Self::User | Self::Cgroup => HOST,
            _ => NETWORK,
        }
    }
}

/// The bounds of a set that rules add to.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Expiry {
    /// How long an element lasts.
    pub timeout: Duration,
    /// The most elements at a time.
    pub capacity: u32,
}

/// What a set holds.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Set {
    /// The parts of its key, each of [`Datatype::padded_size`].
    pub key: Vec<Datatype>,
    /// What a key maps to, if it is a map.
    pub value: Option<Datatype>,
    /// Present if rules add to it.
    pub expiry: Option<Expiry>,
}

impl Set {
    pub(super) fn write(&self, out: &mut Attributes, id: u32) {
        let map = self.value.map_or(0, |_| libc::NFT_SET_MAP);
        let dynamic = self
            .expiry
            .map_or(0, |_| libc::NFT_SET_TIMEOUT | libc::NFT_SET_EVAL);
        let key_length: usize = self.key.iter().map(|part| part.padded_size()).sum();
        out.number(FLAGS, (map | dynamic).cast_unsigned());
        out.number(KEY_TYPE, self.key_type());
        out.number(KEY_LENGTH, key_length as u32);
        if let Some(value) = self.value {
            out.number(VALUE_TYPE, value as u32);
            out.number(VALUE_LENGTH, value.size() as u32);
        }
        out.number(ID, id);
        if let Some(Expiry { timeout, capacity }) = self.expiry {
            out.nested(DESCRIPTION, |out| {
                out.number(DESCRIPTION_SIZE, capacity);
            });
            out.bytes(TIMEOUT, &(timeout.as_millis() as u64).to_be_bytes());
            // What has expired or been deleted counts against the capacity until it is collected.
            let interval = timeout.min(LONGEST_COLLECTION_INTERVAL);
            out.number(COLLECTION_INTERVAL, interval.as_millis() as u32);
        }
        out.bytes(USER_DATA, &self.byte_orders());
    }

    /// `nft` packs the types of a key's parts into one number, which has room for five.
    fn key_type(&self) -> u32 {
        const BITS: u32 = 6;
        const INTEGER: u32 = 4;
        if self.key.len() > (u32::BITS / BITS) as usize {
            return INTEGER;
        }
        let parts = self.key.iter();
        parts.fold(0, |packed, &part| packed << BITS | part as u32)
    }

    /// Notes for `nft`: each is a type, a length and a value.
    fn byte_orders(&self) -> Vec<u8> {
        const OF_KEY: u8 = 0;
        const OF_VALUE: u8 = 1;
        let sole_key = self.key.first().copied().filter(|_| self.key.len() == 1);
        let mut notes = Vec::new();
        for (kind, datatype) in [(OF_KEY, sole_key), (OF_VALUE, self.value)] {
            notes.extend([kind, size_of::<u32>() as u8]);
            notes.extend(datatype.map_or(0, Datatype::byte_order).to_ne_bytes());
        }
        notes
    }
}

/// One element of a set.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Element {
    /// Its key, as the registers would hold it.
    pub key: Vec<u8>,
    /// In a map, its value, which is in the host's byte order.
    pub value: Option<u32>,
}

impl Element {
    pub(super) fn write(&self, out: &mut Attributes) {
        out.value(ELEMENT_KEY, &self.key);
        if let Some(value) = self.value {
            out.value(ELEMENT_VALUE, &value.to_ne_bytes());
        }
    }
}
