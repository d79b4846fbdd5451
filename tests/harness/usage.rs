//! What a process uses.

use std::{fs, time::Duration};

use qos_lab::Process;

/// The processor time that a process, and the children that it has waited for, have used.
pub fn cpu_time(process: &Process) -> Duration {
    let stat = fs::read_to_string(format!("/proc/{}/stat", process.pid())).unwrap();
    let fields = stat.rsplit_once(") ").unwrap().1.split(' ');
    Duration::from_millis(
        fields
            .skip(11)
            .take(4)
            .map(|ticks| 10 * ticks.parse::<u64>().unwrap())
            .sum(),
    )
}

/// The bytes of memory that a process has in use.
pub fn resident(process: &Process) -> u64 {
    let pages = fs::read_to_string(format!("/proc/{}/statm", process.pid())).unwrap();
    pages.split(' ').nth(1).unwrap().parse::<u64>().unwrap() * 4096
}

/// The number of descriptors that a process has open.
pub fn descriptors(process: &Process) -> usize {
    fs::read_dir(format!("/proc/{}/fd", process.pid()))
        .unwrap()
        .count()
}
