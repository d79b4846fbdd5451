//! What the bottleneck adds to each frame, as a number or by the name of the technology.

use std::{fmt, str::FromStr};

use serde::{Deserialize, Deserializer, Serialize, Serializer, de};

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Overhead {
    /// Beside the header that the interface itself has.
    Bytes(u8),
    Ethernet,
    Pppoe,
    Docsis,
    Vdsl,
}

#[derive(Debug, thiserror::Error)]
#[error("{0:?} is no overhead: give ethernet, pppoe, docsis, vdsl, or bytes from 0 to 255")]
pub struct OverheadError(String);

impl Overhead {
    const NAMED: [Self; 4] = [Self::Ethernet, Self::Pppoe, Self::Docsis, Self::Vdsl];

    /// All that a datagram gains, on an interface whose own header has `header` bytes.
    pub fn framing(self, header: u32) -> u32 {
        let on_the_wire = match self {
            Self::Bytes(bytes) => header + u32::from(bytes),
            // Header 14, checksum 4, preamble 8, gap 12.
            Self::Ethernet => 38,
            // The same, with PPPoE 6 and PPP 2.
            Self::Pppoe => 46,
            // The provider's shaper counts Ethernet's header and checksum.
            Self::Docsis => 18,
            // Header 14, checksum 4, VLAN 4, PPPoE and PPP 8, PTM 4.
            Self::Vdsl => 34,
        };
        on_the_wire.max(header)
    }
}

impl fmt::Display for Overhead {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Bytes(bytes) => bytes.fmt(f),
            Self::Ethernet => f.write_str("ethernet"),
            Self::Pppoe => f.write_str("pppoe"),
            Self::Docsis => f.write_str("docsis"),
            Self::Vdsl => f.write_str("vdsl"),
        }
    }
}

impl FromStr for Overhead {
    type Err = OverheadError;

    fn from_str(text: &str) -> Result<Self, OverheadError> {
        let is_named = |one: &Self| one.to_string().eq_ignore_ascii_case(text.trim());
        let named = Self::NAMED.into_iter().find(is_named);
        let number = text.trim().parse().ok().map(Self::Bytes);
        named.or(number).ok_or_else(|| OverheadError(text.into()))
    }
}

impl Serialize for Overhead {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        match self {
            Self::Bytes(bytes) => serializer.serialize_u8(*bytes),
            named => serializer.collect_str(named),
        }
    }
}

impl<'de> Deserialize<'de> for Overhead {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_any(NameOrNumber)
    }
}

struct NameOrNumber;

impl de::Visitor<'_> for NameOrNumber {
    type Value = Overhead;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(r#"a number of bytes, or a name such as "docsis""#)
    }

    fn visit_str<E: de::Error>(self, text: &str) -> Result<Overhead, E> {
        text.parse().map_err(E::custom)
    }

    fn visit_i64<E: de::Error>(self, bytes: i64) -> Result<Overhead, E> {
        self.visit_str(&bytes.to_string())
    }

    fn visit_u64<E: de::Error>(self, bytes: u64) -> Result<Overhead, E> {
        self.visit_str(&bytes.to_string())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_name_stands_for_the_whole_framing_and_a_number_for_what_the_header_lacks() {
        let framing = |text: &str, header| text.parse::<Overhead>().unwrap().framing(header);
        assert_eq!(framing("Ethernet", 14), framing("24", 14));
        assert_eq!([framing("pppoe", 14), framing("PPPoE", 0)], [46, 46]);
        assert_eq!([framing("docsis", 14), framing("vdsl", 14)], [18, 34]);
        assert!("256".parse::<Overhead>().is_err() && "adsl".parse::<Overhead>().is_err());
    }
}
