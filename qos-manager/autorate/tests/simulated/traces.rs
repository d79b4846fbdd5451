//! Recorded LTE links, beside fixed rates.

use std::{fs, path::Path};

use intserv::Direction;

use crate::world::{DOWN, Load, Record, UP, World, limits};

const TRACES: [&str; 2] = ["ATT-LTE-driving-2016", "Verizon-LTE-short"];

/// The bytes that may cross in each millisecond.
fn read(name: &str, direction: Direction) -> Vec<f64> {
    let ending = if direction == UP { "up" } else { "down" };
    let folder = Path::new(env!("CARGO_MANIFEST_DIR")).join("../../../shared/traces");
    let text = fs::read_to_string(folder.join(format!("{name}.{ending}"))).unwrap();
    let mut trace = Vec::new();
    for millisecond in text.lines().map(|line| line.parse::<usize>().unwrap()) {
        trace.resize(trace.len().max(millisecond + 1), 0.0);
        trace[millisecond] += 1500.0;
    }
    trace
}

/// The rate that the link stays below in this fraction of its seconds.
fn percentile(trace: &[f64], fraction: f64) -> f64 {
    let seconds = trace.chunks_exact(1000);
    let mut rates: Vec<f64> = seconds.map(|one| one.iter().sum::<f64>() * 8e-6).collect();
    rates.sort_by(f64::total_cmp);
    rates[(rates.len() as f64 * fraction) as usize]
}

fn run(name: &str, direction: Direction, floor: f64, ceiling: f64) -> Record {
    let range = |one| limits(floor, ceiling).filter(|_| one == direction);
    let upload = range(UP).or(limits(20.0, 20.0));
    let mut world = World::new(upload, range(DOWN), usize::from(floor < ceiling));
    world.round_trip = 0.040;
    world.ways[direction].trace = read(name, direction);
    world.ways[direction].load = Load::Tcp;
    let seconds = world.ways[direction].trace.len() as f64 / 1000.0;
    std::mem::take(&mut world.run(seconds)[direction])
}

#[test]
#[ignore = "it reads the traces in ../shared"]
fn lte_gets_more_than_at_the_floor_and_waits_less_than_at_the_median() {
    for name in TRACES {
        for direction in [UP, DOWN] {
            let trace = read(name, direction);
            let [floor, median, ceiling] = [0.1, 0.5, 0.95].map(|at| percentile(&trace, at));
            let fixed = [floor, median, ceiling].map(|rate| run(name, direction, rate, rate));
            let found = run(name, direction, floor, ceiling);
            print!("{name:.3} {direction:3}");
            for one in fixed.iter().chain([&found]) {
                print!(
                    " | {:3.0}% {:4.0} {:4.0} ms",
                    100.0 * one.share(),
                    one.delay(0.5),
                    one.delay(0.9)
                );
            }
            println!();
            let [at_floor, at_median, _] = &fixed;
            assert!(found.share() > 2.0 * at_floor.share());
            assert!(found.share() > 0.7 * at_median.share());
            assert!(found.delay(0.5) < at_median.delay(0.5));
            assert!(found.delay(0.9) < at_median.delay(0.9));
        }
    }
}
