//! Flows with prefixes, port ranges, or any protocol.

use std::{
    fmt,
    net::{IpAddr, SocketAddr},
    str::FromStr,
};

use ipnet::IpNet;
use serde::{Deserialize, Deserializer, Serialize, Serializer, de};

use crate::{Endpoint, Flow, FlowError, Protocol, flow::serde_as_text};

/// The ports from one to another, both included.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct PortRange {
    first: u16,
    last: u16,
}

impl PortRange {
    /// Fails if `first` is 0, or above `last`.
    pub fn new(first: u16, last: u16) -> Result<Self, FlowError> {
        if first == 0 || first > last {
            return Err(FlowError::PortRange { first, last });
        }
        Ok(Self { first, last })
    }

    /// The lowest port.
    pub fn first(self) -> u16 {
        self.first
    }

    /// The highest port.
    pub fn last(self) -> u16 {
        self.last
    }

    /// Its port, if it has only one.
    pub fn single(self) -> Option<u16> {
        (self.first == self.last).then_some(self.first)
    }

    fn contains(self, other: Self) -> bool {
        self.first <= other.first && other.last <= self.last
    }

    fn overlaps(self, other: Self) -> bool {
        self.first <= other.last && other.first <= self.last
    }
}

impl From<u16> for PortRange {
    fn from(port: u16) -> Self {
        Self {
            first: port,
            last: port,
        }
    }
}

impl fmt::Display for PortRange {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.single() {
            Some(port) => port.fmt(f),
            None => f.pad(&format!("{}-{}", self.first, self.last)),
        }
    }
}

/// Whether one part of a pattern takes in all of another. `None` is anything.
fn part_contains<T>(outer: Option<T>, inner: Option<T>, test: impl Fn(T, T) -> bool) -> bool {
    outer.is_none_or(|outer| inner.is_some_and(|inner| test(outer, inner)))
}

/// Whether two parts have a value in common. `None` is anything.
fn parts_overlap<T>(one: Option<T>, other: Option<T>, test: impl Fn(T, T) -> bool) -> bool {
    one.zip(other).is_none_or(|(one, other)| test(one, other))
}

/// One end of a [`FlowPattern`]: an [`Endpoint`] that may have a prefix and a range of ports.
///
/// As text it is `ADDR[/LEN][:PORT[-PORT]]`, such as `192.0.2.0/24:5000-5010`, `:5000-5010`,
/// `2001:db8::/32` or `[2001:db8::]/32:443`.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct EndpointPattern {
    prefix: Option<IpNet>,
    ports: Option<PortRange>,
}

impl EndpointPattern {
    /// Any address and any port.
    pub const ANY: Self = Self {
        prefix: None,
        ports: None,
    };

    /// The same ports, at the addresses that share their first `len` bits with `address`.
    pub fn with_prefix(self, address: IpAddr, len: u8) -> Result<Self, FlowError> {
        /// The bits that `::ffff:` puts in front of an IPv4 address.
        const MAPPED: u8 = 96;
        let prefix = match address.to_canonical() {
            plain if plain != address && len >= MAPPED => IpNet::new(plain, len - MAPPED),
            _ => IpNet::new(address, len),
        };
        let prefix = prefix.map_err(|_| FlowError::PrefixLength { address, len })?;
        Ok(Self {
            prefix: Some(prefix.trunc()),
            ..self
        })
    }

    /// The same ports, at any address.
    pub fn with_any_address(self) -> Self {
        Self {
            prefix: None,
            ..self
        }
    }

    /// The same addresses, at these ports.
    pub fn with_ports(self, ports: PortRange) -> Self {
        Self {
            ports: Some(ports),
            ..self
        }
    }

    /// Its addresses, unless any will do.
    pub fn prefix(&self) -> Option<IpNet> {
        self.prefix
    }

    /// Its ports, unless any will do.
    pub fn ports(&self) -> Option<PortRange> {
        self.ports
    }

    /// Its address, if it has only one.
    pub fn address(&self) -> Option<IpAddr> {
        let prefix = self.prefix?;
        (prefix.prefix_len() == prefix.max_prefix_len()).then(|| prefix.addr())
    }

    /// The narrowest [`Endpoint`] that takes in all of it.
    pub fn widened(&self) -> Endpoint {
        Endpoint {
            address: self.address(),
            port: self.ports.and_then(PortRange::single),
        }
    }

    /// The same as an [`Endpoint`], unless it has a prefix or a range.
    pub fn exact(&self) -> Option<Endpoint> {
        Some(self.widened()).filter(|&endpoint| Self::from(endpoint) == *self)
    }

    fn contains(&self, other: &Self) -> bool {
        part_contains(self.prefix, other.prefix, |a, b| a.contains(&b))
            && part_contains(self.ports, other.ports, PortRange::contains)
    }

    fn overlaps(&self, other: &Self) -> bool {
        let nested = |a: IpNet, b: IpNet| a.contains(&b) || b.contains(&a);
        parts_overlap(self.ports, other.ports, PortRange::overlaps)
            && parts_overlap(self.prefix, other.prefix, nested)
    }
}

impl From<Endpoint> for EndpointPattern {
    fn from(endpoint: Endpoint) -> Self {
        Self {
            prefix: endpoint.address.map(IpNet::from),
            ports: endpoint.port.map(PortRange::from),
        }
    }
}

impl From<SocketAddr> for EndpointPattern {
    fn from(socket: SocketAddr) -> Self {
        Endpoint::from(socket).into()
    }
}

impl fmt::Display for EndpointPattern {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let address = match self.prefix.map(|prefix| prefix.addr()) {
            None => "*".to_owned(),
            Some(IpAddr::V4(address)) => address.to_string(),
            Some(IpAddr::V6(address)) => format!("[{address}]"),
        };
        let len = match self.prefix {
            Some(prefix) if self.address().is_none() => format!("/{}", prefix.prefix_len()),
            _ => String::new(),
        };
        let ports = self.ports.map_or("*".to_owned(), |ports| ports.to_string());
        f.pad(&format!("{address}{len}:{ports}"))
    }
}

impl FromStr for EndpointPattern {
    type Err = FlowError;

    fn from_str(text: &str) -> Result<Self, FlowError> {
        let whole = text.trim();
        if !whole.contains(['/', '-']) {
            return text.parse::<Endpoint>().map(Self::from);
        }
        let bad = || FlowError::Pattern(text.to_owned());
        let (addresses, ports) = match whole.rsplit_once(':') {
            // A colon in front of the slash, or inside brackets, is part of an IPv6 address.
            Some((addresses, ports)) if !ports.contains(['/', ']']) => (addresses, ports),
            _ => (whole, "*"),
        };
        let mut pattern = match addresses.split_once('/') {
            Some((address, len)) => {
                let address = address.trim_matches(['[', ']']).parse();
                let len = len.trim_end_matches(']').parse();
                Self::ANY.with_prefix(address.map_err(|_| bad())?, len.map_err(|_| bad())?)?
            }
            None => {
                let endpoint = format!("{addresses}:*").parse::<Endpoint>();
                endpoint.map_err(|_| bad())?.into()
            }
        };
        if !matches!(ports, "*" | "0") {
            let (first, last) = ports.split_once('-').unwrap_or((ports, ports));
            let port = |text: &str| text.parse().map_err(|_| bad());
            pattern = pattern.with_ports(PortRange::new(port(first)?, port(last)?)?);
        }
        Ok(pattern)
    }
}

/// One protocol, or any. As text it is `udp`, `tcp`, `any` or a number.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum ProtocolPattern {
    /// Every protocol; with a port, every protocol that has ports.
    Any,
    /// This one alone.
    Only(Protocol),
}

impl ProtocolPattern {
    /// The protocol, unless any will do.
    pub fn single(self) -> Option<Protocol> {
        match self {
            Self::Any => None,
            Self::Only(protocol) => Some(protocol),
        }
    }
}

impl From<Protocol> for ProtocolPattern {
    fn from(protocol: Protocol) -> Self {
        Self::Only(protocol)
    }
}

impl fmt::Display for ProtocolPattern {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Any => f.pad("any"),
            Self::Only(protocol) => protocol.fmt(f),
        }
    }
}

impl FromStr for ProtocolPattern {
    type Err = FlowError;

    fn from_str(text: &str) -> Result<Self, FlowError> {
        if text.trim().eq_ignore_ascii_case("any") {
            return Ok(Self::Any);
        }
        let protocol = text.parse().map(Self::Only);
        protocol.map_err(|_| FlowError::ProtocolPattern(text.to_owned()))
    }
}

serde_as_text!(EndpointPattern, ProtocolPattern);

/// How much of one part a pattern pins down.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Precision {
    /// Nothing.
    Any,
    /// A prefix, or a range of ports.
    Range,
    /// One value.
    Single,
}

/// How specific a pattern is. Of two that match a packet the greater wins: the parts are compared
/// in the order of these fields. On plain flows that is the order of [`Flow::specificity`].
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
#[non_exhaustive]
#[allow(missing_docs, reason = "each names a part of a flow")]
pub struct Specificity {
    pub to_address: Precision,
    pub to_port: Precision,
    pub from_port: Precision,
    pub from_address: Precision,
    pub protocol: Precision,
}

/// A [`Flow`] that may have prefixes, port ranges, or any protocol.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
#[non_exhaustive]
pub struct FlowPattern {
    /// The IP protocol.
    pub protocol: ProtocolPattern,
    /// The source.
    pub from: EndpointPattern,
    /// The destination.
    pub to: EndpointPattern,
}

impl FlowPattern {
    /// Every IP packet.
    pub const ANY: Self = Self {
        protocol: ProtocolPattern::Any,
        from: EndpointPattern::ANY,
        to: EndpointPattern::ANY,
    };

    /// A pattern of these parts.
    pub fn new(
        protocol: impl Into<ProtocolPattern>,
        from: impl Into<EndpointPattern>,
        to: impl Into<EndpointPattern>,
    ) -> Self {
        Self {
            protocol: protocol.into(),
            from: from.into(),
            to: to.into(),
        }
    }

    /// Checks that the parts agree with each other.
    pub fn validate(&self) -> Result<(), FlowError> {
        if let (Some(from), Some(to)) = (self.from.prefix, self.to.prefix)
            && from.addr().is_ipv4() != to.addr().is_ipv4()
        {
            return Err(FlowError::MixedFamilies);
        }
        match self.protocol.single() {
            Some(protocol) if self.has_ports() && !protocol.has_ports() => {
                Err(FlowError::NoPorts(protocol))
            }
            _ => Ok(()),
        }
    }

    /// The same as a [`Flow`], unless it has a prefix, a range, or any protocol.
    pub fn exact(&self) -> Option<Flow> {
        Some(Flow {
            protocol: self.protocol.single()?,
            from: self.from.exact()?,
            to: self.to.exact()?,
        })
    }

    /// Whether it names a port at either end.
    pub fn has_ports(&self) -> bool {
        self.from.ports.or(self.to.ports).is_some()
    }

    /// Whether it is for IPv4 and not IPv6. With no address it is for both, and this is `None`.
    pub fn is_ipv4(&self) -> Option<bool> {
        let prefix = self.to.prefix.or(self.from.prefix)?;
        Some(prefix.addr().is_ipv4())
    }

    /// Its rank among patterns that match the same packet. A prefix of length 0 counts as none.
    pub fn specificity(&self) -> Specificity {
        let address = |end: &EndpointPattern| match end.prefix {
            _ if end.address().is_some() => Precision::Single,
            Some(prefix) if prefix.prefix_len() > 0 => Precision::Range,
            _ => Precision::Any,
        };
        let port = |end: &EndpointPattern| match end.ports.map(PortRange::single) {
            Some(Some(_)) => Precision::Single,
            Some(None) => Precision::Range,
            None => Precision::Any,
        };
        Specificity {
            to_address: address(&self.to),
            to_port: port(&self.to),
            from_port: port(&self.from),
            from_address: address(&self.from),
            protocol: match self.protocol {
                ProtocolPattern::Any => Precision::Any,
                ProtocolPattern::Only(_) => Precision::Single,
            },
        }
    }

    /// Whether a packet of `protocol` between these sockets belongs to it.
    pub fn matches(&self, protocol: Protocol, from: SocketAddr, to: SocketAddr) -> bool {
        let end = |socket: SocketAddr| EndpointPattern {
            prefix: Some(socket.ip().to_canonical().into()),
            ports: Some(socket.port().into()),
        };
        self.contains(&Self::new(protocol, end(from), end(to)))
    }

    /// Whether every packet of `other` is one of this pattern's.
    pub fn contains(&self, other: &Self) -> bool {
        let (outer, inner) = (self.with_implied_prefixes(), other.with_implied_prefixes());
        part_contains(outer.protocol.single(), inner.protocol.single(), |a, b| {
            a == b
        }) && outer.to.contains(&inner.to)
            && outer.from.contains(&inner.from)
    }

    /// Whether some packet belongs to both.
    pub fn overlaps(&self, other: &Self) -> bool {
        let protocols = [self.protocol.single(), other.protocol.single()];
        let needs_ports = self.has_ports() || other.has_ports();
        self.to.overlaps(&other.to)
            && self.from.overlaps(&other.from)
            && parts_overlap(self.is_ipv4(), other.is_ipv4(), |a, b| a == b)
            && parts_overlap(protocols[0], protocols[1], |a, b| a == b)
            && (!needs_ports || protocols.into_iter().flatten().all(Protocol::has_ports))
    }

    /// Whether they share packets with nothing to say whose those are: the two are equally
    /// specific, and neither lies strictly inside the other.
    pub fn is_ambiguous_with(&self, other: &Self) -> bool {
        self.overlaps(other)
            && self.specificity() == other.specificity()
            && self.contains(other) == other.contains(self)
    }

    /// An address at one end confines the other end to the same version of IP.
    fn with_implied_prefixes(mut self) -> Self {
        if let Some(prefix) = self.to.prefix.or(self.from.prefix) {
            let all = IpNet::new_assert(prefix.addr(), 0).trunc();
            self.from.prefix.get_or_insert(all);
            self.to.prefix.get_or_insert(all);
        }
        self
    }
}

impl From<Flow> for FlowPattern {
    fn from(flow: Flow) -> Self {
        Self::new(flow.protocol, flow.from, flow.to)
    }
}

impl fmt::Display for FlowPattern {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&match self.from {
            EndpointPattern::ANY => format!("{} to {}", self.protocol, self.to),
            from => format!("{} {from} to {}", self.protocol, self.to),
        })
    }
}

#[cfg(test)]
mod tests;
