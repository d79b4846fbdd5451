//! RSVP's part of the status for people.

use std::time::Duration;

use intserv::{Protocol, duration};
use qos_proto::v1;

use super::words::{endpoint, flowspec, rate, style};
use crate::table::render;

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
            match resv.next_hop.is_empty() && !resv.interface.is_empty() {
                true => format!("this host's proxy, on {}", resv.interface),
                false => hop(&resv.next_hop, &resv.interface),
            }
        );
        text.extend((resv.handle > 0).then(|| format!(", handle {}", resv.handle)));
        if let Some(coverage) = resv.coverage.as_ref().filter(|one| !one.partial.is_empty()) {
            text += &format!("; the path is partial: {}", coverage.partial);
        }
        text.extend((!resv.problem.is_empty()).then(|| format!("; refused {}", resv.problem)));
        text.push('\n');
    }
    text.extend(
        (!one.last_error.is_empty()).then(|| format!("  last error: {}\n", one.last_error)),
    );
    text
}

pub fn parts(status: &v1::RsvpStatusResponse) -> Vec<String> {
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
