//! Values that are valid, and are unlikely to be what their author meant.
//!
//! Each function takes a value as it was typed, and gives the words of a warning: what the value
//! is read as, and how to write the other thing. A unit or brackets always settle the matter.

use std::net::{IpAddr, Ipv6Addr};

use intserv::{Bytes, EndpointPattern, Rate, duration};

/// Below this a bare number is more likely kbit/s or Mbit/s: it is less than any voice codec needs.
const LEAST_BARE_RATE: Rate = Rate::from_kbit(10);
/// The same for a link, whose rate other shapers take in kbit/s.
const LEAST_BARE_BANDWIDTH: Rate = Rate::from_mbit(1);
/// Below this a bare size is more likely kB, or a count of packets.
const LEAST_BARE_SIZE: Bytes = Bytes::new(100);
/// The same for a budget of memory, which people give in MB.
const LEAST_BARE_MEMORY: Bytes = Bytes::new(65_536);
const MAX_INTERFACE_NAME: usize = 15;

/// The keys, in whichever file, that hold the name of an interface.
const INTERFACE_KEYS: [&str; 8] = [
    "interface.name",
    "interface.discipline.csfq.trust",
    "reservation.interface",
    "interfaces",
    "udp-interfaces",
    "key.interface",
    "multicast-route.from",
    "multicast-route.to",
];

fn bare(text: &str) -> Option<&str> {
    let text = text.trim();
    text.replace('_', "").parse::<f64>().is_ok().then_some(text)
}

/// A rate with no unit that is very low. `key` is its key, or its flag without the dashes.
pub fn of_rate(key: &str, text: &str) -> Option<String> {
    let number = bare(text)?;
    let rate: Rate = number.parse().ok()?;
    let least = match key {
        "bandwidth" => LEAST_BARE_BANDWIDTH,
        _ => LEAST_BARE_RATE,
    };
    (rate < least).then(|| {
        format!(
            "{number} has no unit, so it is {rate}: write {number}mbit, {number}kbit or {number}bit"
        )
    })
}

/// A size with no unit that is very small.
pub fn of_size(key: &str, text: &str) -> Option<String> {
    let number = bare(text)?;
    let size: Bytes = number.parse().ok()?;
    let (least, likely) = match key {
        _ if key.ends_with("memory") => (LEAST_BARE_MEMORY, "MiB"),
        "burst" | "window" => (LEAST_BARE_SIZE, "kB"),
        _ => return None,
    };
    (size < least && size > Bytes::ZERO).then(|| {
        format!(
            "{number} has no unit, so it is {number} bytes: write {number}{likely} or {number}B"
        )
    })
}

/// A time in `m`, which is minutes.
pub fn of_duration(text: &str) -> Option<String> {
    let number = bare(text.trim().strip_suffix(['m', 'M'])?)?;
    duration::parse(text).ok().filter(|time| !time.is_zero())?;
    Some(format!(
        "{number}m is read as minutes: write {number}ms for milliseconds, or {number}min"
    ))
}

/// An IPv6 address whose last part looks like a port, or one host's address with a prefix length.
pub fn of_endpoint(text: &str) -> Option<String> {
    let text = text.trim();
    if let Some((address, _)) = text.split_once('/') {
        let address: IpAddr = address.trim_matches(['[', ']']).parse().ok()?;
        let prefix = text.parse::<EndpointPattern>().ok()?.prefix()?;
        return (prefix.addr() != address.to_canonical()).then(|| {
            format!("{text} covers all of {prefix}: write that, or no length for the one host")
        });
    }
    let (address, port) = address_and_port(text)?;
    Some(format!(
        "{text} is one IPv6 address, with any port: write [{address}]:{port} for port {port}, \
         or [{text}] for that address"
    ))
}

/// The other reading of an IPv6 address.
fn address_and_port(text: &str) -> Option<(Ipv6Addr, &str)> {
    text.parse::<Ipv6Addr>().ok()?;
    let (address, port) = text.rsplit_once(':')?;
    // Hosts are often numbered `::1:2`, and no service has a port of one digit.
    let is_port = port.len() > 1 && !port.starts_with('0') && port.parse::<u16>().is_ok();
    Some((address.parse().ok().filter(|_| is_port)?, port))
}

/// A name that no interface is likely to have.
pub fn of_interface(name: &str) -> Option<String> {
    let is_separator = |c: char| c.is_whitespace() || ",;".contains(c);
    let parts = name.split(is_separator).filter(|part| !part.is_empty());
    let parts: Vec<_> = parts.map(|part| format!("{part:?}")).collect();
    let mend = if parts.len() > 1 {
        format!("name each by itself, as in {}", parts.join(", "))
    } else if name.contains(['*', '?']) || ["all", "any"].contains(&name) {
        "there are no wildcards, so name each that `ip link` lists".into()
    } else if !(1..=MAX_INTERFACE_NAME).contains(&name.len())
        || name.contains(|c| is_separator(c) || "/:@".contains(c))
        || name.parse::<IpAddr>().is_ok()
    {
        "give a name that `ip link` lists, up to any @".into()
    } else {
        return None;
    };
    Some(format!(
        "{name:?} is read as the name of one interface: {mend}"
    ))
}

/// Any text of a file, by its keys from the top, such as `reservation.to`.
pub(super) fn of_text(keys: &str, text: &str) -> Option<String> {
    match keys.rsplit_once('.') {
        _ if INTERFACE_KEYS.contains(&keys) => of_interface(text),
        Some(("reservation", "to" | "from")) => of_endpoint(text),
        Some((table, key @ ("to" | "from"))) if table.ends_with("filter") => {
            let (address, port) = address_and_port(text)?;
            Some(format!(
                "{text} is one IPv6 address: write \"{address}\" and {key}-port = {port}, \
                 or \"{text}/128\" for that address"
            ))
        }
        _ => None,
    }
}

/// The same for a value of any kind. A link's rate may be a range, so its type does not tell.
pub(super) fn of_any(keys: &str, text: &str) -> Option<String> {
    let is_link_rate = ["interface.bandwidth", "interface.download"].contains(&keys);
    of_rate("bandwidth", text).filter(|_| is_link_rate)
}

/// A share below 1, which may be meant as a fraction.
pub(super) fn of_number(key: &str, text: &str) -> Option<String> {
    let share: f64 = text.trim().parse().ok()?;
    (key.ends_with("share") && share > 0.0 && share < 1.0).then(|| {
        let as_fraction = (share * 1e6).round() / 1e4;
        format!(
            "a share is in per cent: write {as_fraction} for {share} of the link, or \"{share}%\""
        )
    })
}
