//! What a receiver's wish comes to, for the senders that are known.

use std::time::Duration;

use intserv::{Flowspec, Rate, Service, Tspec, duration, rspec_for_delay};
use rsvp_wire::{Conditions, Fault, Style, as_sent};

use crate::{
    Accept, Denial, Wish,
    coverage::{Stretch, check_whole},
    state::Ask,
};

/// A request, and why it is not to be sent, if it is not.
pub struct Proposal {
    pub ask: Ask,
    pub verdict: Result<(), Denial>,
}

fn conditions(stretch: &Stretch) -> Conditions {
    Conditions::find(&stretch.path.terms.opaque)
}

/// The service to ask for, where neither end has named one or a delay.
fn best_service(stretches: &[Stretch]) -> Service {
    let lacks = |stretch: &Stretch, service| stretch.adspec.as_ref()?.lacks(service);
    let is_offered = |service| stretches.iter().all(|one| lacks(one, service).is_some());
    let is_whole = |service| {
        stretches
            .iter()
            .all(|one| lacks(one, service) == Some(false))
    };
    if is_whole(Service::Guaranteed)
        || (is_offered(Service::Guaranteed) && !is_whole(Service::ControlledLoad))
    {
        Service::Guaranteed
    } else {
        Service::ControlledLoad
    }
}

/// The flowspec that suits these senders, and the verdict on it.
fn accept(accept: &Accept, stretches: &[Stretch]) -> Option<(Flowspec, Result<(), Denial>)> {
    let tspecs = stretches.iter().map(|one| one.path.terms.tspec);
    let sent = tspecs.reduce(Tspec::sum)?;
    let mtus = stretches
        .iter()
        .filter_map(|one| Some(one.adspec.as_ref()?.mtu));
    let mtu = mtus.filter(|&mtu| mtu > 0).min().unwrap_or(u32::MAX);
    let tspec = accept.tspec.unwrap_or(sent).clamp_to_link(mtu);
    let senders_delays = stretches.iter().filter_map(|one| conditions(one).delay);
    let Some(delay) = senders_delays.chain(accept.delay).min() else {
        let service = accept.service.unwrap_or_else(|| best_service(stretches));
        return Some((Flowspec::new(service, tspec), Ok(())));
    };
    let outcome = match accept.service {
        Some(Service::ControlledLoad) => Err(Denial::new(
            Fault::UNSUPPORTED,
            "no delay can be promised: the receiver asks for controlled load",
        )),
        _ => for_delay(tspec, delay, stretches),
    };
    let plain = Flowspec::new(Service::Guaranteed, tspec);
    Some((outcome.clone().unwrap_or(plain), outcome.map(drop)))
}

/// RFC 2212: the lowest R, and the slack, that keep each sender's packets within `delay`.
fn for_delay(tspec: Tspec, delay: Duration, stretches: &[Stretch]) -> Result<Flowspec, Denial> {
    let unbounded = |why| {
        Denial::new(
            Fault::UNSUPPORTED,
            format!("no delay can be promised: {why}"),
        )
    };
    let needs_bound = Conditions {
        delay: Some(delay),
        ..Conditions::default()
    };
    let mut merged = None;
    for stretch in stretches {
        check_whole(stretch.gap, needs_bound)?;
        let adspec = (stretch.bounding_adspec())
            .ok_or_else(|| unbounded("the sender or a hop does not offer guaranteed service"))?;
        let latency = (adspec.known_latency())
            .ok_or_else(|| unbounded("a hop says that its latency is unknown"))?;
        let bandwidth = adspec.known_bandwidth();
        let queueing = delay.saturating_sub(latency);
        let terms = adspec.terms.total();
        let rspec = rspec_for_delay(&tspec, terms, queueing, bandwidth.unwrap_or(Rate::MAX));
        let rspec = rspec.map_err(|unreachable| {
            let asked = duration::show(delay);
            let lowest = duration::show(unreachable.lowest.saturating_add(latency));
            let rate = bandwidth.map_or("at any rate".into(), |all| {
                format!("with all {all} of the path")
            });
            let detail = format!(
                "asked for a delay of {asked}, and the lowest possible is {lowest}, {rate}"
            );
            Denial::new(Fault::DELAY, detail)
        })?;
        let flowspec = Flowspec::Guaranteed(tspec, rspec);
        merged = merged.map_or(Some(flowspec), |merged| flowspec.merge(merged));
    }
    merged.ok_or_else(|| Fault::NO_SENDER.into())
}

/// The one request that `wish` comes to for these senders together.
pub fn propose(wish: &Wish, stretches: &[Stretch]) -> Option<Proposal> {
    let style = wish.style();
    let mut senders: Vec<_> = stretches.iter().map(|one| one.path.sender).collect();
    let (flowspec, verdict) = match wish {
        Wish::Accept(_, how) => accept(how, stretches)?,
        Wish::Exactly(_, descriptors, _) => {
            let is_wildcard = style == Style::Wildcard && !senders.is_empty();
            let descriptor = descriptors.iter().find(|one| {
                is_wildcard || senders.iter().any(|sender| one.senders.contains(sender))
            })?;
            senders.retain(|sender| descriptor.senders.contains(sender));
            (descriptor.flowspec?, Ok(()))
        }
    };
    // No hop is to set bandwidth aside for a sender that will refuse it. In a shared style that is
    // left to the sender, for the sake of the others.
    let verdict = match stretches {
        [only] => verdict.and_then(|()| check_whole(only.gap, conditions(only))),
        _ => verdict,
    };
    senders.retain(|_| style != Style::Wildcard);
    senders.sort_unstable();
    let ask = Ask {
        style,
        flowspec: as_sent(flowspec),
        senders: senders.into(),
        rare: None,
    };
    Some(Proposal { ask, verdict })
}
