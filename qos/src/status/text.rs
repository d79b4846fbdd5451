//! The status for people. In a pipe its tables have fixed columns, which scripts may count on.

use intserv::Bytes;
use qos_proto::v1;

use super::{
    Status, rsvp,
    words::{self, micros, place, rate, service, subject, troubles},
};
use crate::table::{NONE, Table};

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
    let counters = counters.unwrap_or_default();
    let count = |value: Option<u64>| value.map_or(NONE.into(), |count| count.to_string());
    [
        counters.sent_packets.to_string(),
        count(counters.conformant_packets),
        count(counters.demoted_packets),
        counters.dropped_packets.to_string(),
        Bytes::new(counters.backlog_bytes).to_string(),
        micros(counters.delay_p50_us),
        micros(counters.delay_p99_us),
    ]
}

/// The cells of `first` and then those of `second`, which are `N` together.
fn joined<T: Clone, const N: usize>(first: &[T], second: &[T]) -> [T; N] {
    std::array::from_fn(|at| match first.get(at) {
        Some(cell) => cell.clone(),
        None => second[at - first.len()].clone(),
    })
}

fn interface(one: &v1::Interface, width: Option<usize>) -> String {
    let mut text = words::link_summary(one);
    if !one.suspended.is_empty() {
        return format!("{text}; out of service: {}\n", one.suspended);
    }
    text += &format!(
        "; pools {} of {}",
        Bytes::new(one.memory_used_bytes),
        Bytes::new(one.memory_bytes)
    );
    if let Some(drops) = one.intake_dropped_packets {
        text += &format!("; {drops} dropped at the intake");
    }
    text.push('\n');

    let row = |queue: &v1::Queue| {
        let free = rate(queue.grantable_bps.unwrap_or(0));
        let first = [queue.name.clone(), rate(queue.reserved_bps), free];
        joined(&first, &counters(queue.counters))
    };
    let heading: [_; 10] = joined(&["QUEUE", "HELD", "FREE"], &COUNTERS);
    let mut queues = Table::new(heading, one.queues.iter().map(row));
    if width.is_some() {
        queues = queues.without_empty(&COUNTERS);
    }
    text += &queues.render(width);
    text.extend(one.queues.iter().filter_map(relaxed));
    text
}

/// The line on the bounds that JoBS has had to give up, if there are any.
fn relaxed(queue: &v1::Queue) -> Option<String> {
    let mut bounds: Vec<_> = (queue.relaxed.iter())
        .filter(|&(_, &count)| count > 0)
        .map(|(bound, count)| format!("{bound} {count} times"))
        .collect();
    bounds.sort();
    (!bounds.is_empty()).then(|| format!("{} has relaxed: {}\n", queue.name, bounds.join(", ")))
}

fn bound_and_pool(one: &v1::Reservation) -> [String; 2] {
    let bound = Some(one.delay_bound_us).filter(|&bound| bound > 0);
    [micros(bound), Bytes::new(one.pool_bytes).to_string()]
}

/// What the reservations are, and what they have counted.
struct Tables {
    terms: Table,
    figures: Table,
}

impl Tables {
    fn for_pipe(all: &[v1::Reservation]) -> Self {
        let terms = |one: &v1::Reservation| {
            let [bound, pool] = bound_and_pool(one);
            let handle = one.handle.to_string();
            let health = one.health().word().into();
            [
                handle,
                place(one),
                service(one),
                bound,
                pool,
                health,
                subject(one),
            ]
        };
        let heading = [
            "HANDLE",
            "ON",
            "RESERVED",
            "DELAY BOUND",
            "POOL",
            "HEALTH",
            "FOR",
        ];
        let figures =
            |one: &v1::Reservation| joined(&[one.handle.to_string()], &counters(one.counters));
        Self {
            terms: Table::new(heading, all.iter().map(terms)),
            figures: Table::new::<8>(joined(&["HANDLE"], &COUNTERS), all.iter().map(figures)),
        }
    }

    /// The bound and the pool make way for what a reservation is for.
    fn for_terminal(all: &[v1::Reservation]) -> Self {
        let terms = |one: &v1::Reservation| {
            let handle = one.handle.to_string();
            let health = one.health().word().into();
            [handle, place(one), service(one), health, subject(one)]
        };
        let figures = |one: &v1::Reservation| {
            let [bound, pool] = bound_and_pool(one);
            joined(
                &[one.handle.to_string(), bound, pool],
                &counters(one.counters),
            )
        };
        let heading = ["HANDLE", "ON", "RESERVED", "HEALTH", "FOR"];
        let figures_heading: [_; 10] = joined(&["HANDLE", "DELAY BOUND", "POOL"], &COUNTERS);
        Self {
            terms: Table::new(heading, all.iter().map(terms)).described(),
            figures: Table::new(figures_heading, all.iter().map(figures)).without_empty(&COUNTERS),
        }
    }
}

fn reservations(all: &[v1::Reservation], width: Option<usize>) -> String {
    if all.is_empty() {
        return "no reservations\n".into();
    }
    let tables = match width {
        Some(_) => Tables::for_terminal(all),
        None => Tables::for_pipe(all),
    };
    let mut text = tables.terms.render(width);
    for one in all {
        for trouble in troubles(one) {
            text += &format!("{} is {trouble}\n", one.handle);
        }
    }
    format!("{text}\n{}", tables.figures.render(width))
}

/// Its tables fit in `width` columns.
pub fn status(status: &Status, width: Option<usize>) -> String {
    let mut parts = Vec::new();
    match &status.manager {
        Some(manager) => {
            let links = words::links(&manager.interfaces);
            parts.extend(links.iter().map(|one| interface(one, width)));
            parts.push(reservations(&manager.reservations, width));
        }
        None => parts.push("qos-manager is not running\n".into()),
    }
    parts.extend(status.rsvp.iter().flat_map(rsvp::parts));
    parts.retain(|part| !part.is_empty());
    parts.join("\n").trim_end().into()
}

#[cfg(test)]
mod tests {
    use intserv::{Demand, Flowspec, Rate, Treatment};

    use super::*;
    use crate::status::json;

    fn both_directions() -> Status {
        let link = |floor: u64, now: u64, ceiling: u64| v1::Interface {
            name: "wan".into(),
            engine: "kernel".into(),
            discipline: "three-queue".into(),
            bandwidth_bps: floor * 1_000_000,
            rate_bps: now * 1_000_000,
            ceiling_bps: ceiling * 1_000_000,
            ..Default::default()
        };
        let interface = v1::Interface {
            exempt: vec!["192.168.1.0/24".into()],
            download: Some(link(20, 35, 90).into()),
            ..link(10, 10, 10)
        };
        let held = |handle, incoming, demand: Demand| v1::Reservation {
            handle,
            incoming,
            interface: "wan".into(),
            flowspec: Some(demand.into()),
            ..Default::default()
        };
        let elastic = Demand {
            priority: 7,
            min_rate: Some(Rate::from_mbit(1)),
            ..Flowspec::guaranteed(Rate::from_mbit(2)).into()
        };
        let shrunk = v1::Reservation {
            requested: Some(Flowspec::guaranteed(Rate::from_mbit(5)).into()),
            ..held(1, true, elastic)
        };
        let capped = Demand::unreserved(Treatment::Background, Some(Rate::from_mbit(6)));
        let manager = v1::StatusResponse {
            interfaces: vec![interface],
            reservations: vec![shrunk, held(2, false, capped)],
            next_page: 0,
        };
        Status {
            manager: Some(manager),
            rsvp: None,
        }
    }

    #[test]
    fn directions_ranges_limits_and_priorities_are_shown() {
        let text = status(&both_directions(), Some(80));
        for expected in [
            "wan: 10 Mbit/s, kernel engine, three-queue; exempt: 192.168.1.0/24;",
            "wan (download): 35 Mbit/s now (20 Mbit/s to 90 Mbit/s), kernel",
            "wan (download)  2 Mbit/s guaranteed",
            "priority 7, may shrink to 1 Mbit/s",
            "1 is shrunk from 5 Mbit/s",
            "background up to 6 Mbit/s",
        ] {
            assert!(text.contains(expected), "no {expected:?} in:\n{text}");
        }
    }

    #[test]
    fn the_json_has_them_too() {
        let all = json::status(&both_directions());
        assert_eq!(all["interfaces"][0]["download"]["rate_bps"], 35_000_000);
        let [elastic, capped] = [0, 1].map(|at| &all["reservations"][at]);
        assert_eq!(elastic["direction"], "in");
        assert_eq!(elastic["priority"], 7);
        assert_eq!(elastic["rate_bps"], 2_000_000);
        assert_eq!(elastic["requested_rate_bps"], 5_000_000);
        assert_eq!(capped["service"], "background");
        assert_eq!(capped["rate_bps"], 0);
        assert_eq!(capped["limit_bps"], 6_000_000);
        assert!(capped["burst_bytes"].is_null());
    }
}
