//! The status for people.

use std::time::Duration;

use intserv::{Bytes, Endpoint, FlowPattern, Flowspec, Protocol, Rate, duration};
use qos_proto::v1;

use super::Status;
use crate::table::render;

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
    value.map_or("-".into(), |micros| {
        duration::show(Duration::from_micros(micros))
    })
}

fn rate(bps: u64) -> String {
    if bps == 0 {
        "-".into()
    } else {
        Rate::from_bps(bps).to_string()
    }
}

const COUNTERS: [&str; 7] = [
    "SENT",
    "CONFORMANT",
    "DEMOTED",
    "DROPPED",
    "WAITING",
    "DELAY 50%",
    "DELAY 99%",
];

fn counters(counters: Option<v1::Counters>) -> [String; 7] {
    let (c, count) = (counters.unwrap_or_default(), |value: Option<u64>| {
        value.map_or("-".into(), |n| n.to_string())
    });
    [
        c.sent_packets.to_string(),
        count(c.conformant_packets),
        count(c.demoted_packets),
        c.dropped_packets.to_string(),
        Bytes::new(c.backlog_bytes).to_string(),
        micros(c.delay_p50_us),
        micros(c.delay_p99_us),
    ]
}

fn joined<T: Clone, const N: usize>(first: &[T], second: &[T]) -> [T; N] {
    std::array::from_fn(|at| {
        first
            .get(at)
            .unwrap_or_else(|| &second[at - first.len()])
            .clone()
    })
}

fn interface(one: &v1::Interface) -> String {
    let mut text = format!(
        "{}: {}, {} engine, {}",
        one.name,
        rate(one.bandwidth_bps),
        one.engine,
        one.discipline
    );
    if !one.suspended.is_empty() {
        return format!("{text}; out of service: {}\n", one.suspended);
    }
    text += &format!(
        "; pools {} of {}",
        Bytes::new(one.memory_used_bytes),
        Bytes::new(one.memory_bytes)
    );
    text.extend(
        one.intake_dropped_packets
            .map(|drops| format!("; {drops} dropped at the intake")),
    );
    let row = |q: &v1::Queue| {
        joined(
            &[q.name.clone(), rate(q.reserved_bps), rate(q.free_bps)],
            &counters(q.counters),
        )
    };
    text = format!(
        "{text}\n{}",
        render::<10>(
            joined(&["QUEUE", "HELD", "FREE"], &COUNTERS),
            one.queues.iter().map(row)
        )
    );
    for queue in &one.queues {
        let mut relaxed: Vec<_> = queue
            .relaxed
            .iter()
            .filter(|one| *one.1 > 0)
            .map(|(bound, count)| format!("{bound} {count} times"))
            .collect();
        relaxed.sort();
        text.extend(
            (!relaxed.is_empty())
                .then(|| format!("{} has relaxed: {}\n", queue.name, relaxed.join(", "))),
        );
    }
    text
}

/// What a reservation covers, and what it is called.
pub fn subject(one: &v1::Reservation) -> String {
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
    text.extend((!one.name.is_empty()).then(|| format!(" ({})", one.name)));
    text
}

fn reservations(all: &[v1::Reservation]) -> String {
    if all.is_empty() {
        return "no reservations\n".into();
    }
    let row = |one: &v1::Reservation| {
        let bound = micros(Some(one.delay_bound_us).filter(|&bound| bound > 0));
        let pool = Bytes::new(one.pool_bytes).to_string();
        [
            one.handle.to_string(),
            one.interface.clone(),
            flowspec(one.flowspec).to_string(),
            bound,
            pool,
            one.health().word().into(),
            subject(one),
        ]
    };
    let mut text = render(
        [
            "HANDLE",
            "ON",
            "RESERVED",
            "DELAY BOUND",
            "POOL",
            "HEALTH",
            "FOR",
        ],
        all.iter().map(row),
    );
    for one in all.iter().filter(|one| !one.suspended.is_empty()) {
        text += &format!("{} is out of force: {}\n", one.handle, one.suspended);
    }
    for one in all.iter().filter(|one| one.suspended.is_empty()) {
        if !one.health_cause.is_empty() {
            let health = one.health().word();
            text += &format!("{} is {health}: {}\n", one.handle, one.health_cause);
        }
    }
    for one in all.iter().filter(|one| !one.waiting.is_empty()) {
        text += &format!("{} is waiting: {}\n", one.handle, one.waiting);
    }
    let counted = all
        .iter()
        .map(|one| joined(&[one.handle.to_string()], &counters(one.counters)));
    format!(
        "{text}\n{}",
        render::<8>(joined(&["HANDLE"], &COUNTERS), counted)
    )
}

fn session(one: &v1::SessionState) -> String {
    let session = one.session.clone().unwrap_or_default();
    let mut text = format!(
        "RSVP session {} to {}\n",
        Protocol(session.protocol as u8),
        endpoint(session.destination.as_ref())
    );
    let hop = |address: &str, name: &str| {
        if address.is_empty() {
            "this host".into()
        } else {
            format!("{address} on {name}")
        }
    };
    for path in &one.paths {
        let sent = rate(path.tspec.unwrap_or_default().rate_bps);
        text += &format!(
            "  path  {} sends {sent}, from {}",
            endpoint(path.sender.as_ref()),
            hop(&path.previous_hop, &path.in_interface)
        );
        text.extend(
            (!path.out_interfaces.is_empty())
                .then(|| format!(", out by {}", path.out_interfaces.join(", "))),
        );
        text.extend(
            path.adspec
                .as_ref()
                .is_some_and(|adspec| adspec.broken)
                .then_some("; a hop on the way is best effort"),
        );
        text.push('\n');
    }
    for resv in &one.reservations {
        let senders: Vec<_> = resv
            .senders
            .iter()
            .map(|sender| endpoint(Some(sender)).to_string())
            .collect();
        let senders = if senders.is_empty() {
            "all senders".into()
        } else {
            senders.join(", ")
        };
        text += &format!(
            "  resv  {} {} for {senders}, asked by {}",
            style(resv.style()),
            flowspec(resv.flowspec),
            hop(&resv.next_hop, &resv.interface)
        );
        text.extend((resv.handle > 0).then(|| format!(", handle {}", resv.handle)));
        text.extend((!resv.problem.is_empty()).then(|| format!("; refused {}", resv.problem)));
        text.push('\n');
    }
    text.extend(
        (!one.last_error.is_empty()).then(|| format!("  last error: {}\n", one.last_error)),
    );
    text
}

fn rsvp(status: &v1::RsvpStatusResponse) -> Vec<String> {
    let yes = |flag: bool| String::from(if flag { "yes" } else { "no" });
    let row = |n: &v1::Neighbor| {
        let heard = format!("{} ago", duration::show(Duration::from_millis(n.silent_ms)));
        let (states, asked) = (n.states.to_string(), rate(n.reserved_bps));
        [
            n.address.clone(),
            n.interface.clone(),
            states,
            asked,
            yes(n.refresh_reduction),
            yes(n.authenticated),
            heard,
        ]
    };
    let mut parts: Vec<_> = status.sessions.iter().map(session).collect();
    parts.extend(
        status
            .sessions
            .is_empty()
            .then(|| "no RSVP sessions\n".into()),
    );
    parts.push(render(
        [
            "NEIGHBOUR",
            "ON",
            "STATES",
            "ASKS FOR",
            "SUMMARIES",
            "SIGNED",
            "HEARD",
        ],
        status.neighbors.iter().map(row),
    ));
    parts.extend(
        (!status.last_error.is_empty())
            .then(|| format!("last RSVP message dropped: {}\n", status.last_error)),
    );
    parts
}

pub fn status(status: &Status) -> String {
    let mut parts = match &status.manager {
        Some(manager) => manager
            .interfaces
            .iter()
            .map(interface)
            .chain([reservations(&manager.reservations)])
            .collect(),
        None => vec!["qos-manager is not running\n".into()],
    };
    parts.extend(status.rsvp.iter().flat_map(rsvp));
    parts.retain(|part| !part.is_empty());
    parts.join("\n").trim_end().into()
}
