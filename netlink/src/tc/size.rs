//! The size that a root qdisc gives each packet, for itself and for all below it.

use netlink_packet_route::tc::TcAttribute;

use super::encode::{nested, words};

/// How packets are counted. The segments of a GSO packet that is split below the root are not:
/// each has the size of its frame.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Sizing {
    /// Bytes taken off each frame, which leaves its datagram.
    pub header: u16,
    /// Whether a datagram gets them back in proportion to its size, so that one of
    /// [`Self::FULL_SIZE`] counts just as a segment does.
    pub is_proportional: bool,
}

impl Sizing {
    /// The largest datagram that can be counted in proportion.
    pub const FULL_SIZE: u32 = 1500;
    /// A VLAN tag may come on top of that.
    const LAST_IN_TABLE: u32 = Self::FULL_SIZE + 4;

    fn returned_header(self) -> u64 {
        if self.is_proportional {
            self.header.into()
        } else {
            0
        }
    }

    /// What a datagram of this size counts as.
    pub fn counted(self, datagram: u64) -> u64 {
        datagram + datagram * self.returned_header() / u64::from(Self::FULL_SIZE)
    }

    /// The size of the datagram that counts as `counted`.
    pub fn datagram(self, counted: u64) -> u64 {
        let header = self.returned_header();
        counted - counted * header / (u64::from(Self::FULL_SIZE) + header)
    }

    /// The kernel's size table, if one is needed.
    pub(super) fn attribute(self) -> Option<TcAttribute> {
        const BASE: u16 = 1;
        const DATA: u16 = 2;
        const ETHERNET: u32 = 1;
        if self.header == 0 {
            return None;
        }
        let entries = if self.is_proportional {
            Self::LAST_IN_TABLE + 1
        } else {
            0
        };
        // `struct tc_sizespec`, with one entry for each byte.
        let overhead = u32::from(self.header).wrapping_neg();
        let mut list = vec![(BASE, words(&[0, overhead, ETHERNET, 0, 0, entries]))];
        if self.is_proportional {
            let sizes = (0..entries).map(|datagram| self.counted(datagram.into()) as u16);
            list.push((DATA, sizes.flat_map(u16::to_ne_bytes).collect()));
        }
        Some(TcAttribute::Stab(nested(list)))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const ETHERNET: Sizing = Sizing {
        header: 14,
        is_proportional: true,
    };

    #[test]
    fn a_full_datagram_counts_as_its_frame_and_a_small_one_as_itself() {
        let counted = [100, 750, 1500].map(|size| ETHERNET.counted(size));
        assert_eq!(counted, [100, 757, 1514]);
    }

    #[test]
    fn each_size_is_found_again_from_its_count() {
        for size in 0..=Sizing::LAST_IN_TABLE.into() {
            assert_eq!(ETHERNET.datagram(ETHERNET.counted(size)), size);
        }
    }
}
