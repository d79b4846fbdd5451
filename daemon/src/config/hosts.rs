//! Host names in the ends of a flow, as in `localhost:5004`.

use std::{
    fmt, fs,
    net::{IpAddr, ToSocketAddrs},
    str::FromStr,
};

use intserv::{EndpointPattern, FlowError, FlowPattern, ProtocolPattern};
use serde::{Deserialize, Deserializer, Serialize, Serializer, de};

const HOSTS_FILE: &str = "/etc/hosts";
/// RFC 1035, section 2.3.4.
const MAX_NAME: usize = 253;

/// Why the ends of a flow could not be read.
#[derive(Debug, thiserror::Error)]
#[allow(missing_docs, reason = "each message says what its variant means")]
pub enum HostError {
    #[error(transparent)]
    Flow(#[from] FlowError),
    #[error("cannot find the host {name:?} ({cause}): check the name, or give its address")]
    Unknown { name: String, cause: String },
    #[error(
        "{0:?} is not in {HOSTS_FILE}, and the manager starts before DNS can answer: add it \
         there, or give its address, which `getent ahosts {0}` shows"
    )]
    NotInHostsFile(String),
}

/// One end of a flow, whose address may have been given by name.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct NamedEndpoint {
    name: Option<String>,
    /// One for each address, in the order in which programs would try them. It is never empty.
    ends: Vec<EndpointPattern>,
}

impl NamedEndpoint {
    fn read(
        text: &str,
        look_up: impl FnOnce(&str) -> Result<Vec<IpAddr>, HostError>,
    ) -> Result<Self, HostError> {
        let fault = match text.parse::<EndpointPattern>() {
            Ok(end) => return Ok(end.into()),
            Err(fault) => fault,
        };
        let whole = text.trim();
        let (name, ports) = whole.split_once(':').unwrap_or((whole, "*"));
        if !is_host_name(name) || ports.contains([':', '/']) {
            return Err(fault.into());
        }
        let ports: EndpointPattern = match format!(":{ports}").parse() {
            Err(range @ FlowError::PortRange { .. }) => return Err(range.into()),
            parsed => parsed.map_err(|_| fault)?,
        };

        let mut ends = Vec::new();
        // Lists of blocked hosts give them 0.0.0.0, which in a flow would mean any host.
        for address in look_up(name)?.iter().filter(|one| !one.is_unspecified()) {
            let bits = if address.is_ipv4() { 32 } else { 128 };
            let end = ports.with_prefix(*address, bits)?;
            if !ends.contains(&end) {
                ends.push(end);
            }
        }
        let name = name.to_owned();
        if ends.is_empty() {
            let cause = "it has no address".into();
            return Err(HostError::Unknown { name, cause });
        }
        Ok(Self {
            name: Some(name),
            ends,
        })
    }

    /// The flows from this end to another: one for each pair of addresses of one family.
    pub fn flows_to(
        &self,
        to: &Self,
        protocol: ProtocolPattern,
    ) -> Result<Vec<FlowPattern>, FlowError> {
        let mut flows = Vec::new();
        for &destination in &to.ends {
            for &source in &self.ends {
                let flow = FlowPattern::new(protocol, source, destination);
                match flow.validate() {
                    Ok(()) => flows.push(flow),
                    Err(FlowError::MixedFamilies) => {}
                    Err(fault) => return Err(fault),
                }
            }
        }
        if flows.is_empty() {
            return Err(FlowError::MixedFamilies);
        }
        Ok(flows)
    }
}

/// The resolver would take `5004` or `10.1` for an address, so a name's last label starts with a
/// letter.
fn is_host_name(name: &str) -> bool {
    let is_label = |label: &str| {
        let is_allowed = |c: char| c.is_ascii_alphanumeric() || "-_".contains(c);
        !label.is_empty() && label.chars().all(is_allowed)
    };
    let mut labels = name.strip_suffix('.').unwrap_or(name).rsplit('.');
    let last = labels.clone().next().unwrap_or_default();
    name.len() <= MAX_NAME
        && last.starts_with(|c: char| c.is_ascii_alphabetic())
        && labels.all(is_label)
}

fn ask_resolver(name: &str) -> Result<Vec<IpAddr>, HostError> {
    let sockets = (name, 0).to_socket_addrs().map_err(|error| {
        let words = error.to_string();
        let cause = words.rsplit(": ").next().unwrap_or_default();
        HostError::Unknown {
            name: name.into(),
            cause: cause.to_lowercase(),
        }
    })?;
    Ok(sockets.map(|socket| socket.ip()).collect())
}

/// The addresses of `name` in `hosts`, which has the form of /etc/hosts.
fn find_in(hosts: &str, name: &str) -> Result<Vec<IpAddr>, HostError> {
    let address = |line: &str| {
        let mut words = line.split('#').next()?.split_whitespace();
        let address: IpAddr = words.next()?.parse().ok()?;
        let is_named = words.any(|word| word.eq_ignore_ascii_case(name));
        is_named.then_some(address)
    };
    let mut addresses: Vec<_> = hosts.lines().filter_map(address).collect();
    if addresses.is_empty() {
        return Err(HostError::NotInHostsFile(name.into()));
    }
    // A reservation follows the route of its first flow, and more hosts have one in IPv4.
    addresses.sort_by_key(IpAddr::is_ipv6);
    Ok(addresses)
}

impl Default for NamedEndpoint {
    fn default() -> Self {
        EndpointPattern::ANY.into()
    }
}

impl From<EndpointPattern> for NamedEndpoint {
    fn from(end: EndpointPattern) -> Self {
        Self {
            name: None,
            ends: vec![end],
        }
    }
}

/// For a flag: a name is looked up as any program would.
impl FromStr for NamedEndpoint {
    type Err = HostError;

    fn from_str(text: &str) -> Result<Self, HostError> {
        Self::read(text, ask_resolver)
    }
}

/// For a config file, which has to mean the same at boot: a name must be in /etc/hosts.
impl<'de> Deserialize<'de> for NamedEndpoint {
    fn deserialize<D: Deserializer<'de>>(from: D) -> Result<Self, D::Error> {
        let look_up = |name: &str| {
            let hosts = fs::read(HOSTS_FILE).unwrap_or_default();
            find_in(&String::from_utf8_lossy(&hosts), name)
        };
        Self::read(&String::deserialize(from)?, look_up).map_err(de::Error::custom)
    }
}

impl Serialize for NamedEndpoint {
    fn serialize<S: Serializer>(&self, to: S) -> Result<S::Ok, S::Error> {
        to.collect_str(self)
    }
}

impl fmt::Display for NamedEndpoint {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let first = self.ends[0];
        match (&self.name, first.ports()) {
            (Some(name), Some(ports)) => write!(f, "{name}:{ports}"),
            (Some(name), None) => f.write_str(name),
            (None, _) => first.fmt(f),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const HOSTS: &str = "2001:db8::9 both\n192.0.2.9 Both my-pbx.example # old\n\
                         192.0.2.9 both\n2001:db8::1 six\n0.0.0.0 blocked\n";

    fn read(text: &str) -> Result<NamedEndpoint, HostError> {
        NamedEndpoint::read(text, |name| find_in(HOSTS, name))
    }

    fn flows(from: &str, to: &str) -> Result<String, HostError> {
        let flows = read(from)?.flows_to(&read(to)?, ProtocolPattern::Any)?;
        let flows: Vec<_> = flows.iter().map(FlowPattern::to_string).collect();
        Ok(flows.join("; "))
    }

    #[test]
    fn a_name_stands_for_each_of_its_addresses() {
        for (from, to, expected) in [
            ("*", "both:5", "any to 192.0.2.9:5; any to [2001:db8::9]:5"),
            ("*", "my-pbx.example:5-7", "any to 192.0.2.9:5-7"),
            ("*", "my-pbx.example", "any to 192.0.2.9:*"),
            ("six:1", "both", "any [2001:db8::1]:1 to [2001:db8::9]:*"),
            ("*", "beef::1", "any to [beef::1]:*"),
        ] {
            assert_eq!(flows(from, to).unwrap(), expected);
            let end = read(to).unwrap();
            assert_eq!(read(&end.to_string()).unwrap(), end);
        }
    }

    #[test]
    fn each_fault_is_named() {
        for (from, to, expected) in [
            ("*", "5004", "or :5004"),
            ("*", "192.0.2:5004", "or :5004"),
            ("*", "both:sip", "\"both:sip\" is not an address and port"),
            ("*", "udp://both:5", "is not an address and port"),
            ("*", "both:7-5", "give the lower first"),
            ("*", "old", "not in /etc/hosts"),
            ("*", "blocked:5", "it has no address"),
            ("six", "my-pbx.example", "both be IPv4 or both be IPv6"),
        ] {
            let fault = flows(from, to).unwrap_err().to_string();
            assert!(fault.contains(expected), "{to}: {fault}");
        }
    }
}
