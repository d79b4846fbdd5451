//! The parts of the daemons' messages as `qos status` and `qos top` put them.

use std::time::Duration;

use intserv::{Demand, Direction, Endpoint, FlowPattern, Flowspec, Rate, Treatment, duration};
use qos_proto::v1;

use crate::table::NONE;

pub fn endpoint(message: Option<&v1::Endpoint>) -> Endpoint {
    message
        .and_then(|message| message.clone().try_into().ok())
        .unwrap_or_default()
}

pub fn flowspec(message: Option<v1::Flowspec>) -> Flowspec {
    message
        .and_then(|message| message.try_into().ok())
        .unwrap_or(Flowspec::guaranteed(Rate::ZERO))
}

pub fn style(style: v1::Style) -> &'static str {
    match style {
        v1::Style::Unspecified | v1::Style::FixedFilter => "FF",
        v1::Style::SharedExplicit => "SE",
        v1::Style::WildcardFilter => "WF",
    }
}

pub fn micros(value: Option<u64>) -> String {
    value.map_or(NONE.into(), |micros| {
        duration::show(Duration::from_micros(micros))
    })
}

pub fn rate(bps: u64) -> String {
    if bps == 0 {
        NONE.into()
    } else {
        Rate::from_bps(bps).to_string()
    }
}

/// Each managed direction of each interface as a link of its own: `eth0`, and `eth0 (download)`.
pub fn links(interfaces: &[v1::Interface]) -> Vec<v1::Interface> {
    let mut links = Vec::new();
    for interface in interfaces {
        let mut outward = interface.clone();
        let download = outward.download.take();
        links.push(outward);
        links.extend(download.map(|download| v1::Interface {
            name: Direction::In.link_name(&interface.name),
            ..*download
        }));
    }
    links
}

/// The rate that a link is scheduled at now. A manager of the first release does not give it.
pub fn rate_in_force(link: &v1::Interface) -> u64 {
    link.rate_bps.max(link.bandwidth_bps)
}

/// A link's name and rate, with the range of one that moves.
pub fn link_rate(link: &v1::Interface) -> String {
    let mut text = format!("{}: {}", link.name, rate(rate_in_force(link)));
    if link.ceiling_bps > link.bandwidth_bps {
        let floor = rate(link.bandwidth_bps);
        text += &format!(" now ({floor} to {})", rate(link.ceiling_bps));
    }
    text
}

/// The same with its engine, its discipline and its exemptions.
pub fn link_summary(link: &v1::Interface) -> String {
    let v1::Interface {
        engine, discipline, ..
    } = link;
    let mut text = format!("{}, {engine} engine, {discipline}", link_rate(link));
    if !link.exempt.is_empty() {
        text += &format!("; exempt: {}", link.exempt.join(", "));
    }
    if !link.silent_probes.is_empty() {
        text += &format!(
            "; no answer to probes from {}",
            link.silent_probes.join(", ")
        );
    }
    text
}

pub fn direction(one: &v1::Reservation) -> Direction {
    Direction::from_incoming(one.incoming)
}

/// The link that a reservation is on.
pub fn place(one: &v1::Reservation) -> String {
    direction(one).link_name(&one.interface)
}

/// What a reservation has now.
pub fn demand(one: &v1::Reservation) -> Demand {
    let read = one.flowspec.and_then(|message| message.try_into().ok());
    read.unwrap_or(Flowspec::guaranteed(Rate::ZERO).into())
}

/// What it asks for, which is more while it is shrunk.
pub fn requested(one: &v1::Reservation) -> Demand {
    let read = one.requested.and_then(|message| message.try_into().ok());
    read.unwrap_or_else(|| demand(one))
}

/// What it has now in words, such as `2 Mbit/s guaranteed` or `background up to 6 Mbit/s`.
pub fn service(one: &v1::Reservation) -> String {
    let demand = demand(one);
    let mut text = match demand.treatment {
        Treatment::Guaranteed | Treatment::ControlledLoad => demand.flowspec.to_string(),
        Treatment::BestEffort | Treatment::Background => demand.treatment.to_string(),
    };
    if let Some(limit) = demand.limit {
        text += &format!(" up to {limit}");
    }
    text
}

/// How it fares when there is no room, unless that is the default.
fn standing(one: &v1::Reservation) -> Option<String> {
    let demand = demand(one);
    let mut parts = Vec::new();
    if demand.priority > 0 {
        parts.push(format!("priority {}", demand.priority));
    }
    if let Some(least) = demand.min_rate {
        parts.push(format!("may shrink to {least}"));
    }
    (!parts.is_empty()).then(|| parts.join(", "))
}

/// The rate that a reservation is promised, or else the one that it is held to.
pub fn allowed_bps(one: &v1::Reservation) -> Option<u64> {
    let demand = demand(one);
    let promised = (demand.treatment.is_reserved()).then(|| demand.flowspec.rate());
    promised.or(demand.limit).map(Rate::bps)
}

/// What a reservation covers.
pub fn covered(one: &v1::Reservation) -> String {
    let first = one
        .flows
        .first()
        .and_then(|flow| FlowPattern::try_from(flow.clone()).ok());
    let who = one.senders.as_ref().and_then(v1::Senders::named);
    let mut text = match (who, first) {
        (Some(who), Some(flow)) => format!("{who}, {flow}"),
        (Some(who), None) => who.to_string(),
        (None, Some(flow)) => flow.to_string(),
        (None, None) => "its sockets".into(),
    };
    text.extend((one.flows.len() > 1).then(|| format!(" and {} more", one.flows.len() - 1)));
    text
}

/// What a reservation covers, what it is called, and its [`standing`].
pub fn subject(one: &v1::Reservation) -> String {
    let mut text = covered(one);
    if !one.name.is_empty() {
        text += &format!(" ({})", one.name);
    }
    if let Some(standing) = standing(one) {
        text += &format!("; {standing}");
    }
    text
}

/// What is amiss with a reservation. Each goes on from "it is".
pub fn troubles(one: &v1::Reservation) -> Vec<String> {
    let mut troubles = Vec::new();
    if !one.suspended.is_empty() {
        troubles.push(format!("out of force: {}", one.suspended));
    } else if !one.health_cause.is_empty() {
        troubles.push(format!("{}: {}", one.health().word(), one.health_cause));
    }
    let full = requested(one).reserved_rate();
    if one.suspended.is_empty() && demand(one).reserved_rate() < full {
        troubles.push(format!("shrunk from {full}, until there is room again"));
    }
    if !one.waiting.is_empty() {
        troubles.push(format!("waiting: {}", one.waiting));
    }
    if !one.uncovered.is_empty() && !one.health_cause.contains(&one.uncovered) {
        troubles.push(format!("not all covered: {}", one.uncovered));
    }
    troubles
}
