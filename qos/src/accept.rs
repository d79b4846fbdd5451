//! `qos accept`.

use std::{net::IpAddr, time::Duration};

use anyhow::{Result, bail};
use intserv::{Endpoint, Protocol, Rate, Service, duration};
use libqos::rsvp::{self, Accept, EventKind, Session};

use crate::{
    args::{BucketArgs, service},
    exit::{Exit, REFUSED, until_stopped},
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
    #[arg(long, value_name = "PROTO")]
    proto: Protocol,
    /// The port that the data comes to
    #[arg(long, value_name = "N")]
    port: u16,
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

pub fn main(args: &Args) -> Result<()> {
    let mut how = Accept::default();
    (how.service, how.delay) = (args.service, args.delay);
    how.tspec = args.rate.map(|rate| args.bucket.tspec(rate)).transpose()?;
    how.style = match args.style {
        Style::Ff => rsvp::Style::Fixed,
        Style::Se => rsvp::Style::Shared,
        Style::Wf => rsvp::Style::Wildcard,
    };
    until_stopped(async {
        let destination = Endpoint::new(args.address, args.port);
        let session = Session::open(args.proto, destination, args.interface.as_deref())?;
        session.accept(how)?;
        say!("waiting for senders of {} to {destination}", args.proto);
        // A request that fails is tried at each refresh, and fails in the same words.
        let mut last = String::new();
        loop {
            let event = session.events().next().await;
            if event.kind == EventKind::Refused && args.exit_on_refusal {
                bail!(Exit(REFUSED, event.message));
            }
            let line = describe(&event);
            if line != last {
                say!("{line}");
            }
            last = line;
        }
    })
}

fn describe(event: &rsvp::Event) -> String {
    let senders: Vec<_> = event.senders.iter().map(Endpoint::to_string).collect();
    let senders = if senders.is_empty() {
        "all senders".into()
    } else {
        senders.join(", ")
    };
    match (event.kind, event.tspec, event.flowspec) {
        (EventKind::Path, Some(tspec), _) => format!("{senders} offers {}", tspec.rate),
        (EventKind::PathGone, ..) => format!("{senders} has gone"),
        (EventKind::Confirmed, _, Some(flowspec)) => {
            let bound = event
                .delay_bound
                .map(|bound| format!(", delay bound {}", duration::show(bound)));
            format!(
                "reserved {flowspec} for {senders}, confirmed{}",
                bound.unwrap_or_default()
            )
        }
        (EventKind::Refused, ..) => format!("refused for {senders}: {}", event.message),
        (EventKind::Disconnected, ..) => format!("{}; waiting for it", event.message),
        _ => format!("no reservation for {senders}: {}", event.message),
    }
}
