//! `qos reserve`.

use std::time::Duration;

use anyhow::{Result, bail};
use intserv::{Flow, Flowspec, duration};
use libqos::{
    Event, Grant,
    rsvp::{self, EventKind, Session},
};
use tokio::time::{Instant, timeout_at};

use crate::{
    args::{FlowArgs, PlaceArgs, SpecArgs, WhoArgs, rsvp_flow},
    exit::{Exit, REFUSED, until_stopped, usage},
};

/// Hold a reservation for a sender, a flow or both, until stopped
#[derive(Debug, clap::Args)]
pub struct Args {
    #[command(flatten)]
    who: WhoArgs,
    #[command(flatten)]
    flow: FlowArgs,
    #[command(flatten)]
    spec: SpecArgs,
    #[command(flatten)]
    place: PlaceArgs,
}

const NAME_SOMETHING: &str = "name the flow, as in --proto udp --to 192.0.2.9:5004, or who sends, with --pid, --unit, --cgroup or --netns";

pub fn main(args: &Args) -> Result<()> {
    let flow = args.flow.pattern()?;
    let who = args.who.who()?;
    let subject = match (&who, flow) {
        (Some(who), Some(flow)) => format!("{flow} of {who}"),
        (Some(who), None) => who.to_string(),
        (None, Some(flow)) => flow.to_string(),
        (None, None) => return Err(usage(NAME_SOMETHING)),
    };
    let demand = args.spec.demand(&args.place)?;
    until_stopped(async {
        if let Some(flow) = flow.filter(|_| args.place.rsvp) {
            let flow = rsvp_flow(flow)?;
            let session = signal(flow, demand.flowspec, args.place.interface.as_deref())?;
            say!(
                "{}",
                describe_rsvp(
                    flow,
                    &first_answer(&session, flow, args.place.timeout).await?
                )
            );
            loop {
                say!("{}", describe_rsvp(flow, &session.events().next().await));
            }
        }
        let request = args.place.request(demand, "");
        let request = flow.into_iter().fold(request, libqos::Request::pattern);
        let reservation = who
            .into_iter()
            .fold(request, libqos::Request::who)
            .reserve()?;
        let grant = reservation.grant();
        say!("{} for {subject}", describe_grant(&grant));
        if let Some(what) = grant.uncovered {
            say!("not all is covered: {what}");
        }
        reservation.watch_health();
        loop {
            match reservation.events().next().await {
                Event::Ended(why) => bail!("the reservation has ended: {why}"),
                Event::Health(health) => {
                    if let Some(line) = crate::health::warning(&health) {
                        say!("{line}");
                    }
                }
                event => say!("{}", describe(&event)),
            }
        }
    })
}

pub fn describe_grant(grant: &Grant) -> String {
    let bound = grant
        .delay_bound
        .map(|bound| format!(", delay bound {}", duration::show(bound)));
    let tspec = grant.flowspec.tspec();
    format!(
        "reserved {} on {} (handle {}{}, burst {}, packets of {} to {} B)",
        grant.flowspec,
        grant.interface,
        grant.handle,
        bound.unwrap_or_default(),
        tspec.burst,
        tspec.min_packet,
        tspec.max_packet
    )
}

pub fn describe(event: &Event) -> String {
    match event {
        Event::Changed(Grant {
            waiting: Some(why), ..
        }) => format!("waiting: {why}"),
        Event::Changed(Grant {
            uncovered: Some(what),
            ..
        }) => format!("not all is covered: {what}"),
        Event::Changed(grant) => format!("changed: {}", describe_grant(grant)),
        Event::Resumed(grant) => format!("in force again: {}", describe_grant(grant)),
        Event::Suspended(why) => {
            format!("the reservation is lost for now, and traffic is best effort: {why}")
        }
        Event::Ended(why) => {
            format!("the reservation has ended, and traffic is best effort: {why}")
        }
        other => format!("{other:?}"),
    }
}

pub fn describe_rsvp(flow: Flow, event: &rsvp::Event) -> String {
    match (event.kind, event.flowspec) {
        (EventKind::Reserved, Some(flowspec)) => {
            format!("reserved {flowspec} on every hop for {flow}")
        }
        (EventKind::Unreserved, _) => {
            format!("the reservation for {flow} is lost, until the receiver's request is back")
        }
        (EventKind::Disconnected, _) => format!(
            "the reservation for {flow} is lost for now: {}",
            event.message
        ),
        (EventKind::Refused, _) => format!("refused for {flow}: {}", event.message),
        _ => format!("no reservation for {flow}: {}", event.message),
    }
}

/// Starts to send Path messages for `flow`.
pub fn signal(flow: Flow, flowspec: Flowspec, interface: Option<&str>) -> Result<Session> {
    if flow.to.address.is_none() {
        return Err(usage(
            "--rsvp needs the receiver's address and port in --to",
        ));
    }
    let session = Session::open(flow.protocol, flow.to, interface)?;
    session.sender(flow.from, flowspec)?;
    Ok(session)
}

/// Waits until a sender's reservation is in place.
pub async fn first_answer(
    session: &Session,
    flow: Flow,
    limit: Option<Duration>,
) -> Result<rsvp::Event> {
    let accept = format!(
        "run `qos accept --proto {} --port {}` on the receiver",
        flow.protocol,
        flow.to.port.unwrap_or(0)
    );
    let (start, limit) = (
        Instant::now(),
        limit.unwrap_or(Duration::from_secs(u32::MAX.into())),
    );
    let mut hint = Some(Duration::from_secs(2)).filter(|&hint| hint < limit);
    loop {
        match timeout_at(start + hint.unwrap_or(limit), session.events().next()).await {
            Ok(event) => match event.kind {
                EventKind::Reserved => return Ok(event),
                EventKind::Refused => bail!(Exit(REFUSED, event.message)),
                EventKind::Error | EventKind::Disconnected => bail!(event.message),
                _ => {}
            },
            Err(_) if hint.take().is_some() => tell!("waiting for an answer: {accept}"),
            Err(_) => bail!("no answer in {}: {accept}", duration::show(limit)),
        }
    }
}
