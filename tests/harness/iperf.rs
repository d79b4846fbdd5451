//! iperf3 between two hosts.

use std::{net::SocketAddr, process::Command};

use intserv::Rate;
use qos_lab::{Host, Process};

use super::Program;

/// One iperf3 test, running. Dropping it ends the test.
pub struct Iperf {
    client: Process,
    server: Process,
}

impl Iperf {
    /// Starts a server for one test. Its client is the caller's to start.
    #[track_caller]
    pub fn server(host: &Host, port: u16) -> Process {
        let args =
            format!("--server --one-off --forceflush --interval 0.5 --format k --port {port}");
        let server = host.command("iperf3").words(&args).start();
        server.wait_for("Server listening").unwrap();
        server
    }

    /// Starts a server on `to`, and on `from` a client with `args`, such as `-t 5 -P 4`.
    #[track_caller]
    pub fn start(from: &Host, to: &Host, address: SocketAddr, args: &str) -> Self {
        Self::start_with(from.command("iperf3"), to, address, args)
    }

    /// The same, with a `client` command that ends in iperf3's name.
    #[track_caller]
    pub fn start_with(client: Command, to: &Host, address: SocketAddr, args: &str) -> Self {
        let server = Self::server(to, address.port());
        let target = format!("--json --client {} --port {}", address.ip(), address.port());
        let client = client.words(&target).words(args).start();
        Self { client, server }
    }

    /// A test whose client the caller has started.
    pub fn of(client: Process, server: Process) -> Self {
        Self { client, server }
    }

    /// Waits until traffic has run for a second, by when the queues on its way are full.
    #[track_caller]
    pub fn warmed_up(self) -> Self {
        self.server.wait_for("connected to").unwrap();
        wait_for_seconds(&self.server, 1.0);
        self
    }

    /// Runs `work`, and returns its result and the mean goodput of the half seconds in it. Their
    /// median would not do: after a loss, TCP delivers one half second's data in the next.
    #[track_caller]
    pub fn during<T>(&self, work: impl FnOnce() -> T) -> (T, Rate) {
        let under_way = intervals(&self.server).len();
        let result = work();
        let intervals = intervals(&self.server).split_off(under_way);
        assert!(self.client.is_running(), "iperf3 ended too soon");
        let bits: f64 = intervals
            .windows(2)
            .map(|pair| pair[1].1.bps() as f64 * (pair[1].0 - pair[0].0))
            .sum();
        let seconds = intervals[intervals.len() - 1].0 - intervals[0].0;
        (result, Rate::from_bps((bits / seconds) as u64))
    }
}

#[track_caller]
fn wait_for_seconds(server: &Process, seconds: f64) {
    super::wait_until("iperf3 to run", || {
        intervals(server)
            .last()
            .is_some_and(|last| last.0 >= seconds)
    });
}

/// The end and the rate of each interval so far, from lines such as
/// `[SUM]  0.50-1.00  sec  1.1 MBytes  19100 Kbits/sec`.
fn intervals(server: &Process) -> Vec<(f64, Rate)> {
    let output = server.stdout();
    let parallel = output.matches("connected to").count() > 1;
    let interval = |line: &str| {
        let words: Vec<_> = line.split_once(']')?.1.split_whitespace().collect();
        let [span, "sec", _, _, kbit, "Kbits/sec", ..] = words[..] else {
            return None;
        };
        let rate = Rate::from_bps((kbit.parse::<f64>().ok()? * 1e3) as u64);
        Some((span.split_once('-')?.1.parse().ok()?, rate))
    };
    let lines = output
        .lines()
        .filter(|line| !parallel || line.starts_with("[SUM]"));
    lines.filter_map(interval).collect()
}
