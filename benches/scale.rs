//! What the manager's work costs among 1,000, 10,000 and 40,000 reservations.
//!
//! `QOS_SCALE_ENGINE=user` and `QOS_SCALE_SIZES=1000,10000` make a run shorter.

mod crowd;

use std::{env, fmt::Display, thread, time::Instant};

use crowd::{Crowd, Kind, Standing};

use crate::{figures::*, harness::*};

const SIZES: &str = "1000,10000,40000";
const CALL_ROUNDS: usize = 201;
const ROUNDS: usize = 5;

fn millis(work: impl FnOnce()) -> f64 {
    let start = Instant::now();
    work();
    start.elapsed().as_secs_f64() * 1e3
}

/// A row with the figure at each size, and then each later one over the first.
fn show<const N: usize>(what: &str, samples: &[[Sample; N]], measure: usize) {
    let figures = samples.iter().map(|one| one[measure].clone());
    let later = samples[1..].iter();
    let ratios = later.map(|one| one[measure].over(&samples[0][measure]));
    let all: Vec<Sample> = figures.chain(ratios).collect();
    let mut cells: Vec<&dyn Display> = vec![&what];
    cells.extend(all.iter().map(|one| one as &dyn Display));
    row(&cells);
}

fn calls(crowds: &mut [Crowd]) {
    for kind in Kind::ALL {
        let samples = interleave(CALL_ROUNDS, crowds, |crowd| {
            let mut handle = 0;
            let add = millis(|| handle = crowd.add(kind, crowd.size));
            let delete = millis(|| crowd.owner.delete(handle).unwrap());
            [add, delete]
        });
        show(&format!("Add {kind}, ms"), &samples, 0);
        show(&format!("Delete {kind}, ms"), &samples, 1);
    }
    let samples = interleave(ROUNDS * 4, crowds, |crowd| {
        [millis(|| assert!(crowd.lists_the_first()))]
    });
    show("Status of one, ms", &samples, 0);
    let samples = interleave(ROUNDS, crowds, |crowd| {
        let status = crowd.host().qos("status --json");
        [millis(|| drop(status.finish().exits(0)))]
    });
    show("`qos status --json`, ms", &samples, 0);
}

/// Returns the time to move 100 reservations and 1,000, at each size.
fn routes(crowds: &mut [Crowd]) -> Vec<[Sample; 3]> {
    let samples = interleave(ROUNDS, crowds, |crowd| {
        [1, 1000].map(|count| crowd.change_other_routes(count).as_secs_f64() * 1e3)
    });
    show("1 route of none, processor ms", &samples, 0);
    show("1,000 routes of none, processor ms", &samples, 1);
    crowds.iter_mut().for_each(Crowd::listen);
    let samples = interleave(3, crowds, |crowd| {
        [1, 100, 1000].map(|count| {
            let away = millis(|| crowd.reroute(count, "eth1"));
            let back = millis(|| crowd.reroute(count, "eth0"));
            away.midpoint(back)
        })
    });
    show("1 route, until moved, ms", &samples, 0);
    show("100 routes, until moved, ms", &samples, 1);
    show("1,000 routes, until moved, ms", &samples, 2);
    samples
}

fn reloads(engine: Engine, sizes: &[u32]) -> Vec<Standing> {
    let start = |&size| Standing::start(engine, size);
    let mut managers: Vec<Standing> = sizes.iter().map(start).collect();
    let samples = interleave(ROUNDS, &mut managers, |standing| {
        let text = standing.next_text();
        let host = &standing.bed.sender;
        let mut whole = 0.0;
        let wait = longest_wait(host, || {
            whole = millis(|| host.reload(&standing.manager, &text).unwrap());
        });
        [whole, wait]
    });
    show("Reload that changes one, ms", &samples, 0);
    show("Longest wait of a client meanwhile, ms", &samples, 1);
    managers
}

/// The longest that another client waits for an answer while `work` runs, in milliseconds.
fn longest_wait(host: &Host, work: impl FnOnce() + Send) -> f64 {
    let mut client = Client::to(host);
    thread::scope(|scope| {
        let working = scope.spawn(work);
        let mut longest: f64 = 0.0;
        while !working.is_finished() {
            longest = longest.max(millis(|| crowd::ping(&mut client)));
            thread::sleep(Duration::from_millis(1));
        }
        longest
    })
}

fn departure(crowd: Crowd) {
    let size = crowd.size;
    let (manager, bed, _neighbor) = crowd.without_owner();
    let start = Instant::now();
    let mut freed = Duration::ZERO;
    let mut removed = Duration::ZERO;
    let wait = longest_wait(&bed.sender, || {
        let mut client = Client::to(&bed.sender);
        while crowd::has_first(&mut client) {
            thread::sleep(Duration::from_millis(1));
        }
        freed = start.elapsed();
        removed = crowd::wait_until_idle(&manager) - start;
    });
    let [freed, removed] = [freed, removed].map(|time| time.as_millis());
    row(&[&size, &freed, &removed, &format!("{wait:.1}")]);
}

fn measure(engine: Engine, sizes: &[u32]) {
    let gather = |&size| Crowd::gather(engine, size);
    let mut crowds: Vec<Crowd> = sizes.iter().map(gather).collect();
    let figures = sizes.iter().map(|size| format!(" | {size}"));
    let ratios = (sizes[1..].iter()).map(|size| format!(" | {size} over {}", sizes[0]));
    let columns: String = figures.chain(ratios).collect();
    heading(&format!("The {engine} engine{columns}"));
    let once = |crowd: &mut Crowd| [crowd.filling.as_secs_f64(), crowd.memory as f64 / 1e6];
    let totals = interleave(1, &mut crowds, once);
    show("Adding them all, s (one run)", &totals, 0);
    show("The manager's memory, MB (one run)", &totals, 1);
    calls(&mut crowds);
    let moves = routes(&mut crowds);
    // They stay to the end: while the kernel takes a link down, all netlink waits.
    let _standing = reloads(engine, sizes);
    if let [1000, 10_000, ..] = sizes {
        let ratio = moves[1][2].over(&moves[0][1]);
        println!("\n1,000 routes among 10,000 over 100 routes among 1,000: {ratio}");
    }
    heading("A client leaves with | Freed, ms | Removed, ms | Longest wait of another, ms");
    // The usual load and ten times that. More would only make the run longer.
    let _larger = crowds.split_off(sizes.len().min(2));
    crowds.into_iter().for_each(departure);
}

pub fn among_many() {
    let sizes = env::var("QOS_SCALE_SIZES").unwrap_or(SIZES.into());
    let sizes: Vec<u32> = sizes.split(',').map(|one| one.parse().unwrap()).collect();
    let only = env::var("QOS_SCALE_ENGINE").ok();
    for engine in [Engine::User, Engine::Kernel] {
        if only.as_ref().is_none_or(|only| *only == engine.to_string()) {
            measure(engine, &sizes);
        }
    }
}
