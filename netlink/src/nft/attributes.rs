//! Writing attributes. Unlike the rest of netlink, nftables has its numbers in network order.

use netlink_packet_core::NLA_F_NESTED;

const HEADER: usize = 4;
const ALIGNMENT: usize = 4;
/// `NFTA_DATA_VALUE`.
const DATA_VALUE: u16 = 1;
/// `NFTA_LIST_ELEM`.
pub const LIST_ITEM: u16 = 1;

/// Appends attributes to a message.
pub struct Attributes<'a>(pub &'a mut Vec<u8>);

impl Attributes<'_> {
    pub fn bytes(&mut self, kind: u16, value: &[u8]) -> &mut Self {
        self.framed(kind, |bytes| bytes.extend(value))
    }

    pub fn text(&mut self, kind: u16, text: &str) -> &mut Self {
        self.framed(kind, |bytes| bytes.extend(text.bytes().chain([0])))
    }

    pub fn number(&mut self, kind: u16, number: u32) -> &mut Self {
        self.bytes(kind, &number.to_be_bytes())
    }

    /// A constant, as a register would hold it.
    pub fn value(&mut self, kind: u16, value: &[u8]) -> &mut Self {
        self.nested(kind, |data| {
            data.bytes(DATA_VALUE, value);
        })
    }

    pub fn nested(&mut self, kind: u16, fill: impl FnOnce(&mut Attributes)) -> &mut Self {
        self.framed(kind | NLA_F_NESTED, |bytes| fill(&mut Attributes(bytes)))
    }

    fn framed(&mut self, kind: u16, fill: impl FnOnce(&mut Vec<u8>)) -> &mut Self {
        let start = self.0.len();
        self.0.extend([0; HEADER]);
        fill(self.0);
        let length = u16::try_from(self.0.len() - start).expect("long lists are sent in parts");
        let header = [length.to_ne_bytes(), kind.to_ne_bytes()];
        self.0[start..start + HEADER].copy_from_slice(header.as_flattened());
        self.0.resize(self.0.len().next_multiple_of(ALIGNMENT), 0);
        self
    }
}
