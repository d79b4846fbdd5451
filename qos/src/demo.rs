//! `qos demo`.

use std::time::Duration;

use anyhow::{Result, ensure};
use intserv::{Bytes, Rate};
use qos_lab::{Chain, Flood, Process, Stream, Trace, Wire};
use qos_proto::Daemon;

use crate::{exit::REFUSED, lab, table};

const LINK: Rate = Rate::from_mbit(20);
const STREAM: Rate = Rate::from_mbit(2);
const PORT: u16 = 5004;

/// See a reservation protect a stream from a flood, in a network of its own
#[derive(Debug, clap::Args)]
pub struct Args {
    /// The engine that schedules the links; the user engine needs root
    #[arg(long, default_value = "kernel", value_parser = ["kernel", "user"])]
    engine: String,
}

/// The stream's trace under a flood, and the flood's goodput meanwhile.
fn measure(net: &Chain, flood_port: u16) -> Result<(Trace, Rate)> {
    let flood = Flood::tcp(&net.sender, &net.receiver, net.to(flood_port), 4)?;
    flood.wait_for(Bytes::new(4_000_000))?;
    let stream = Stream::new(STREAM).lasting(Duration::from_secs(4));
    let (trace, goodput) = flood.during(|| stream.run(&net.sender, &net.receiver, net.to(PORT)));
    Ok((trace?, goodput))
}

fn start_daemons(net: &Chain, engine: &str) -> Result<Vec<Process>> {
    let mut daemons = Vec::new();
    for (hop, bandwidth) in [Rate::from_mbit(100), LINK].into_iter().enumerate() {
        let (host, interface) = net.egress(hop);
        let args = format!(
            "--interface {interface} --bandwidth {}bit --engine {engine}",
            bandwidth.bps()
        );
        daemons.push(lab::daemon(host, Daemon::Manager, &args)?);
    }
    for host in [&net.sender, &net.routers[0], &net.receiver] {
        daemons.push(lab::daemon(host, Daemon::Rsvpd, "")?);
    }
    Ok(daemons)
}

/// Starts a receiver and a sender, and shows their commands.
fn ask(net: &Chain, port: u16, rate: &str) -> Result<[Process; 2]> {
    let accept = format!("accept --proto udp --port {port}");
    let reserve = format!(
        "reserve --rsvp --proto udp --to {} --rate {rate}",
        net.to(port)
    );
    say!("      receiver$ qos {accept}\n      sender$   qos {reserve}");
    let receiver = lab::qos(&net.receiver, &accept)?;
    receiver.wait_for("waiting")?;
    Ok([lab::qos(&net.sender, &reserve)?, receiver])
}

pub fn main(args: &Args) -> Result<()> {
    qos_lab::enter()?;
    say!("[1/5] A network of namespaces: sender -- router --[{LINK}]-- receiver");
    let net = Chain::new(1, Some((1, Wire::behind(LINK))))?;

    say!("[2/5] No QoS: sending a {STREAM} stream while four TCP flows flood the link");
    let without = measure(&net, 5001)?;

    say!("[3/5] Starting qos-manager and rsvpd, and reserving along the path");
    let _daemons = start_daemons(&net, &args.engine)?;
    let reservation = ask(&net, PORT, "2.2mbit")?;
    say!("      {}", reservation[0].wait_for("reserved")?);

    say!("[4/5] Reserved: the same stream, and the same flood");
    let with = measure(&net, 5002)?;

    say!("[5/5] Asking for more than is left");
    let [greedy, _receiver] = ask(&net, PORT + 2, "18mbit")?;
    let status = greedy.wait()?;
    ensure!(
        status.code() == Some(REFUSED.into()),
        "expected a refusal, and got {status}: {}",
        greedy.output()
    );
    say!("      {}\n", greedy.stderr().trim());

    let millis = |delay: Duration| format!("{:.2} ms", delay.as_secs_f64() * 1e3);
    let mbit = |rate: Rate| format!("{:.2} Mbit/s", rate.bps() as f64 / 1e6);
    let row = |(name, (trace, flood)): (&str, (Trace, Rate))| {
        let lost = format!("{} of {}", trace.lost(), trace.sent);
        [
            name.into(),
            millis(trace.median_delay()),
            millis(trace.delay(0.99)),
            lost,
            mbit(trace.rate()),
            mbit(flood),
        ]
    };
    let heading = ["", "median delay", "99% delay", "lost", "stream", "flood"];
    say!(
        "{}",
        table::render(heading, [("no QoS", without), ("reserved", with)].map(row)).trim_end()
    );
    Ok(())
}
