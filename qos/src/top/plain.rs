//! One update as plain tables, for a pipe or a file.

use std::cmp::Reverse;

use intserv::Rate;
use qos_proto::v1;

use super::{
    figures::pool_use,
    meter::{Key, Meter, Series},
};
use crate::{
    status::words::{link_rate, micros, place, service, subject},
    table::{NONE, Table},
};

fn rate(series: &Series) -> String {
    Rate::from_bps(series.bps()).to_string()
}

fn delay(series: &Series) -> String {
    series.delay().map_or(NONE.into(), |delay| {
        let mark = if delay.is_estimate { "~" } else { "" };
        format!("{mark}{}", micros(Some(delay.micros)))
    })
}

fn link(meter: &Meter, link: &v1::Interface, width: Option<usize>) -> String {
    let mut text = format!("{}, {} engine\n", link_rate(link), link.engine);
    if !link.suspended.is_empty() {
        text += &format!("  out of service: {}\n", link.suspended);
    }
    let row = |queue: &v1::Queue| {
        let series = meter.series(&Key::queue(link, queue));
        [
            queue.name.clone(),
            rate(series),
            delay(series),
            series.drops_per_second.to_string(),
            series.counters.dropped_packets.to_string(),
            series.counters.backlog_packets.to_string(),
        ]
    };
    let heading = ["QUEUE", "RATE", "DELAY", "DROPS/S", "DROPPED", "WAITING"];
    text + &Table::new(heading, link.queues.iter().map(row)).render(width)
}

fn reservations(meter: &Meter, width: Option<usize>) -> String {
    let series = |one: &v1::Reservation| meter.series(&Key::Reservation(one.handle));
    let mut all: Vec<_> = meter.status.reservations.iter().collect();
    all.sort_by_cached_key(|one| Reverse(series(one).bps()));

    let row = |one: &v1::Reservation| {
        [
            one.handle.to_string(),
            place(one),
            service(one),
            rate(series(one)),
            delay(series(one)),
            series(one).drops_per_second.to_string(),
            series(one).counters.dropped_packets.to_string(),
            pool_use(one),
            one.health().word().into(),
            subject(one),
        ]
    };
    let heading = [
        "HANDLE", "ON", "RESERVED", "RATE", "DELAY", "DROPS/S", "DROPPED", "POOL", "HEALTH", "FOR",
    ];
    Table::new(heading, all.into_iter().map(row))
        .described()
        .render(width)
}

pub fn tables(meter: &Meter, width: Option<usize>) -> String {
    if let Some(error) = &meter.error {
        return error.clone();
    }
    let links = meter.status.interfaces.iter();
    let mut parts: Vec<_> = links.map(|one| link(meter, one, width)).collect();
    parts.push(reservations(meter, width));
    parts.retain(|part| !part.is_empty());
    parts.join("\n")
}
