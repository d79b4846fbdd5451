//! A sender's part in RSVP: `qos reserve --rsvp`, and what `qos run` and `qos perf` share of it.

use std::time::Duration;

use anyhow::{Result, bail};
use intserv::{Demand, Flow, Flowspec, duration};
use libqos::rsvp::{self, EventKind, Session};
use tokio::time::{Instant, timeout_at};

use crate::{
    args::PlaceArgs,
    exit::{Exit, REFUSED, usage},
};

/// Signals `flow`, and reports what becomes of it, until that fails.
pub async fn hold(flow: Flow, demand: Demand, place: &PlaceArgs) -> Result<()> {
    let session = signal(flow, demand.flowspec, place.interface.as_deref())?;
    let mut event = first_answer(&session, flow, place.timeout).await?;
    loop {
        say!("{}", describe_rsvp(flow, &event));
        event = session.events().next().await;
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
