//! Every benchmark, in labs that it builds. `scripts/bench [NAME]...` runs them, and
//! `docs/performance.md` has the method of each.

#[allow(dead_code, unused_imports, unused_macros)]
#[path = "../tests/harness/mod.rs"]
mod harness;
#[path = "../qos/src/plot.rs"]
mod plot;

mod autorate;
mod calls;
mod control;
mod delay;
mod figures;
mod goodput;
mod health;
mod links;
mod logic;
mod packets;
mod rate;
mod restart;
mod scale;
mod send;
mod sessions;
mod throughput;

use std::{env, process::ExitCode};

const ALL: [(&str, fn()); 22] = [
    ("delay", delay::under_a_flood),
    ("calls", calls::against_the_bound),
    ("download", links::incoming_call),
    ("exempt", links::lan_beside_the_wan),
    ("limits", links::limits_and_background),
    ("rate", rate::errors),
    ("goodput", goodput::against_reserved_rate),
    ("steps", autorate::on_a_link_that_steps),
    ("lte", autorate::on_lte),
    ("send", send::through_the_shim),
    ("classes", send::among_many_reservations),
    ("packets", packets::from_two_cores),
    ("throughput", throughput::of_each_engine),
    ("disciplines", throughput::of_each_discipline),
    ("components", logic::components),
    ("scheduler", logic::scheduler),
    ("add", control::add_and_delete),
    ("scale", scale::among_many),
    ("health", health::watching_many),
    ("signal", control::path_to_confirmation),
    ("sessions", sessions::held_by_a_router),
    ("restart", restart::of_a_router),
];

fn main() -> ExitCode {
    // Cargo passes `--bench`, except under `cargo test --all-targets`, which is to measure nothing.
    let (flags, wanted): (Vec<_>, Vec<_>) =
        env::args().skip(1).partition(|word| word.starts_with('-'));
    let names = ALL.map(|one| one.0);
    if let Some(unknown) = wanted.iter().find(|word| !names.contains(&word.as_str())) {
        eprintln!(
            "there is no benchmark {unknown:?}: choose from {}, peers",
            names.join(", ")
        );
        return ExitCode::from(2);
    }
    for (name, run) in ALL {
        if flags.contains(&"--bench".into()) && (wanted.is_empty() || wanted.contains(&name.into()))
        {
            println!("\n## {name}");
            run();
        }
    }
    ExitCode::SUCCESS
}
