//! The tables that `qos sim` prints, for one run or as the spread of several.

mod bounds;
mod table;

use std::time::Duration;

use qos_sched::Policy;
pub use table::Table;
use table::{Cell, Row};

use crate::{Interval, Outcome, Period, Record, Scenario};

/// The figures of a scenario.
#[derive(Debug, Clone)]
pub struct Report {
    tables: Vec<Table>,
}

impl Report {
    /// The figures of one run of `scenario`.
    pub fn new(scenario: &Scenario, outcome: &Outcome) -> Self {
        let mut tables = Vec::new();
        for (link, (name, queues)) in scenario.links.iter().zip(&outcome.links) {
            tables.push(totals(format!("LINK {name}"), queues));
            if let Some(Policy::Jobs(jobs)) = &link.discipline {
                tables.push(bounds::table(scenario, name, &jobs.class, queues));
                tables.push(relaxed(name, queues));
            }
        }
        tables.push(totals("SOURCE".into(), &outcome.sources));
        if !scenario.periods.is_empty() {
            tables.push(rates(&scenario.periods, &outcome.sources));
        }
        Self { tables }
    }

    /// Widens each figure to cover another run of the same scenario.
    pub fn merge(&mut self, other: &Self) {
        for (own, other) in self.tables.iter_mut().zip(&other.tables) {
            own.merge(other);
        }
    }

    /// The tables that have anything to show.
    pub fn tables(&self) -> impl Iterator<Item = &Table> {
        self.tables.iter().filter(|table| !table.is_empty())
    }
}

fn millis(time: Duration) -> Cell {
    Cell::figure(time.as_secs_f64() * 1e3, 2)
}

fn mbit(interval: &Interval) -> Cell {
    Cell::figure(interval.mbit(), 3)
}

fn percent(fraction: f64) -> Cell {
    Cell::figure(100.0 * fraction, 3)
}

fn totals(title: String, records: &[Record]) -> Table {
    let row = |record: &Record| Row {
        label: record.name.clone(),
        is_shown: record.is_used(),
        cells: vec![
            mbit(&record.total),
            percent(record.total.loss()),
            millis(record.total.mean_delay()),
            millis(record.delay(0.99)),
            millis(record.total.longest),
        ],
    };
    let headings = ["MBIT/S", "LOSS %", "MEAN MS", "99% MS", "MAX MS"];
    Table::new(title, headings.map(String::from), records.iter().map(row))
}

/// How often each class's bounds gave way.
fn relaxed(link: &str, queues: &[Record]) -> Table {
    let row = |queue: &Record| Row {
        label: queue.name.clone(),
        is_shown: queue.relaxed.iter().any(|&(_, count)| count > 0),
        cells: (queue.relaxed.iter())
            .map(|&(_, count)| Cell::figure(count as f64, 0))
            .collect(),
    };
    let bounds = queues.iter().take(1).flat_map(|queue| &queue.relaxed);
    let headings = bounds.map(|(bound, _)| bound.to_uppercase());
    Table::new(format!("RELAXED {link}"), headings, queues.iter().map(row))
}

/// Each source's rate in each period.
fn rates(periods: &[Period], sources: &[Record]) -> Table {
    let row = |source: &Record| {
        let rate = |period: &Period| mbit(&period.steps(source).into_iter().sum());
        Row {
            label: source.name.clone(),
            is_shown: true,
            cells: periods.iter().map(rate).collect(),
        }
    };
    let headings = periods.iter().map(|period| period.name.clone());
    Table::new("MBIT/S IN".into(), headings, sources.iter().map(row))
}
