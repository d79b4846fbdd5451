//! Flows as u32 keys.

use std::net::IpAddr;

use intserv::Flow;
use qos_netlink::tc::Key;

#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub enum Family {
    V4,
    V6,
}

/// The address's words, in order.
pub fn words(address: IpAddr) -> Vec<u32> {
    match address {
        IpAddr::V4(address) => vec![address.to_bits()],
        IpAddr::V6(address) => [96, 64, 32, 0]
            .map(|n| (address.to_bits() >> n) as u32)
            .into(),
    }
}

/// A test of the byte at `offset`, which is negative in the link's header.
pub fn byte(offset: i16, mask: u8, value: u8) -> Key {
    let in_word = offset.rem_euclid(4);
    let shift = 8 * (3 - in_word);
    Key {
        offset: offset - in_word,
        mask: u32::from(mask) << shift,
        value: u32::from(value) << shift,
    }
}

impl Family {
    pub const BOTH: [Self; 2] = [Self::V4, Self::V6];

    pub fn carries(self, flow: &Flow) -> bool {
        (flow.to.address.or(flow.from.address)).is_none_or(|a| a.is_ipv4() == (self == Self::V4))
    }

    /// The offset of the ports. The destination address ends there.
    pub fn ports(self) -> i16 {
        match self {
            Self::V4 => 20,
            Self::V6 => 40,
        }
    }

    pub fn protocol(self, number: u8) -> Key {
        byte(if self == Self::V4 { 9 } else { 6 }, 0xff, number)
    }

    pub fn keys(self, flow: &Flow) -> Vec<Key> {
        let mut keys = Vec::new();
        let half = |port: Option<u16>| port.map_or((0, 0), |port| (0xffff, u32::from(port)));
        let (from, to) = (half(flow.from.port), half(flow.to.port));
        if from.0 | to.0 != 0 {
            keys.push(Key {
                offset: self.ports(),
                mask: from.0 << 16 | to.0,
                value: from.1 << 16 | to.1,
            });
            if self == Self::V4 {
                // The ports are there only with no options, and in the first fragment.
                keys.extend([
                    byte(0, 0x0f, 5),
                    Key {
                        offset: 4,
                        mask: 0x1fff,
                        value: 0,
                    },
                ]);
            }
        }
        keys.push(self.protocol(flow.protocol.0));
        for (address, place) in [(flow.from.address, 2), (flow.to.address, 1)] {
            let words = address.map(words).unwrap_or_default();
            let start = self.ports() - 4 * place * words.len() as i16;
            for (offset, value) in (start..).step_by(4).zip(words) {
                keys.push(Key {
                    offset,
                    mask: u32::MAX,
                    value,
                });
            }
        }
        keys
    }
}
