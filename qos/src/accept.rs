//! `qos accept`.

use std::{net::IpAddr, time::Duration};

use anyhow::{Result, bail};
use intserv::{Endpoint, Protocol, Rate, Service, duration};
use libqos::rsvp::{self, Accept, EventKind, Session};

use crate::{
    args::{BucketArgs, service},
    exit::{Exit, REFUSED, until_stopped},
    health::warning,
    reserve::{PREEMPTED, hops},
};

#[derive(Debug, Clone, Copy, clap::ValueEnum)]
enum Style {
    /// Fixed filter: a reservation for each sender
    Ff,
    /// Shared explicit: one for the senders that are known
    Se,
    /// Wildcard filter: one for all senders
    Wf,
}

/// Be a receiver: answer each sender's PATH with a RESV, until stopped
#[derive(Debug, clap::Args)]
pub struct Args {
    /// udp or tcp
    #[arg(long, value_name = "PROTO", required_unless_present = "proxy")]
    proto: Option<Protocol>,
    /// The port that the data comes to
    #[arg(long, value_name = "N", required_unless_present = "proxy")]
    port: Option<u16>,
    /// On a router: answer for the hosts in these prefixes, which need no RSVP; --proto and --port
    /// then default to any
    #[arg(long, value_name = "PREFIX", num_args = 1.., value_parser = prefix, conflicts_with = "address")]
    proxy: Vec<String>,
    /// The address that it comes to, or a multicast group [default: any of this host's]
    #[arg(long, value_name = "ADDR", visible_alias = "group")]
    address: Option<IpAddr>,
    /// Where to join the group [default: as routed]
    #[arg(long, value_name = "IF", requires = "address")]
    interface: Option<String>,
    /// How senders share the reservation
    #[arg(long, default_value = "ff")]
    style: Style,
    /// The service to ask for [default: what the sender offers]
    #[arg(long, value_parser = service())]
    service: Option<Service>,
    /// Ask for this end-to-end delay bound; the reserved rate is worked out from it
    #[arg(long, value_name = "DURATION", value_parser = delay)]
    delay: Option<Duration>,
    /// Ask for this rate [default: what the sender declares]
    #[arg(long, value_name = "RATE", allow_hyphen_values = true)]
    rate: Option<Rate>,
    #[command(flatten)]
    bucket: BucketArgs,
    /// From 0 to 255: when a hop has no room for both, the higher wins [default: the sender's]
    #[arg(long, value_name = "N", allow_hyphen_values = true)]
    priority: Option<u8>,
    /// Exit with status 3 at the first refusal; by default other senders are still served
    #[arg(long)]
    exit_on_refusal: bool,
}

fn delay(text: &str) -> Result<Duration, String> {
    let delay = duration::parse(text).map_err(|error| error.to_string())?;
    if delay.is_zero() {
        Err("it must be above zero".into())
    } else {
        Ok(delay)
    }
}

fn prefix(text: &str) -> Result<String, String> {
    let prefix = rsvpd::parse_prefix(text).map_err(|error| error.to_string())?;
    Ok(prefix.to_string())
}

fn open(args: &Args, how: Accept) -> Result<Session> {
    let destination = Endpoint::new(args.address, args.port.unwrap_or(0));
    if let Some(protocol) = args.proto.filter(|_| args.proxy.is_empty()) {
        let session = Session::open(protocol, destination, args.interface.as_deref())?;
        session.accept(how)?;
        say!("waiting for senders of {protocol} to {destination}");
        return Ok(session);
    }
    let prefixes: Vec<_> = args.proxy.iter().map(String::as_str).collect();
    let session = Session::proxy(&prefixes, args.proto, destination.port)?;
    session.accept(how)?;
    say!(
        "waiting, as a proxy, for senders to {}",
        prefixes.join(", ")
    );
    Ok(session)
}

pub fn main(args: &Args) -> Result<()> {
    let mut how = Accept::default();
    (how.service, how.delay) = (args.service, args.delay);
    how.tspec = args.rate.map(|rate| args.bucket.tspec(rate)).transpose()?;
    how.priority = args.priority.unwrap_or_default();
    how.style = match args.style {
        Style::Ff => rsvp::Style::Fixed,
        Style::Se => rsvp::Style::Shared,
        Style::Wf => rsvp::Style::Wildcard,
    };
    until_stopped(async {
        let session = open(args, how)?;
        // A request that fails is tried at each refresh, and fails in the same words.
        let mut last = String::new();
        session.watch_health();
        loop {
            let event = session.events().next().await;
            if let Some(health) = &event.health {
                let subject = subject(&event, !args.proxy.is_empty());
                warning(health).inspect(|line| say!("{line} (for {subject})"));
                continue;
            }
            if event.kind == EventKind::Refused && args.exit_on_refusal {
                bail!(Exit(REFUSED, event.message));
            }
            let line = describe(&event, !args.proxy.is_empty());
            if line != last {
                say!("{line}");
            }
            last = line;
        }
    })
}

/// The senders that an event is about.
fn subject(event: &rsvp::Event, is_proxy: bool) -> String {
    let senders: Vec<_> = event.senders.iter().map(Endpoint::to_string).collect();
    let senders = if senders.is_empty() {
        "all senders".into()
    } else {
        senders.join(", ")
    };
    // A proxy has many receivers.
    match event.destination.filter(|_| is_proxy) {
        Some(destination) => format!("{senders} to {destination}"),
        None => senders,
    }
}

fn describe(event: &rsvp::Event, is_proxy: bool) -> String {
    let senders = subject(event, is_proxy);
    match (event.kind, event.tspec, event.flowspec) {
        (EventKind::Path, Some(tspec), _) => format!("{senders} offers {}", tspec.rate),
        (EventKind::PathGone, ..) => format!("{senders} has gone"),
        (EventKind::Confirmed, _, Some(flowspec)) => {
            let mut line = format!("reserved {flowspec} for {senders}, confirmed");
            if let Some(bound) = event.delay_bound {
                line += &format!(", delay bound {}", duration::show(bound));
            }
            if let Some(why) = &event.partial {
                line += &format!(" on {}; the path is partial: {why}", hops(event.hops));
            }
            line
        }
        (EventKind::Reduced, _, Some(flowspec)) => {
            format!("reduced to {flowspec} for {senders}: {}", event.message)
        }
        (EventKind::Refused, ..) if event.code == Some(PREEMPTED) => {
            format!("preempted for now, for {senders}: {}", event.message)
        }
        (EventKind::Refused, ..) => format!("refused for {senders}: {}", event.message),
        (EventKind::Disconnected, ..) => format!("{}; waiting for it", event.message),
        _ => format!("no reservation for {senders}: {}", event.message),
    }
}
