//! What a DeviceClass or a claim may say besides the rate.

use std::{fmt::Display, str::FromStr, time::Duration};

use intserv::{
    Bytes, Delay, Demand, EndpointPattern, FlowPattern, Options, ProtocolPattern, Rate, Service,
    Spec, SpecError, Treatment, duration,
};
use serde::{Deserialize, Serialize};
use serde_json::Value;

/// Each makes two flows, and a reservation may have 256.
const MAX_PORTS: usize = 128;

#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
pub enum Error {
    #[error("the parameters are {0}; give a map, such as {{\"delay\": \"20ms\"}}")]
    NoMap(Value),
    #[error("there is no parameter `{0}`: use service, delay, burst, ports or priority")]
    Unknown(String),
    #[error("the parameter `{key}` is {value}: {cause}")]
    Value {
        key: String,
        value: Value,
        cause: String,
    },
}

#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Parameters {
    service: Option<Service>,
    delay: Option<Duration>,
    pub burst: Option<Bytes>,
    ports: Vec<Ports>,
    priority: u8,
}

/// A port or a range, at either end of a packet.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
struct Ports {
    protocol: ProtocolPattern,
    range: EndpointPattern,
}

impl Parameters {
    /// Takes each key that `config` has, and keeps the rest.
    pub fn overlay(&mut self, config: &Value) -> Result<(), Error> {
        let map = config.as_object();
        for (key, value) in map.ok_or_else(|| Error::NoMap(config.clone()))? {
            let wrong = |cause| Error::Value {
                key: key.clone(),
                value: value.clone(),
                cause,
            };
            match key.as_str() {
                // Parameters customarily name their type. We have only one.
                "apiVersion" | "kind" => {}
                "service" => self.service = Some(service(value).map_err(wrong)?),
                "delay" => self.delay = Some(delay(value).map_err(wrong)?),
                "burst" => self.burst = Some(parse(&text(value)).map_err(wrong)?),
                "ports" => self.ports = ports(value).map_err(wrong)?,
                "priority" => self.priority = priority(value).map_err(wrong)?,
                _ => return Err(Error::Unknown(key.clone())),
            }
        }
        Ok(())
    }

    /// Only guaranteed service has a delay bound, so a delay asks for that.
    pub fn service(&self) -> Service {
        match (self.service, self.delay) {
            (Some(named), _) => named,
            (None, Some(_)) => Service::Guaranteed,
            (None, None) => Service::ControlledLoad,
        }
    }

    /// What to ask of a link for `rate`. Without `max_packet` it is the default.
    pub fn demand(&self, rate: Rate, max_packet: Option<u32>) -> Result<Demand, SpecError> {
        let demand = Demand::try_from(Options {
            service: Some(self.service().into()),
            bucket: Some(Spec {
                rate,
                burst: self.burst,
                peak: None,
                min_packet: None,
                max_packet,
            }),
            delay: self.delay.map_or(Delay::Any, Delay::AtMost),
            priority: self.priority,
            ..Options::default()
        })?;
        demand.validate().map(|()| demand)
    }

    /// In order, and none if it covers all of the pod's traffic.
    pub fn flows(&self) -> Vec<FlowPattern> {
        let both_ends = |ports: &Ports| {
            let served = FlowPattern::new(ports.protocol, ports.range, EndpointPattern::ANY);
            let called = FlowPattern::new(ports.protocol, EndpointPattern::ANY, ports.range);
            [served, called]
        };
        let mut flows: Vec<_> = self.ports.iter().flat_map(both_ends).collect();
        flows.sort();
        flows.dedup();
        flows
    }

    /// Whether one reservation can serve both, if they have the same flows.
    pub fn is_like(&self, other: &Self) -> bool {
        self.service() == other.service()
            && self.delay == other.delay
            && self.burst == other.burst
            && self.priority == other.priority
    }
}

/// YAML makes a number of `5004` and a string of `"5004"`, and both mean the same.
fn text(value: &Value) -> String {
    value.as_str().map_or_else(|| value.to_string(), Into::into)
}

fn parse<T: FromStr<Err: Display>>(text: &str) -> Result<T, String> {
    text.parse().map_err(|error: T::Err| error.to_string())
}

fn service(value: &Value) -> Result<Service, String> {
    let named = text(value).parse().ok().and_then(Treatment::service);
    named.ok_or("use controlled-load or guaranteed".into())
}

fn delay(value: &Value) -> Result<Duration, String> {
    duration::parse(&text(value)).map_err(|error| error.to_string())
}

fn priority(value: &Value) -> Result<u8, String> {
    parse(&text(value)).map_err(|_| "give a number from 0 to 255".into())
}

fn ports(value: &Value) -> Result<Vec<Ports>, String> {
    let list = value
        .as_array()
        .map_or(std::slice::from_ref(value), |list| list);
    if list.len() > MAX_PORTS {
        return Err(format!("give {MAX_PORTS} at most; a range counts as one"));
    }
    let read = |one| {
        let example = "5004, \"5000-5010\" or \"5004/udp\"";
        port(&text(one)).ok_or_else(|| format!("{one} is not like {example}"))
    };
    list.iter().map(read).collect()
}

fn port(text: &str) -> Option<Ports> {
    let (range, protocol) = text.split_once('/').unwrap_or((text, "any"));
    let ports = Ports {
        protocol: protocol.parse().ok()?,
        range: format!(":{range}").parse().ok()?,
    };
    let flow = FlowPattern::new(ports.protocol, EndpointPattern::ANY, ports.range);
    let is_only_ports = flow.has_ports() && ports.range.prefix().is_none();
    (is_only_ports && flow.validate().is_ok()).then_some(ports)
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    fn read(configs: &[Value]) -> Result<Parameters, Error> {
        let mut parameters = Parameters::default();
        for config in configs {
            parameters.overlay(config)?;
        }
        Ok(parameters)
    }

    #[test]
    fn the_service_is_controlled_load_unless_a_delay_is_named() {
        assert_eq!(read(&[]).unwrap().service(), Service::ControlledLoad);
        let with_delay = read(&[json!({"delay": "20ms"})]).unwrap();
        assert_eq!(with_delay.service(), Service::Guaranteed);
        let both = read(&[json!({"delay": "20ms", "service": "controlled-load"})]).unwrap();
        let refused = both.demand(Rate::from_mbit(1), None);
        assert_eq!(refused, Err(SpecError::GuaranteedOnly("delay")));
    }

    #[test]
    fn a_later_config_changes_only_what_it_names() {
        let class = json!({"kind": "Any", "service": "guaranteed", "priority": 3, "burst": 9000});
        let parameters = read(&[class, json!({"burst": "30kB"})]).unwrap();
        let demand = parameters.demand(Rate::from_mbit(1), None).unwrap();
        assert_eq!(demand.treatment, Treatment::Guaranteed);
        assert_eq!(demand.priority, 3);
        assert_eq!(demand.flowspec.tspec().burst, Bytes::new(30_000));
    }

    #[test]
    fn a_port_is_matched_at_either_end() {
        let config = json!({"ports": [443, "443", "5000-5010/UDP"]});
        let parameters = read(&[config]).unwrap();
        let flows = parameters.flows();
        assert_eq!(flows.len(), 4);
        let covers = |protocol, from: u16, to: u16| {
            let end = |port| ([192, 0, 2, 1], port).into();
            let protocol = intserv::Protocol(protocol);
            flows
                .iter()
                .any(|flow| flow.matches(protocol, end(from), end(to)))
        };
        assert!(covers(6, 443, 40_000) && covers(6, 40_000, 443) && covers(17, 5005, 1));
        assert!(!covers(6, 5005, 1) && !covers(17, 80, 80));
        let saved = serde_json::to_string(&parameters).unwrap();
        assert_eq!(serde_json::from_str(&saved).ok(), Some(parameters));
    }

    #[test]
    fn an_error_names_the_key() {
        for (key, value) in [
            ("dealy", json!("20ms")),
            ("service", json!("background")),
            ("delay", json!(20)),
            ("delay", json!(null)),
            ("burst", json!("lots")),
            ("priority", json!(256)),
            ("priority", json!(-1)),
            ("ports", json!([0])),
            ("ports", json!(70_000)),
            ("ports", json!("20-10")),
            ("ports", json!(":1")),
            ("ports", json!("80/47")),
            ("ports", json!([{"port": 80}])),
            ("ports", json!(vec![80; MAX_PORTS + 1])),
        ] {
            let error = read(&[json!({key: value})]).unwrap_err().to_string();
            assert!(error.contains(&format!("`{key}`")), "{error}");
        }
        assert!(matches!(read(&[json!([])]), Err(Error::NoMap(_))));
    }
}
