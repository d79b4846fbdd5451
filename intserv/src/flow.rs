//! Which packets a reservation covers, and the handle that names it.

use std::{
    fmt,
    net::{IpAddr, SocketAddr},
    str::FromStr,
};

use serde::{Deserialize, Deserializer, Serialize, Serializer, de};

/// Names a reservation on one host. A running manager never gives out a number twice.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Handle(pub u64);

impl fmt::Display for Handle {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

/// Why a flow, or a part of one, is not valid.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum FlowError {
    /// The text names no protocol.
    #[error("{0:?} is not a protocol: use udp, tcp or a number from 1 to 255")]
    Protocol(String),
    /// The text is no address and port.
    #[error("{0:?} is not an address and port: write 192.0.2.1:5004, [2001:db8::1]:5004 or :5004")]
    Endpoint(String),
    /// One end is IPv4 and the other IPv6.
    #[error("the source and the destination must both be IPv4 or both be IPv6")]
    MixedFamilies,
    /// A port was given for a protocol without ports.
    #[error("protocol {0} has no ports: leave them out, or use udp or tcp")]
    NoPorts(Protocol),
    /// The text names neither a protocol nor `any`.
    #[error("{0:?} is not a protocol: use udp, tcp, any or a number from 1 to 255")]
    ProtocolPattern(String),
    /// The text is no prefix and range of ports.
    #[error(
        "{0:?} is not an address and port: write 192.0.2.0/24:5000-5010, [2001:db8::]/32:5004 \
         or :5000-5010"
    )]
    Pattern(String),
    /// A prefix is longer than its address.
    #[error("{address}/{len} is not a prefix: IPv4 has 32 bits, and IPv6 has 128")]
    PrefixLength {
        /// The address.
        address: IpAddr,
        /// The length that was given.
        len: u8,
    },
    /// A range of ports is empty, or starts at 0.
    #[error(
        "{first}-{last} is not a range of ports: give the lower first, and start at 1 or above"
    )]
    PortRange {
        /// Where it starts.
        first: u16,
        /// Where it ends.
        last: u16,
    },
}

/// An IP protocol number.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Protocol(pub u8);

impl Protocol {
    /// TCP.
    pub const TCP: Self = Self(6);
    /// UDP.
    pub const UDP: Self = Self(17);

    /// Whether its header starts with two ports: TCP, UDP, DCCP, SCTP and UDP-Lite.
    pub fn has_ports(self) -> bool {
        matches!(self.0, 6 | 17 | 33 | 132 | 136)
    }
}

impl fmt::Display for Protocol {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match *self {
            Self::TCP => f.pad("tcp"),
            Self::UDP => f.pad("udp"),
            Self(number) => number.fmt(f),
        }
    }
}

impl FromStr for Protocol {
    type Err = FlowError;

    fn from_str(text: &str) -> Result<Self, FlowError> {
        match text.trim().to_ascii_lowercase().as_str() {
            "tcp" => Ok(Self::TCP),
            "udp" => Ok(Self::UDP),
            other => match other.parse() {
                Ok(number @ 1..) => Ok(Self(number)),
                _ => Err(FlowError::Protocol(text.to_owned())),
            },
        }
    }
}

/// One end of a flow. A part that is `None` matches anything.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Endpoint {
    /// The address.
    pub address: Option<IpAddr>,
    /// The port.
    pub port: Option<u16>,
}

impl Endpoint {
    /// Any address and any port.
    pub const ANY: Self = Self {
        address: None,
        port: None,
    };

    /// An endpoint in which an unspecified address or port 0 matches anything, and an
    /// IPv4-mapped address is IPv4.
    pub fn new(address: Option<IpAddr>, port: u16) -> Self {
        Self {
            address: address
                .map(|address| address.to_canonical())
                .filter(|address| !address.is_unspecified()),
            port: (port != 0).then_some(port),
        }
    }

    /// Whether `socket` is one of the addresses and ports that this stands for.
    pub fn matches(&self, socket: SocketAddr) -> bool {
        self.address.is_none_or(|a| a == socket.ip().to_canonical())
            && self.port.is_none_or(|port| port == socket.port())
    }
}

impl From<SocketAddr> for Endpoint {
    fn from(socket: SocketAddr) -> Self {
        Self::new(Some(socket.ip()), socket.port())
    }
}

impl fmt::Display for Endpoint {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let address = match self.address {
            None => "*".to_owned(),
            Some(IpAddr::V4(address)) => address.to_string(),
            Some(IpAddr::V6(address)) => format!("[{address}]"),
        };
        let port = self.port.map_or("*".to_owned(), |port| port.to_string());
        f.pad(&format!("{address}:{port}"))
    }
}

/// Reads `ADDR:PORT`, `ADDR` or `:PORT`; `*` stands for either part.
impl FromStr for Endpoint {
    type Err = FlowError;

    fn from_str(text: &str) -> Result<Self, FlowError> {
        let bad = || FlowError::Endpoint(text.to_owned());
        let whole = text.trim();
        let (address, port) = match whole.rsplit_once(':') {
            _ if whole.is_empty() => return Err(bad()),
            Some((address, port)) if !address.contains(':') || address.ends_with(']') => {
                (address, port)
            }
            _ => (whole, "*"),
        };
        let bare = address.strip_prefix('[').and_then(|a| a.strip_suffix(']'));
        let address = match bare.unwrap_or(address) {
            "" | "*" => None,
            address => Some(address.parse().map_err(|_| bad())?),
        };
        let port = match port {
            "*" => 0,
            port => port.parse().map_err(|_| bad())?,
        };
        Ok(Self::new(address, port))
    }
}

macro_rules! serde_as_text {
    ($($type:ty),*) => {$(
        impl Serialize for $type {
            fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
                serializer.collect_str(self)
            }
        }

        impl<'de> Deserialize<'de> for $type {
            fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
                String::deserialize(deserializer)?.parse().map_err(de::Error::custom)
            }
        }
    )*};
}
pub(crate) use serde_as_text;
serde_as_text!(Protocol, Endpoint);

/// A filter on protocol, addresses and ports. With no address it covers IPv4 and IPv6.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Flow {
    /// The IP protocol.
    pub protocol: Protocol,
    /// The source.
    pub from: Endpoint,
    /// The destination.
    pub to: Endpoint,
}

impl Flow {
    /// Checks that the parts agree with each other.
    pub fn validate(&self) -> Result<(), FlowError> {
        if let (Some(from), Some(to)) = (self.from.address, self.to.address)
            && from.is_ipv4() != to.is_ipv4()
        {
            return Err(FlowError::MixedFamilies);
        }
        if !self.protocol.has_ports() && self.from.port.or(self.to.port).is_some() {
            return Err(FlowError::NoPorts(self.protocol));
        }
        Ok(())
    }

    /// Whether a packet of `protocol` between these sockets belongs to the flow.
    pub fn matches(&self, protocol: Protocol, from: SocketAddr, to: SocketAddr) -> bool {
        self.protocol == protocol && self.from.matches(from) && self.to.matches(to)
    }

    /// From 0 to 15; of two flows that match a packet, the higher wins. A destination address
    /// outweighs a destination port, that a source port, and that a source address.
    pub fn specificity(&self) -> u8 {
        u8::from(self.to.address.is_some()) << 3
            | u8::from(self.to.port.is_some()) << 2
            | u8::from(self.from.port.is_some()) << 1
            | u8::from(self.from.address.is_some())
    }
}

impl fmt::Display for Flow {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&match self.from {
            Endpoint::ANY => format!("{} to {}", self.protocol, self.to),
            from => format!("{} {from} to {}", self.protocol, self.to),
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn endpoints_parse_to_their_plain_form() {
        for (text, shown) in [
            ("192.0.2.1:5004", "192.0.2.1:5004"),
            ("192.0.2.1", "192.0.2.1:*"),
            (":5004", "*:5004"),
            ("0.0.0.0:0", "*:*"),
            ("2001:db8::1", "[2001:db8::1]:*"),
            ("[2001:db8::1]", "[2001:db8::1]:*"),
            ("[2001:db8::1]:80", "[2001:db8::1]:80"),
            ("[::ffff:192.0.2.1]:80", "192.0.2.1:80"),
        ] {
            let endpoint: Endpoint = text.parse().unwrap();
            assert_eq!(endpoint.to_string(), shown);
            assert_eq!(shown.parse(), Ok(endpoint));
        }
        for bad in ["", "5004", "192.0.2.1:70000", "192.0.2.1:", "host:80"] {
            assert!(bad.parse::<Endpoint>().is_err(), "{bad}");
        }
    }

    #[test]
    fn parts_must_agree() {
        let flow = |protocol, from: &str, to: &str| Flow {
            protocol: Protocol(protocol),
            from: from.parse().unwrap(),
            to: to.parse().unwrap(),
        };
        let mixed = flow(17, "192.0.2.1", "2001:db8::1");
        assert_eq!(mixed.validate(), Err(FlowError::MixedFamilies));
        let icmp = flow(1, "*", ":80");
        assert_eq!(icmp.validate(), Err(FlowError::NoPorts(Protocol(1))));
    }
}
