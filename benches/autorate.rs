//! A voice stream beside four TCP flows, on links whose rate moves.

use std::{net::SocketAddr, thread};

use intserv::{Direction, mean_rate};
use qos_lab::{Port, Radio, Wire};

use crate::{figures::*, harness::*};

const FAST: Rate = Rate::from_mbit(21);
const SLOW: Rate = Rate::from_mbit(7);
/// The seconds for which the link is fast, slow, fast and so on.
const STEPS: [u64; 6] = [10, 15, 12, 11, 14, 13];
const MODEM_QUEUE: Bytes = Bytes::new(1 << 20);
const TRACES: [&str; 2] = ["ATT-LTE-driving-2016", "Verizon-LTE-short"];
const ROUND_TRIP: Duration = Duration::from_millis(40);
/// For the direction that is not measured.
const UNLIMITED: &str = "100mbit";
const COLUMNS: &str = "Voice, median, ms | 90th percentile, ms | Loss, % | Bulk, % of the link";

/// The managed host and the far end, with their ports.
struct Ends<'a> {
    hosts: [&'a Host; 2],
    ports: &'a [Port; 2],
    direction: Direction,
}

struct Outcome {
    voice: Trace,
    goodput: Rate,
}

impl Ends<'_> {
    fn receiving(&self) -> usize {
        usize::from(self.direction == Direction::Out)
    }

    /// Runs the traffic with `link` as the bandwidth. `meanwhile` starts with the voice.
    fn measure(
        &self,
        engine: Engine,
        link: &str,
        voice: Stream,
        meanwhile: impl FnOnce() + Send,
    ) -> Outcome {
        let (flags, incoming) = match self.direction {
            Direction::Out => (format!("--bandwidth {link}"), ""),
            Direction::In => (
                format!("--bandwidth {UNLIMITED} --download {link}"),
                "--incoming",
            ),
        };
        let probe = match link.contains("..") {
            true => format!("--probe {}", self.ports[1].v4),
            false => String::new(),
        };
        let host = self.hosts[0];
        let _manager = host.manager_with(&format!(
            "--interface eth0 --engine {engine} {flags} {probe}"
        ));
        let rate = voice.rate.scale(5, 4).bps();
        let _owner = host.reserve(&format!(
            "--proto udp --to :9000 --rate {rate} --min-packet 200 --max-packet 200 {incoming}"
        ));
        let (from, to) = (
            self.hosts[1 - self.receiving()],
            self.hosts[self.receiving()],
        );
        let address = |port| SocketAddr::new(self.ports[self.receiving()].v4, port);
        let flood = Flood::tcp(from, to, address(5001), 4).unwrap();
        let sink = Sink::bind(to, address(9000)).unwrap();
        let socket = from.udp("0.0.0.0:0");
        let (sent, goodput) = thread::scope(|scope| {
            scope.spawn(meanwhile);
            flood.during(|| voice.send(&socket, address(9000)).unwrap())
        });
        // What is still in a bloated queue is late, and not lost.
        drop(flood);
        thread::sleep(Duration::from_secs(4));
        let voice = sink.finish(sent).unwrap();
        Outcome { voice, goodput }
    }
}

impl Outcome {
    fn print(&self, name: &str, capacity: Rate, path: Duration) {
        let millis = |fraction| {
            let queued = self.voice.delay(fraction).saturating_sub(path);
            format!("{:.1}", queued.as_secs_f64() * 1e3)
        };
        let loss = format!("{:.2}", 100.0 * self.voice.loss());
        let share = 100.0 * self.goodput.bps() as f64 / capacity.bps() as f64;
        row(&[
            &name,
            &millis(0.5),
            &millis(0.9),
            &loss,
            &format!("{share:.1}"),
        ]);
    }
}

fn steps() -> impl Iterator<Item = (Rate, Duration)> {
    let rates = [FAST, SLOW].into_iter().cycle();
    rates.zip(STEPS.map(Duration::from_secs))
}

fn run_steps(direction: Direction, engine: Engine, link: &str) {
    let net = Chain::new(0, Some((0, Wire::new(Rate::from_mbit(100))))).unwrap();
    let ends = Ends {
        hosts: [&net.sender, &net.receiver],
        ports: &net.hops[0],
        direction,
    };
    let set = |rate: Rate| {
        let queue = rate.time_for(MODEM_QUEUE);
        let port = &ends.ports[ends.receiving()];
        net.lab.set_wire(port, Wire { rate, queue }).unwrap();
    };
    set(FAST);
    let length = steps().map(|(_, time)| time).sum();
    let outcome = ends.measure(engine, link, Stream::voice().lasting(length), || {
        for (rate, time) in steps() {
            set(rate);
            thread::sleep(time);
        }
    });
    let carried = steps().map(|(rate, time)| rate.bytes_in(time).get()).sum();
    let name = format!("{direction}, {engine} engine, {link}");
    outcome.print(
        &name,
        mean_rate(Bytes::new(carried), length),
        Duration::ZERO,
    );
}

/// The runs of one table go on at once, since each takes minutes and little of a processor.
fn together<T: Send>(runs: impl IntoIterator<Item = T>, run: impl Fn(T) + Sync) {
    thread::scope(|scope| {
        for one in runs {
            let run = &run;
            scope.spawn(move || run(one));
            // So that their rows come in order.
            thread::sleep(Duration::from_secs(1));
        }
    });
}

pub fn on_a_link_that_steps() {
    heading(&format!("Direction, engine, bandwidth | {COLUMNS}"));
    for direction in [Direction::Out, Direction::In] {
        let contenders = [
            (Engine::Kernel, "5mbit"),
            (Engine::Kernel, "20mbit"),
            (Engine::Kernel, "5mbit..25mbit"),
            (Engine::User, "5mbit..25mbit"),
        ];
        together(contenders, |(engine, link)| {
            run_steps(direction, engine, link)
        });
    }
}

pub fn on_lte() {
    // G.711, which fits in the lowest floor.
    let call = Stream {
        rate: Rate::from_kbit(80),
        ..Stream::voice()
    };
    for name in TRACES {
        let read = |ending| Radio::read(&shared(&format!("traces/{name}.{ending}"))).unwrap();
        let (up, down) = (read("up"), read("down"));
        for (direction, radio) in [(Direction::Out, &up), (Direction::In, &down)] {
            heading(&format!("{name}, {direction} | {COLUMNS}"));
            let [floor, median, ceiling] =
                [0.1, 0.5, 0.95].map(|at| format!("{}kbit", radio.percentile(at).bps() / 1000));
            let range = format!("{floor}..{ceiling}");
            together([floor, median, ceiling, range], |link| {
                let lab = Lab::new().unwrap();
                let [host, far] = ["host", "far"].map(|name| lab.host(name).unwrap());
                let (ports, relay) = lab.relay(&host, &far, ROUND_TRIP).unwrap();
                let ends = Ends {
                    hosts: [&host, &far],
                    ports: &ports,
                    direction,
                };
                let voice = call.lasting(radio.length());
                let outcome = ends.measure(Engine::Kernel, &link, voice, || relay.play(&up, &down));
                outcome.print(&link, radio.mean(), ROUND_TRIP / 2);
            });
        }
    }
}
