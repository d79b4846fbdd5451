//! Turning the wishes of local receivers into requests.

use std::time::Duration;

use intserv::{Flowspec, Rate, Service, Tspec, delay_bound, duration, rspec_for_delay};
use rsvp_wire::{Adspec, Descriptor, ErrorSpec, Fault, Style, as_sent};

use crate::{
    Accept, ClientId, Denial, ETHERNET_FRAMING, Event, Host, Node, Wish,
    state::{Ask, Grant, LOCAL, Lease, Origin, Path, Resv, State, push_exact},
    usage::charged_rate,
};

/// The time on the wire, as far as the hops have said.
fn latency(adspec: &Adspec) -> Duration {
    Duration::from_micros(if adspec.latency == u32::MAX {
        0
    } else {
        adspec.latency.into()
    })
}

/// The ADSPEC, if it can back a delay bound.
fn bounded(path: &Path) -> Option<&Adspec> {
    let adspec = path.terms.adspec.as_ref()?;
    (adspec.lacks(Service::Guaranteed) == Some(false) && !adspec.broken).then_some(adspec)
}

/// The flowspec that suits `paths`, and why it is not to be sent, if it is not.
fn accept(accept: &Accept, paths: &[&Path]) -> Option<(Flowspec, Result<(), Denial>)> {
    let adspecs = || paths.iter().filter_map(|path| path.terms.adspec.as_ref());
    let sent = paths
        .iter()
        .map(|path| path.terms.tspec)
        .reduce(Tspec::sum)?;
    let mtu = adspecs()
        .map(|adspec| adspec.mtu)
        .filter(|&mtu| mtu > 0)
        .min();
    let tspec = accept
        .tspec
        .unwrap_or(sent)
        .clamp_to_link(mtu.unwrap_or(u32::MAX));
    let all = |service, test: fn(Option<bool>) -> bool| {
        paths.iter().all(|path| {
            test(
                path.terms
                    .adspec
                    .as_ref()
                    .and_then(|adspec| adspec.lacks(service)),
            )
        })
    };
    let whole = |service| all(service, |lacks| lacks == Some(false));
    let guaranteed = accept.delay.is_some()
        || whole(Service::Guaranteed)
        || (all(Service::Guaranteed, |lacks| lacks.is_some()) && !whole(Service::ControlledLoad));
    let service = if guaranteed {
        Service::Guaranteed
    } else {
        Service::ControlledLoad
    };
    let plain = Flowspec::new(accept.service.unwrap_or(service), tspec);
    Some(
        match accept.delay.map(|delay| for_delay(tspec, delay, paths)) {
            None => (plain, Ok(())),
            Some(Ok(flowspec)) => (flowspec, Ok(())),
            Some(Err(denial)) => (plain, Err(denial)),
        },
    )
}

/// RFC 2212: the lowest R, and the slack, that keep each sender's packets within `delay`.
fn for_delay(tspec: Tspec, delay: Duration, paths: &[&Path]) -> Result<Flowspec, Denial> {
    let mut merged = None;
    for path in paths {
        let adspec = bounded(path).ok_or_else(|| {
            Denial::new(
                Fault::UNSUPPORTED,
                "no delay can be promised: the sender or a hop does not offer guaranteed service",
            )
        })?;
        let fastest = Some(adspec.bandwidth)
            .filter(|&rate| rate > Rate::ZERO)
            .unwrap_or(Rate::MAX);
        let queueing = delay.saturating_sub(latency(adspec));
        let rspec = rspec_for_delay(&tspec, adspec.terms.total(), queueing, fastest).map_err(|unreachable| {
            let [asked, lowest] = [delay, unreachable.lowest.saturating_add(latency(adspec))].map(duration::show);
            Denial::new(Fault::DELAY, format!("asked for a delay of {asked}, and the lowest possible is {lowest}, with all {fastest} of the path"))
        })?;
        let flowspec = Flowspec::Guaranteed(tspec, rspec);
        merged = merged.map_or(Some(flowspec), |merged| flowspec.merge(merged));
    }
    merged.ok_or_else(|| Fault::NO_SENDER.into())
}

/// The requests that `wish` comes to, for the senders that are known.
fn asks(wish: &Wish, paths: &[&Path]) -> Vec<(Ask, Result<(), Denial>)> {
    let (Wish::Exactly(style, ..) | Wish::Accept(style, _)) = *wish;
    let sets: Vec<&[&Path]> = if style == Style::Fixed {
        paths.chunks(1).collect()
    } else {
        vec![paths]
    };
    let ask = |set: &[&Path]| {
        let known = set.iter().map(|path| path.sender);
        let (flowspec, verdict, mut senders): (_, _, Vec<_>) = match wish {
            Wish::Accept(_, how) => {
                accept(how, set).map(|(f, verdict)| (f, verdict, known.collect()))?
            }
            Wish::Exactly(_, descriptors, _) => descriptors.iter().find_map(|one| {
                let named: Vec<_> = known
                    .clone()
                    .filter(|s| style == Style::Wildcard || one.senders.contains(s))
                    .collect();
                Some((one.flowspec?, Ok(()), named)).filter(|found| !found.2.is_empty())
            })?,
        };
        senders.retain(|_| style != Style::Wildcard);
        senders.sort_unstable();
        Some((
            Ask {
                style,
                flowspec: as_sent(flowspec),
                senders: senders.into(),
                rare: None,
            },
            verdict,
        ))
    };
    sets.into_iter().filter_map(ask).collect()
}

/// Whether `ask` would hold a multicast sender below its Tspec. Guaranteed traffic is shaped to its
/// reservation, and the other members get the same packets.
fn throttles_group(state: &State, ask: &Ask) -> bool {
    let is_shaped = ask.flowspec.service() == Service::Guaranteed;
    if !(is_shaped && state.session.address.is_multicast()) {
        return false;
    }
    let paths = state
        .paths
        .iter()
        .filter(|path| path.outgoing.contains(&LOCAL));
    let selected = paths.filter(|path| ask.selects(path.sender));
    let sent = selected.map(|path| path.terms.tspec).reduce(Tspec::sum);
    let asked = ask.flowspec.envelope();
    sent.is_some_and(|sent| {
        let is_peak_low = asked
            .peak
            .is_some_and(|peak| sent.peak.is_none_or(|sent| peak < sent));
        asked.rate < sent.rate || asked.burst < sent.burst || is_peak_low
    })
}

impl<H: Host> Node<H> {
    pub(crate) fn apply_wishes(&mut self, state: &mut State) {
        let mut wanted = Vec::new();
        for id in self.receivers(state.session) {
            let paths: Vec<_> = state
                .paths
                .iter()
                .filter(|path| path.outgoing.contains(&LOCAL))
                .collect();
            let asks = self.clients.table[&id]
                .wish
                .iter()
                .flat_map(|wish| asks(wish, &paths));
            wanted.extend(asks.map(|(ask, verdict)| (id, ask, verdict)));
        }
        let is = |resv: &Resv, id, ask: &Ask| {
            resv.origin == Origin::Client(id)
                && resv.ask.style == ask.style
                && resv.ask.distinct() == ask.distinct()
        };
        for resv in &state.resvs {
            if let Origin::Client(id) = resv.origin {
                self.quotas.forget_asks(id, state.session);
            }
        }
        state.resvs.retain(|resv| {
            resv.interface != LOCAL || wanted.iter().any(|(id, ask, _)| is(resv, *id, ask))
        });
        for (id, ask, verdict) in wanted {
            let verdict = verdict.and_then(|()| self.permit_ask(state, id, &ask));
            let at = state
                .resvs
                .iter()
                .position(|resv| is(resv, id, &ask))
                .unwrap_or_else(|| {
                    push_exact(
                        &mut state.resvs,
                        Resv::new(Origin::Client(id), LOCAL, ask.clone(), Lease::FOREVER),
                    );
                    state.resvs.len() - 1
                });
            self.settle_wish(state, at, id, ask, verdict);
        }
    }

    /// Checks a local receiver's request, and charges for it.
    fn permit_ask(&mut self, state: &State, id: ClientId, ask: &Ask) -> Result<(), Denial> {
        if let Some(style) = state.style().filter(|&style| style != ask.style) {
            let conflict = Fault {
                value: style as u16,
                ..Fault::STYLE_CONFLICT
            };
            return Err(conflict.into());
        }
        if self.quotas.get(id).is_some() && throttles_group(state, ask) {
            return Err(Denial::new(
                Fault::POLICY,
                "guaranteed service below what the senders declare would slow the whole group: \
                 ask for their Tspec, or for controlled load",
            ));
        }
        // The links that will carry it are other nodes', whose framing we do not know.
        let rate = charged_rate(&ask.flowspec, ETHERNET_FRAMING);
        Ok(self.quotas.ask(id, state.session, rate)?)
    }

    fn settle_wish(
        &mut self,
        state: &mut State,
        at: usize,
        id: ClientId,
        ask: Ask,
        verdict: Result<(), Denial>,
    ) {
        let (session, resv) = (state.session, &mut state.resvs[at]);
        let changed = resv.ask != ask || resv.grant == Grant::Nothing;
        resv.ask = ask;
        match verdict {
            Ok(()) if changed => {
                (resv.grant, resv.problem) = (Grant::AsAsked, None);
                resv.unconfirmed = self.clients.wants_confirmation(id);
                resv.confirm = resv.unconfirmed.then(|| session.address.into());
            }
            Ok(()) => {}
            Err(denial) => {
                let error = ErrorSpec {
                    detail: denial.detail,
                    ..ErrorSpec::new(session.address, denial.fault)
                };
                resv.grant = Grant::Nothing;
                if resv
                    .problem
                    .replace(error.clone().into())
                    .is_none_or(|old| *old != error)
                {
                    state.last_error = Some(error.clone().into());
                    let (senders, flowspec) = (resv.ask.senders.to_vec(), resv.ask.flowspec);
                    self.host.notify(
                        id,
                        Event::ResvError {
                            session,
                            senders,
                            flowspec,
                            error,
                            guilty: true,
                        },
                    );
                }
            }
        }
    }

    /// Tells the local receivers whose requests these descriptors satisfy.
    pub(crate) fn confirm_receivers(&mut self, state: &mut State, descriptors: &[Descriptor]) {
        for resv in state
            .resvs
            .iter_mut()
            .filter(|resv| resv.unconfirmed && resv.grant == Grant::AsAsked)
        {
            let Ask {
                style,
                flowspec,
                ref senders,
                ..
            } = resv.ask;
            let satisfies = |one: &Descriptor| {
                one.flowspec
                    .is_some_and(|confirmed| confirmed.rate() >= flowspec.rate())
                    && (style == Style::Wildcard
                        || one.senders.iter().any(|sender| senders.contains(sender)))
            };
            let (Origin::Client(id), true) = (resv.origin, descriptors.iter().any(satisfies))
            else {
                continue;
            };
            let bound = |path: &Path| {
                let adspec = bounded(path).filter(|_| flowspec.service() == Service::Guaranteed)?;
                let queueing =
                    delay_bound(&flowspec.tspec(), flowspec.rate(), adspec.terms.total());
                Some(queueing.saturating_add(latency(adspec)))
            };
            let bounds: Option<Vec<_>> = state
                .paths
                .iter()
                .filter(|path| resv.covers(path))
                .map(bound)
                .collect();
            let (session, delay) = (
                state.session,
                bounds.and_then(|bounds| bounds.into_iter().max()),
            );
            self.host.notify(
                id,
                Event::Confirmed {
                    session,
                    senders: senders.to_vec(),
                    style,
                    flowspec,
                    delay,
                },
            );
            resv.unconfirmed = false;
        }
    }
}
