//! `qos sim`.

use std::{
    fs,
    path::{Path, PathBuf},
    time::Duration,
};

use anyhow::{Context, Result, anyhow};
use qos_daemon::config::read_text;
use qos_sim::{BUILT_IN, BuiltIn, Interval, Outcome, Period, Record, Report, Scenario};
use serde_json::{Value, json};

use crate::{
    check,
    exit::usage,
    plot::{self, Panel},
    table::{self, Table},
};

const MAX_SEEDS: u64 = 100;

/// Run the disciplines in virtual time, and show delay, loss and throughput
#[derive(Debug, clap::Args)]
pub struct Args {
    /// A scenario file, or a built-in scenario; leave it out to list those
    scenario: Option<PathBuf>,
    /// Use this seed and not the scenario's
    #[arg(long, value_name = "N")]
    seed: Option<u64>,
    /// Run this many seeds in a row, and show the least and the most of each figure
    #[arg(
        long,
        value_name = "COUNT",
        value_parser = clap::value_parser!(u64).range(1..=MAX_SEEDS),
        conflicts_with_all = ["json", "svg"],
    )]
    seeds: Option<u64>,
    /// Write the results, with their series, to this file
    #[arg(long, value_name = "FILE")]
    json: Option<PathBuf>,
    /// Write plots to this file
    #[arg(long, value_name = "FILE")]
    svg: Option<PathBuf>,
    /// Plot the queues of this link, and not the sources from end to end
    #[arg(long, value_name = "NAME", requires = "svg")]
    link: Option<String>,
    /// Print a built-in scenario, to start your own from
    #[arg(long, conflicts_with_all = ["seed", "seeds", "json", "svg"])]
    show: bool,
}

/// Reads and checks a scenario file, and prints its warnings.
pub fn read(path: &Path) -> Result<Scenario> {
    let document = Scenario::parse(&read_text(path)?).map_err(|fault| fault.in_file(path))?;
    for warning in document.warnings {
        check::warn([&warning.in_file(path)]);
    }
    Ok(document.value)
}

fn list(scenarios: &[BuiltIn]) -> String {
    let widths = scenarios.iter().map(|one| one.name.len());
    let width = widths.max().unwrap_or(0);
    let line = |one: &BuiltIn| format!("\n  {:width$}  {}", one.name, one.about);
    scenarios.iter().map(line).collect()
}

/// The built-in scenarios that `name` may stand for, or else all.
fn choices(name: &str) -> String {
    match &BuiltIn::matching(name)[..] {
        [] => format!("These are built in:{}", list(BUILT_IN)),
        some => format!("These built-in scenarios match:{}", list(some)),
    }
}

fn load(path: &Path) -> Result<Scenario> {
    let name = path.to_string_lossy();
    if let Some(built_in) = BuiltIn::named(&name) {
        return Ok(Scenario::parse(built_in.text)?.value);
    }
    let is_word = !name.contains(['/', '.']);
    if is_word && (!path.exists() || path.is_dir()) {
        return Err(anyhow!(
            "there is no file or scenario {name:?}\n{}",
            choices(&name)
        ));
    }
    read(path)
}

fn show(path: &Path) -> Result<()> {
    let name = path.to_string_lossy();
    let built_in = BuiltIn::named(&name).ok_or_else(|| {
        usage(format!(
            "--show needs the name of a built-in scenario\n{}",
            choices(&name)
        ))
    })?;
    emit!("{}", built_in.text.trim_end());
    Ok(())
}

pub fn main(args: &Args) -> Result<()> {
    let Some(path) = &args.scenario else {
        return Err(usage(format!(
            "name a scenario file, or one of these:{}",
            list(BUILT_IN)
        )));
    };
    if args.show {
        return show(path);
    }
    let mut scenario = load(path)?;
    scenario.seed = args.seed.unwrap_or(scenario.seed);
    let outcome = qos_sim::run(&scenario)?;
    let plotted = plotted(&outcome, args.link.as_deref())?;
    let mut report = Report::new(&scenario, &outcome);
    for _ in 1..args.seeds.unwrap_or(1) {
        scenario.seed = scenario.seed.wrapping_add(1);
        report.merge(&Report::new(&scenario, &qos_sim::run(&scenario)?));
    }
    let render = |one: &qos_sim::Table| Table::from_columns(one.columns()).render(table::width());
    let tables: Vec<_> = report.tables().map(render).collect();
    match tables.join("\n").trim_end() {
        "" => say!("no packet was sent"),
        text => say!("{text}"),
    }
    if let Some(path) = &args.json {
        fs::write(path, format!("{:#}\n", to_json(&scenario, &outcome)))
            .with_context(|| format!("cannot write {}", path.display()))?;
    }
    if let Some(path) = &args.svg {
        plot::write(path, &panels(plotted, scenario.interval()))?;
    }
    Ok(())
}

/// The queues of `link`, or else the sources.
fn plotted<'a>(outcome: &'a Outcome, link: Option<&str>) -> Result<&'a [Record]> {
    let Some(link) = link else {
        return Ok(&outcome.sources);
    };
    match outcome.links.iter().find(|(name, _)| name == link) {
        Some((_, queues)) => Ok(queues),
        None => {
            let names: Vec<_> = outcome.links.iter().map(|(name, _)| &**name).collect();
            let names = names.join(", ");
            Err(usage(format!(
                "there is no link {link:?}: use one of {names}"
            )))
        }
    }
}

fn to_json(scenario: &Scenario, outcome: &Outcome) -> Value {
    let interval = |one: &Interval| {
        json!({
            "packets": one.packets,
            "dropped_packets": one.dropped,
            "throughput_bps": one.throughput().bps(),
            "delay_mean_us": one.mean_delay().as_micros() as u64,
        })
    };
    let record = |one: &Record| {
        let [p50, p99, max] =
            [0.5, 0.99, 1.0].map(|fraction| one.delay(fraction).as_micros() as u64);
        let period = |period: &Period| {
            let sum = period.steps(one).into_iter().sum();
            json!({"name": period.name, "total": interval(&sum)})
        };
        json!({
            "name": one.name,
            "total": interval(&one.total),
            "periods": scenario.periods.iter().map(period).collect::<Value>(),
            "delay_p50_us": p50,
            "delay_p99_us": p99,
            "delay_max_us": max,
            "relaxed": one.relaxed.iter().map(|&(bound, count)| (bound, count)).collect::<Value>(),
            "series": one.series.iter().map(interval).collect::<Value>(),
        })
    };
    let link = |(name, queues): &(String, Vec<Record>)| json!({"name": name, "queues": queues.iter().map(record).collect::<Value>()});
    json!({
        "interval_us": scenario.interval().as_micros() as u64,
        "links": outcome.links.iter().map(link).collect::<Value>(),
        "sources": outcome.sources.iter().map(record).collect::<Value>(),
    })
}

fn panels(records: &[Record], step: Duration) -> [Panel; 3] {
    let panel = |title: &str, value: fn(&Interval) -> f64| {
        let line = |record: &Record| {
            (
                record.name.clone(),
                (1..)
                    .zip(&record.series)
                    .map(|(at, one)| ((step * at).as_secs_f64(), value(one)))
                    .collect(),
            )
        };
        Panel {
            title: title.into(),
            x_label: "time, s",
            log_x: false,
            lines: records
                .iter()
                .filter(|record| record.is_used())
                .map(line)
                .collect(),
        }
    };
    [
        panel("Throughput, Mbit/s", Interval::mbit),
        panel("Mean delay, ms", |one| one.mean_delay().as_secs_f64() * 1e3),
        panel("Loss, %", |one| 100.0 * one.loss()),
    ]
}
