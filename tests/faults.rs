//! A seeded run of faults while reservations come and go.
//!
//! `QOS_FAULT_OPERATIONS` and `QOS_FAULT_SEED` choose a longer run, or another.

use std::{collections::BTreeSet, env};

use intserv::{Flow, Flowspec, Protocol};
use rand::{RngExt, SeedableRng, rngs::StdRng};

use crate::harness::*;

fn setting(name: &str, default: u64) -> u64 {
    env::var(name).map_or(default, |value| value.parse().unwrap())
}

struct Run {
    bed: Bed,
    engine: Engine,
    rng: StdRng,
    manager: Process,
    rsvpds: [Process; 2],
    /// Connections that hold reservations by gRPC, and end them by closing.
    clients: Vec<(Client, Vec<u64>)>,
    /// Programs that have to get theirs back, by the port of their flow.
    programs: Vec<(u16, Vec<Process>)>,
    standing: u16,
    next_port: u16,
}

fn config(engine: Engine, mbit: u32, standing: u16) -> String {
    let table = |port| {
        format!("[[reservation]]\nname = '{port}'\nproto = 'udp'\nto = ':{port}'\nrate = '100k'\n")
    };
    let tables: String = (1..=standing).map(table).collect();
    format!(
        "[[interface]]\nname = 'eth0'\nbandwidth = '{mbit}M'\nengine = '{engine}'\ndelay = '200ms'\n{tables}"
    )
}

impl Run {
    fn start(engine: Engine) -> Self {
        let bed = Bed::new(0, 0);
        Self {
            manager: bed.sender.configured(&config(engine, 20, 0)),
            rsvpds: [&bed.sender, &bed.receiver].map(|host| host.rsvpd("--refresh 300ms")),
            rng: StdRng::seed_from_u64(setting("QOS_FAULT_SEED", 1)),
            bed,
            engine,
            clients: Vec::new(),
            programs: Vec::new(),
            standing: 0,
            next_port: 0,
        }
    }

    fn port(&mut self) -> u16 {
        self.next_port = (self.next_port + 1) % 60_000;
        1000 + self.next_port
    }

    /// Adds, changes or deletes a reservation, or sends under one. A refusal is no fault.
    fn churn(&mut self) {
        if self.clients.len() < 4 {
            self.clients
                .push((Client::to(&self.bed.sender), Vec::new()));
        }
        let (port, at) = (self.port(), self.rng.random_range(0..self.clients.len()));
        let service = if self.rng.random() {
            Flowspec::guaranteed
        } else {
            Flowspec::controlled_load
        };
        let (spec, (client, handles)) = (
            service(Rate::from_kbit(self.rng.random_range(16..200))),
            &mut self.clients[at],
        );
        match self.rng.random_range(0..16) {
            which if which >= handles.len() => {
                let flow = Flow {
                    protocol: Protocol::UDP,
                    from: Default::default(),
                    to: self.bed.to(port).into(),
                };
                handles.extend(client.add(flow, spec));
                // More than its bucket, so that it may end with packets in its pool.
                let socket = (port % 16 == 0).then(|| self.bed.sender.udp("0.0.0.0:0"));
                for socket in socket.iter().cycle().take(6) {
                    let _ = socket.send_to(&[0; 900], self.bed.to(port));
                }
            }
            which if which % 2 == 0 => drop(client.modify(handles[which], spec)),
            which => client.delete(handles.swap_remove(which)).unwrap(),
        }
    }

    fn start_program(&mut self) {
        let (port, rsvp) = (self.port(), self.rng.random());
        let flow = format!("--proto udp --to {} --rate 100k", self.bed.to(port));
        self.wait_for_service();
        let processes = match rsvp {
            true => vec![
                self.bed
                    .receiver
                    .accept(&format!("--proto udp --port {port}")),
                self.bed.sender.reserve(&format!("--rsvp {flow}")),
            ],
            false => vec![self.bed.sender.reserve(&flow)],
        };
        self.programs.push((port, processes));
    }

    fn wait_for_service(&self) {
        let expected: BTreeSet<_> = self
            .programs
            .iter()
            .map(|one| self.bed.to(one.0).to_string())
            .collect();
        self.bed
            .sender
            .wait_for_status("every program's reservation", |status| {
                let flows = status["reservations"]
                    .as_array()
                    .unwrap()
                    .iter()
                    .map(|one| one["flows"][0]["to"].as_str().unwrap().to_owned());
                status["interfaces"][0]["suspended"].is_null()
                    && expected.is_subset(&flows.collect())
            });
    }

    fn fault(&mut self, kills_daemons: bool) {
        let host = &self.bed.sender.clone();
        match self.rng.random_range(0..if kills_daemons { 7 } else { 5 }) {
            0 | 1 if self.programs.len() < 5 => self.start_program(),
            0 | 1 => drop(self.programs.swap_remove(self.rng.random_range(0..5))),
            2 => drop(self.clients.pop()),
            3 => {
                self.standing = self.rng.random_range(0..4);
                host.reload(
                    &self.manager,
                    &config(self.engine, self.rng.random_range(18..=20), self.standing),
                )
                .unwrap();
            }
            4 => {
                host.set_up("eth0", false).unwrap();
                (0..self.rng.random_range(0..10)).for_each(|_| self.churn());
                host.set_up("eth0", true).unwrap();
            }
            5 => {
                self.manager.kill().unwrap();
                self.clients.clear();
                self.manager = host.configured(&config(self.engine, 20, self.standing));
            }
            _ => {
                let at = self.rng.random_range(0..2);
                self.rsvpds[at].kill().unwrap();
                self.rsvpds[at] = [host, &self.bed.receiver][at].rsvpd("--refresh 300ms");
            }
        }
    }

    fn operate(&mut self, operations: u64, kills_daemons: bool) {
        for _ in 0..operations {
            if self.rng.random_ratio(1, 40) {
                self.fault(kills_daemons)
            } else {
                self.churn()
            }
        }
    }

    /// What the kernel holds for sessions: the rates of classes, and the number of filters.
    fn in_kernel(&self) -> (Vec<u64>, usize) {
        let classes = self.bed.sender.shell("tc -iec class show dev eth0");
        let ours = |line: &&str| {
            line.starts_with("class htb")
                && u16::from_str_radix(line.split([' ', ':']).nth(3).unwrap(), 16).unwrap() >= 0x10
        };
        let mut rates: Vec<_> = classes
            .lines()
            .filter(ours)
            .map(|line| {
                let rate = line
                    .split(" rate ")
                    .nth(1)
                    .unwrap()
                    .split(' ')
                    .next()
                    .unwrap();
                match rate.strip_suffix("Kibit") {
                    Some(count) => count.parse::<u64>().unwrap() * 1024,
                    None => rate.trim_end_matches("bit").parse().unwrap(),
                }
            })
            .collect();
        rates.sort_unstable();
        let filters = self.bed.sender.shell("for parent in $(tc qdisc show dev eth0 | awk '$2 == \"htb\" { print $3 }'); do tc filter show dev eth0 parent $parent; done");
        (
            rates,
            filters.matches("match 00110000/00ff0000 at 8").count(),
        )
    }

    /// Waits until the holders, `qos status`, the ledger and the kernel all agree.
    fn check(&self) {
        self.wait_for_service();
        let held = self
            .clients
            .iter()
            .map(|client| client.1.len())
            .sum::<usize>()
            + self.programs.len()
            + usize::from(self.standing);
        let all = self.bed.sender.wait_for_reservations(held);
        let numbers = |key: &'static str| all.iter().map(move |one| one[key].as_u64().unwrap());
        self.bed
            .sender
            .wait_for_status("each pool to be booked once, and empty", |status| {
                let interface = &status["interfaces"][0];
                let empty = interface["queues"]
                    .as_array()
                    .unwrap()
                    .iter()
                    .all(|queue| queue["counters"]["backlog_packets"] == 0);
                empty && interface["memory_used_bytes"] == numbers("pool_bytes").sum::<u64>()
            });
        // A class allows for the link header of GSO segments of 1,228 bytes.
        let mut expected: Vec<_> = numbers("rate_bps")
            .map(|rate| rate * (1228 + 14) / 1228)
            .filter(|_| self.engine == Engine::Kernel)
            .collect();
        expected.sort_unstable();
        wait_until("the kernel to hold what the status lists", || {
            let (rates, filters) = self.in_kernel();
            [rates.len(), filters] == [expected.len(); 2]
                && rates
                    .iter()
                    .zip(&expected)
                    .all(|(found, rate)| found.abs_diff(*rate) < 1024)
        });
    }

    /// Ends every reservation, and returns each daemon's descriptors and memory.
    fn rest(&mut self) -> [(usize, u64); 2] {
        (self.standing, self.clients, self.programs) = Default::default();
        self.bed
            .sender
            .reload(&self.manager, &config(self.engine, 20, 0))
            .unwrap();
        self.check();
        self.bed
            .sender
            .wait_for_status("RSVP state to end", |status| {
                status["rsvp"]["sessions"] == serde_json::json!([])
            });
        std::thread::sleep(Duration::from_secs(1));
        [&self.manager, &self.rsvpds[0]].map(|daemon| (descriptors(daemon), resident(daemon)))
    }
}

/// Daemons are killed in the first third only: after that, a leak has to show.
fn faults_leave_the_kernel_equal_to_the_status_and_leak_nothing(engine: Engine) {
    let (mut run, third) = (
        Run::start(engine),
        setting("QOS_FAULT_OPERATIONS", 3000).div_ceil(3),
    );
    let fresh = run.rest();
    let [_, before, after] = [true, false, false].map(|kills_daemons| {
        run.operate(third, kills_daemons);
        run.check();
        run.rest()
    });
    println!(
        "descriptors and bytes of qos-manager and rsvpd: fresh {fresh:?}, at two thirds {before:?}, at the end {after:?}"
    );
    for at in 0..2 {
        let daemon = [&run.manager, &run.rsvpds[0]][at];
        wait_until("descriptors to be closed", || {
            descriptors(daemon) <= fresh[at].0
        });
        assert!(after[at].1 < before[at].1 + (8 << 20));
    }
    assert!(run.manager.stop().unwrap().success());
    assert_eq!(
        run.bed
            .sender
            .shell("tc qdisc show dev eth0; ip -br link")
            .lines()
            .count(),
        3
    );
}

on_both_engines!(faults_leave_the_kernel_equal_to_the_status_and_leak_nothing);
