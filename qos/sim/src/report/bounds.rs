//! What each JoBS class asked for, beside what it got in the whole run and in each period.

use std::iter::once;

use intserv::Rate;
use qos_sched::policy::JobsClass;

use super::{Cell, Row, Table, millis, percent};
use crate::{Interval, Period, Record, Scenario};

/// One class in one column.
struct Measured {
    sum: Interval,
    /// Its rate in the step in which it got least, in Mbit/s.
    least_rate: f64,
}

impl Measured {
    fn new(sum: Interval, steps: &[Interval]) -> Self {
        let rates = steps.iter().map(Interval::mbit);
        Self {
            sum,
            least_rate: rates.fold(f64::INFINITY, f64::min),
        }
    }
}

/// The rows so far, and for each column every class's figures.
struct Rows {
    columns: Vec<Vec<Measured>>,
    rows: Vec<Row>,
}

impl Rows {
    fn add(&mut self, label: String, asked: Option<f64>, cell: impl Fn(&[Measured]) -> Cell) {
        // Scaling a fraction to per cent leaves noise in the last digits.
        let text = |asked: f64| Cell::Text(((asked * 1e6).round() / 1e6).to_string());
        let measured = self.columns.iter().map(|classes| cell(classes));
        self.rows.push(Row {
            label,
            is_shown: true,
            cells: once(asked.map_or(Cell::Empty, text))
                .chain(measured)
                .collect(),
        });
    }

    fn add_bounds(&mut self, at: usize, class: &JobsClass) {
        let name = &class.name;
        if let Some(bound) = class.max_delay {
            let asked = Some(bound.as_secs_f64() * 1e3);
            self.add(format!("{name} max ms"), asked, |all| {
                millis(all[at].sum.longest)
            });
            self.add(format!("{name} late %"), Some(0.0), |all| {
                percent(all[at].sum.late as f64 / all[at].sum.packets as f64)
            });
        }
        self.add(format!("{name} mean ms"), None, |all| {
            millis(all[at].sum.mean_delay())
        });
        let asked = class.max_loss.map(|loss| 100.0 * loss);
        self.add(format!("{name} loss %"), asked, |all| {
            percent(all[at].sum.loss())
        });
        if let Some(rate) = class.min_rate.map(Rate::bps) {
            let asked = Some(rate as f64 / 1e6);
            self.add(format!("{name} least Mbit/s"), asked, |all| {
                Cell::figure(all[at].least_rate, 1)
            });
        }
    }

    fn add_ratios(&mut self, at: usize, class: &JobsClass, next: &JobsClass) {
        let pair = format!("{}/{}", next.name, class.name);
        if class.delay_ratio.is_some() {
            self.add(format!("{pair} delay"), class.delay_ratio, |all| {
                let [own, next] = [at, at + 1].map(|at| all[at].sum.mean_delay());
                Cell::figure(next.div_duration_f64(own), 2)
            });
        }
        if class.loss_ratio.is_some() {
            self.add(format!("{pair} loss"), class.loss_ratio, |all| {
                Cell::figure(all[at + 1].sum.loss() / all[at].sum.loss(), 2)
            });
        }
    }
}

pub fn table(scenario: &Scenario, link: &str, classes: &[JobsClass], queues: &[Record]) -> Table {
    let whole = |queue: &Record| {
        let steps = queue.steps(|start| start >= scenario.warm_up.0);
        Measured::new(queue.total, &steps)
    };
    let column = |period: &Period| {
        let part = |queue| {
            let steps = period.steps(queue);
            Measured::new(steps.iter().copied().sum(), &steps)
        };
        queues.iter().map(part).collect()
    };
    let periods = scenario.periods.iter().map(column);
    let mut rows = Rows {
        columns: once(queues.iter().map(whole).collect())
            .chain(periods)
            .collect(),
        rows: Vec::new(),
    };
    for (at, class) in classes.iter().enumerate() {
        rows.add_bounds(at, class);
    }
    for (at, pair) in classes.windows(2).enumerate() {
        rows.add_ratios(at, &pair[0], &pair[1]);
    }
    rows.add("all Mbit/s".into(), None, |all| {
        Cell::figure(all.iter().map(|class| class.sum.mbit()).sum(), 1)
    });
    let names = scenario.periods.iter().map(|period| period.name.clone());
    let headings = ["ASKED", "WHOLE RUN"]
        .map(String::from)
        .into_iter()
        .chain(names);
    Table::new(format!("BOUNDS {link}"), headings, rows.rows)
}
