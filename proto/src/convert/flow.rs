//! Flows and their ends. A plain one is a pattern with no prefix, no range and one protocol.

use std::net::IpAddr;

use intserv::{
    Endpoint, EndpointPattern, Flow, FlowError, FlowPattern, PortRange, Protocol, ProtocolPattern,
};
use tonic::Status;

use super::given;
use crate::v1;

fn invalid(error: FlowError) -> Status {
    Status::invalid_argument(error.to_string())
}

fn not_plain(pattern: impl std::fmt::Display) -> Status {
    Status::invalid_argument(format!(
        "RSVP cannot name {pattern}: give one protocol, and single addresses and ports"
    ))
}

fn port(number: u32) -> Result<u16, Status> {
    let too_high = |_| Status::invalid_argument(format!("port {number} is above 65535"));
    u16::try_from(number).map_err(too_high)
}

fn address(text: &str) -> Result<IpAddr, Status> {
    text.parse().map_err(|_| {
        let shown: String = text.chars().take(64).collect();
        Status::invalid_argument(format!("{shown:?} is not an IP address"))
    })
}

impl From<EndpointPattern> for v1::Endpoint {
    fn from(pattern: EndpointPattern) -> Self {
        let prefix = pattern.prefix();
        let true_prefix = prefix.filter(|_| pattern.address().is_none());
        let ports = pattern.ports();
        let true_range = ports.filter(|ports| ports.single().is_none());
        Self {
            address: prefix.map(|p| p.addr().to_string()).unwrap_or_default(),
            port: ports.map_or(0, PortRange::first).into(),
            prefix_length: true_prefix.map(|prefix| prefix.prefix_len().into()),
            last_port: true_range.map_or(0, PortRange::last).into(),
        }
    }
}

impl TryFrom<v1::Endpoint> for EndpointPattern {
    type Error = Status;

    fn try_from(message: v1::Endpoint) -> Result<Self, Status> {
        let address = given(message.address.as_str()).map(address).transpose()?;
        let first = port(message.port)?;
        let mut pattern = Self::from(Endpoint::new(address, first));
        if let Some(len) = message.prefix_length {
            let missing = || Status::invalid_argument("a prefix length needs an address");
            let len = u8::try_from(len).unwrap_or(u8::MAX);
            let with_prefix = pattern.with_prefix(address.ok_or_else(missing)?, len);
            pattern = with_prefix.map_err(invalid)?;
        }
        if let Some(last) = given(port(message.last_port)?) {
            pattern = pattern.with_ports(PortRange::new(first, last).map_err(invalid)?);
        }
        Ok(pattern)
    }
}

impl From<FlowPattern> for v1::Flow {
    fn from(pattern: FlowPattern) -> Self {
        let protocol = pattern.protocol.single();
        Self {
            protocol: protocol.map_or(0, |protocol| protocol.0.into()),
            source: Some(pattern.from.into()),
            destination: Some(pattern.to.into()),
            any_protocol: protocol.is_none(),
        }
    }
}

impl TryFrom<v1::Flow> for FlowPattern {
    type Error = Status;

    fn try_from(message: v1::Flow) -> Result<Self, Status> {
        let protocol = match (u8::try_from(message.protocol), message.any_protocol) {
            (Ok(0), true) => ProtocolPattern::Any,
            (Ok(number @ 1..), false) => Protocol(number).into(),
            (_, true) => {
                let text = "give a protocol or any_protocol, not both";
                return Err(Status::invalid_argument(text));
            }
            (_, false) => {
                return Err(Status::invalid_argument(format!(
                    "protocol {} is not from 1 to 255: use 17 for UDP or 6 for TCP",
                    message.protocol
                )));
            }
        };
        let from = EndpointPattern::try_from(message.source.unwrap_or_default())?;
        let to = EndpointPattern::try_from(message.destination.unwrap_or_default())?;
        let pattern = Self::new(protocol, from, to);
        pattern.validate().map_err(invalid)?;
        Ok(pattern)
    }
}

impl From<Endpoint> for v1::Endpoint {
    fn from(endpoint: Endpoint) -> Self {
        EndpointPattern::from(endpoint).into()
    }
}

impl TryFrom<v1::Endpoint> for Endpoint {
    type Error = Status;

    fn try_from(message: v1::Endpoint) -> Result<Self, Status> {
        let pattern = EndpointPattern::try_from(message)?;
        pattern.exact().ok_or_else(|| not_plain(pattern))
    }
}

impl From<Flow> for v1::Flow {
    fn from(flow: Flow) -> Self {
        FlowPattern::from(flow).into()
    }
}

impl TryFrom<v1::Flow> for Flow {
    type Error = Status;

    fn try_from(message: v1::Flow) -> Result<Self, Status> {
        let pattern = FlowPattern::try_from(message)?;
        pattern.exact().ok_or_else(|| not_plain(pattern))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn numbers_out_of_range_are_refused_not_cut() {
        let flow = |protocol, port| {
            Flow::try_from(v1::Flow {
                protocol,
                destination: Some(v1::Endpoint {
                    port,
                    ..Default::default()
                }),
                ..Default::default()
            })
        };
        assert_eq!(flow(17, 80).unwrap().to_string(), "udp to *:80");
        assert!(flow(256 + 17, 80).is_err() && flow(0, 0).is_err());
        assert!(flow(17, 65536 + 80).is_err());
    }

    #[test]
    fn a_pattern_comes_back_whole_and_is_no_plain_flow() {
        for text in ["0.0.0.0/0", "192.0.2.0/24:80", "[2001:db8::1]:80-90"] {
            let to: EndpointPattern = text.parse().unwrap();
            for protocol in [ProtocolPattern::Any, Protocol::UDP.into()] {
                let pattern = FlowPattern::new(protocol, EndpointPattern::ANY, to);
                let message = v1::Flow::from(pattern);
                assert_eq!(FlowPattern::try_from(message.clone()).unwrap(), pattern);
                assert!(Flow::try_from(message).is_err());
            }
        }
    }
}
