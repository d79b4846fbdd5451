//! `qos sim`.

use std::{
    fs,
    path::{Path, PathBuf},
    time::Duration,
};

use anyhow::{Context, Result, anyhow};
use qos_daemon::config::{TextError, parse_toml, read_toml};
use qos_sim::{BUILT_IN, Interval, Outcome, Record, Scenario};
use serde_json::{Value, json};

use crate::{
    exit::usage,
    plot::{self, Panel},
    table,
};

/// Run the disciplines in virtual time, and show delay, loss and throughput
#[derive(Debug, clap::Args)]
pub struct Args {
    /// A scenario file, or one of: jobs, cbq, csfq-single, csfq-gfc, reservations
    scenario: PathBuf,
    /// Use this seed and not the scenario's
    #[arg(long, value_name = "N")]
    seed: Option<u64>,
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
    #[arg(long, conflicts_with_all = ["seed", "json", "svg"])]
    show: bool,
}

pub fn read(path: &Path) -> Result<Scenario> {
    let scenario: Scenario = read_toml(path)?;
    scenario
        .validate()
        .map_err(|fault| TextError::new(fault).in_file(path))?;
    Ok(scenario)
}

pub fn main(args: &Args) -> Result<()> {
    let built_in = BUILT_IN
        .iter()
        .find(|one| Path::new(one.0) == args.scenario)
        .map(|one| one.1);
    if args.show {
        emit!(
            "{}",
            built_in
                .ok_or_else(|| usage("--show needs the name of a built-in scenario"))?
                .trim_end()
        );
        return Ok(());
    }
    let mut scenario =
        built_in.map_or_else(|| read(&args.scenario), |text| Ok(parse_toml(text)?))?;
    scenario.seed = args.seed.unwrap_or(scenario.seed);
    let outcome = qos_sim::run(&scenario).map_err(|fault| anyhow!(fault))?;
    for (link, queues) in &outcome.links {
        say!("{}", rows(&format!("LINK {link}"), queues));
    }
    say!("{}", rows("SOURCE", &outcome.sources).trim_end());
    if let Some(path) = &args.json {
        fs::write(
            path,
            format!("{:#}\n", to_json(&outcome, scenario.interval())),
        )
        .with_context(|| format!("cannot write {}", path.display()))?;
    }
    let link = |name: &String| {
        outcome
            .links
            .iter()
            .find(|link| link.0 == *name)
            .map(|link| &link.1)
            .ok_or_else(|| usage(format!("there is no link {name:?}")))
    };
    let plotted = args.link.as_ref().map_or(Ok(&outcome.sources), link)?;
    args.svg.as_ref().map_or(Ok(()), |path| {
        plot::write(path, &panels(plotted, scenario.interval()))
    })
}

fn millis(time: Duration) -> f64 {
    time.as_secs_f64() * 1e3
}

fn mbit(interval: &Interval) -> f64 {
    interval.throughput().bps() as f64 / 1e6
}

fn is_used(record: &&Record) -> bool {
    record
        .series
        .iter()
        .any(|step| step.packets + step.dropped > 0)
}

fn rows(heading: &str, records: &[Record]) -> String {
    let row = |record: &Record| {
        let [mean, tail, most] = [
            record.total.mean_delay(),
            record.delay(0.99),
            record.delay(1.0),
        ]
        .map(|time| format!("{:.2}", millis(time)));
        let relaxed = record
            .relaxed
            .iter()
            .filter(|one| one.1 > 0)
            .map(|(bound, count)| format!("{bound} {count}"));
        let (rate, loss) = (
            format!("{:.3}", mbit(&record.total)),
            format!("{:.3}", 100.0 * record.total.loss()),
        );
        [
            record.name.clone(),
            rate,
            loss,
            mean,
            tail,
            most,
            relaxed.collect::<Vec<_>>().join(", "),
        ]
    };
    let last = if records.iter().any(|record| !record.relaxed.is_empty()) {
        "RELAXED"
    } else {
        ""
    };
    table::render(
        [
            heading, "MBIT/S", "LOSS %", "MEAN MS", "99% MS", "MAX MS", last,
        ],
        records.iter().filter(is_used).map(row),
    )
}

fn to_json(outcome: &Outcome, step: Duration) -> Value {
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
        json!({
            "name": one.name,
            "total": interval(&one.total),
            "delay_p50_us": p50,
            "delay_p99_us": p99,
            "delay_max_us": max,
            "relaxed": one.relaxed.iter().map(|&(bound, count)| (bound, count)).collect::<Value>(),
            "series": one.series.iter().map(interval).collect::<Value>(),
        })
    };
    let link = |(name, queues): &(String, Vec<Record>)| json!({"name": name, "queues": queues.iter().map(record).collect::<Value>()});
    json!({
        "interval_us": step.as_micros() as u64,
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
            lines: records.iter().filter(is_used).map(line).collect(),
        }
    };
    [
        panel("Throughput, Mbit/s", mbit),
        panel("Mean delay, ms", |one| millis(one.mean_delay())),
        panel("Loss, %", |one| 100.0 * one.loss()),
    ]
}
