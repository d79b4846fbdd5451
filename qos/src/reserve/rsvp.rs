//! A sender's part in RSVP: `qos reserve --rsvp`, and what `qos run` and `qos perf` share of it.

use std::time::Duration;

use anyhow::{Result, bail};
use intserv::{Delay, Demand, Flow, Flowspec, duration};
use libqos::rsvp::{self, Conditions, EventKind, Session};
use tokio::time::{Instant, timeout_at};

use crate::{
    args::PlaceArgs,
    exit::{Exit, REFUSED, usage},
    health::warning,
};

/// The code and the value of ERR_PREEMPT (RFC 2750).
pub const PREEMPTED: (u8, u16) = (2, 5);

/// Signals `flow`, and reports what becomes of it, until that fails.
pub async fn hold(flow: Flow, demand: Demand, place: &PlaceArgs) -> Result<()> {
    let session = signal(flow, demand, &place.into())?;
    let mut event = first_answer(&session, flow, place.timeout).await?;
    // A request that fails is tried at each refresh, and fails in the same words.
    let mut last = String::new();
    session.watch_health();
    loop {
        if let Some(health) = &event.health {
            warning(health).inspect(|line| say!("{line}"));
        } else {
            let line = describe_rsvp(flow, &event);
            if line != last {
                say!("{line}");
            }
            last = line;
        }
        event = session.events().next().await;
    }
}

/// The flags that say how a flow is signalled.
#[derive(Debug, Clone, Default)]
pub struct Signalling {
    interface: Option<String>,
    whole_path: bool,
}

impl From<&PlaceArgs> for Signalling {
    fn from(place: &PlaceArgs) -> Self {
        Self {
            interface: place.interface.clone(),
            whole_path: place.whole_path,
        }
    }
}

/// "1 hop", or "3 hops".
pub fn hops(count: u32) -> String {
    format!("{count} {}", if count == 1 { "hop" } else { "hops" })
}

fn describe_reserved(flow: Flow, flowspec: Flowspec, event: &rsvp::Event) -> String {
    let hops = hops(event.hops);
    let mut line = match (&event.partial, event.proxy) {
        (None, None) => format!("reserved {flowspec} on every hop for {flow}, {hops} in all"),
        (Some(_), None) if event.hops == 0 => format!("reserved nothing so far for {flow}"),
        (Some(_), None) => format!("reserved {flowspec} on {hops} for {flow}"),
        (_, Some(proxy)) => {
            format!("reserved {flowspec} on {hops} for {flow}, ending at the proxy {proxy}")
        }
    };
    if let Some(bound) = event.delay_bound {
        line += &format!(", delay bound {}", duration::show(bound));
    }
    if event.is_reduced {
        line += "; a hop has reduced the rate, until it has room again";
    }
    if let Some(why) = &event.partial {
        line += &format!("; the path is partial: {why}");
    }
    line
}

pub fn describe_rsvp(flow: Flow, event: &rsvp::Event) -> String {
    match (event.kind, event.flowspec) {
        (EventKind::Reserved, Some(flowspec)) => describe_reserved(flow, flowspec, event),
        (EventKind::Refused, _) if event.code == Some(PREEMPTED) => {
            format!("preempted for now, for {flow}: {}", event.message)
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
pub fn signal(flow: Flow, demand: Demand, how: &Signalling) -> Result<Session> {
    if flow.to.address.is_none() {
        return Err(usage(
            "--rsvp needs the receiver's address and port in --to",
        ));
    }
    let session = Session::open(flow.protocol, flow.to, how.interface.as_deref())?;
    let mut conditions = Conditions::default();
    conditions.whole_path = how.whole_path;
    conditions.priority = demand.priority;
    conditions.min_rate = demand.min_rate;
    if let Delay::AtMost(delay) = demand.delay {
        conditions.delay = Some(delay);
    }
    // Each hop fits the sizes to its own link.
    session.sender_with(flow.from, demand.fitted(u32::MAX), conditions)?;
    Ok(session)
}

/// Waits until a sender's reservation is in place.
pub async fn first_answer(
    session: &Session,
    flow: Flow,
    limit: Option<Duration>,
) -> Result<rsvp::Event> {
    let accept = format!(
        "run `qos accept --proto {} --port {}` on the receiver, or `qos accept --proxy PREFIX` on the last router",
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
