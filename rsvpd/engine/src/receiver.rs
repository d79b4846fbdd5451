//! Turning the wishes of local receivers and proxies into reservation state.

use intserv::{Service, Tspec};
use rsvp_wire::{Descriptor, Fault, Proxy, Report, Style, declines_proxy};

use crate::{
    ClientId, Coverage, Denial, ETHERNET_FRAMING, Event, Host, Node, Usage,
    accept::{Proposal, propose},
    coverage::Stretch,
    health::less_unmatched,
    priority,
    state::{Ask, Grant, LOCAL, Lease, Origin, RareAsk, Resv, State, push_exact},
    usage::charged_rate,
};

/// A request that a client should have.
struct Plan {
    client: ClientId,
    /// [`LOCAL`], or for a proxy the interface toward the receiver.
    interface: u32,
    ask: Ask,
    verdict: Result<(), Denial>,
    report: Option<Report>,
}

impl Plan {
    fn is(&self, resv: &Resv) -> bool {
        resv.origin == Origin::Client(self.client)
            && resv.interface == self.interface
            && resv.ask.style == self.ask.style
            && resv.ask.distinct() == self.ask.distinct()
    }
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
        let mut plans = self.plan_for_receivers(state);
        plans.extend(self.plan_for_proxy(state));
        if plans.iter().any(|plan| plan.interface != LOCAL) {
            self.lookout.add(state.session);
        }
        // A sender hears of a declined request only if no other stands, so those come last.
        plans.sort_by_key(|plan| plan.verdict.is_err());
        for resv in &state.resvs {
            if let Origin::Client(id) = resv.origin {
                self.quotas.forget_asks(id, state.session);
            }
        }
        state
            .resvs
            .retain(|resv| resv.origin.hop().is_some() || plans.iter().any(|plan| plan.is(resv)));
        for mut plan in plans {
            let place = state.resvs.iter().position(|resv| plan.is(resv));
            let at = place.unwrap_or_else(|| {
                let origin = Origin::Client(plan.client);
                let new = Resv::new(origin, plan.interface, plan.ask.clone(), Lease::FOREVER);
                push_exact(&mut state.resvs, new).is_declined = true;
                state.resvs.len() - 1
            });
            if plan.verdict.is_ok() {
                plan.verdict = match plan.interface {
                    LOCAL => self.permit_ask(state, plan.client, &plan.ask),
                    _ => self.permit_proxied(state, at, &plan.ask),
                };
            }
            self.carry_out(state, at, plan);
        }
    }

    fn plan_for_receivers(&self, state: &State) -> Vec<Plan> {
        let mut plans = Vec::new();
        for id in self.receivers(state.session) {
            let paths = state
                .paths
                .iter()
                .filter(|one| one.outgoing.contains(&LOCAL));
            let stretches: Vec<_> = paths.map(|one| self.final_stretch(one, LOCAL)).collect();
            let together = match self.clients.wish(id).map(|wish| wish.style()) {
                Some(Style::Fixed) => 1,
                _ => stretches.len().max(1),
            };
            let sets = stretches.chunks(together);
            plans.extend(sets.filter_map(|set| self.plan(id, LOCAL, set)));
        }
        plans
    }

    fn plan_for_proxy(&self, state: &State) -> Vec<Plan> {
        // RFC 5946, section 4.1: a Resv from further on shows that no proxy is needed.
        let is_answered = || state.resvs.iter().any(|resv| resv.origin.hop().is_some());
        let Some(id) = self.proxy_for(state.session).filter(|_| !is_answered()) else {
            return Vec::new();
        };
        let paths = state.paths.iter();
        let willing =
            paths.filter(|path| !declines_proxy(&path.terms.opaque) && !path.is_declined());
        let plans = willing.filter_map(|path| {
            let index = *path.outgoing.first().filter(|&&index| index != LOCAL)?;
            let mut plan = self.plan(id, index, &[self.final_stretch(path, index)])?;
            let own = self.host.address(index, state.session.address)?;
            let rare = plan.ask.rare.get_or_insert_default();
            rare.opaque.push(Proxy(own).into());
            Some(plan)
        });
        plans.collect()
    }

    fn plan(&self, client: ClientId, interface: u32, stretches: &[Stretch]) -> Option<Plan> {
        let Proposal { mut ask, verdict } = propose(self.clients.wish(client)?, stretches)?;
        let selected = stretches.iter().filter(|one| ask.selects(one.path.sender));
        let reports = selected
            .clone()
            .map(|one| less_unmatched(one.report(&ask.flowspec), one.path));
        let report = reports.reduce(Report::merge);
        // Other routers look for the priority in the Resv, so the sender's is repeated there.
        let offered = selected.map(|one| priority::signalled(&one.path.terms.opaque));
        let own = self.clients.priority(client).into();
        let element = priority::signal(offered.min().unwrap_or(0).max(own));
        let rare = RareAsk {
            opaque: element.into_iter().collect(),
            ..RareAsk::default()
        };
        ask.rare = rare.boxed();
        Some(Plan {
            client,
            interface,
            ask,
            verdict,
            report,
        })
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

    /// Holds a proxy's request at `at` to the limits of the neighbour that its Path came from.
    fn permit_proxied(&mut self, state: &mut State, at: usize, ask: &Ask) -> Result<(), Denial> {
        let resv = &state.resvs[at];
        let usage = Usage::on(&self.host, resv.interface, &ask.flowspec);
        let path = ask.distinct().and_then(|sender| state.path(sender));
        if let Some(previous) = path.and_then(|path| path.terms.origin.hop()) {
            let (limits, more) = (&self.settings.limits, usage.minus(resv.charged));
            self.neighbors
                .permit(limits, state, previous.address, 0, more)?;
        }
        state.resvs[at].charged = usage;
        Ok(())
    }

    fn carry_out(&mut self, state: &mut State, at: usize, plan: Plan) {
        let (session, resv) = (state.session, &mut state.resvs[at]);
        let Err(denial) = plan.verdict else {
            let is_new = std::mem::take(&mut resv.is_declined) || resv.ask != plan.ask;
            resv.change(plan.ask);
            resv.untried |= is_new;
            // A path that has changed is confirmed anew, which is how its receiver is told.
            if is_new || resv.report != plan.report {
                resv.report = plan.report;
                resv.unconfirmed = self.clients.wants_confirmation(plan.client);
                resv.confirm = resv.unconfirmed.then(|| session.address.into());
            }
            return;
        };
        resv.ask = plan.ask;
        resv.grant = Grant::Nothing;
        resv.charged = Usage::ZERO;
        resv.is_declined = true;
        let is_retry = std::mem::take(&mut resv.untried);
        let error = self.error_for(session, &state.resvs[at], denial);
        if is_retry || state.resvs[at].problem.as_deref() != Some(&error) {
            self.refuse_client(state, at, error);
        }
    }

    /// Tells the local receivers whose requests these descriptors satisfy.
    pub(crate) fn confirm_receivers(&mut self, state: &mut State, descriptors: &[Descriptor]) {
        let waits = |resv: &&mut Resv| {
            resv.unconfirmed && resv.grant == Grant::AsAsked && resv.problem.is_none()
        };
        for resv in state.resvs.iter_mut().filter(waits) {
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
            let proxy = Proxy::find(resv.ask.opaque()).map(|proxy| proxy.0);
            let event = Event::Confirmed {
                session: state.session,
                senders: senders.to_vec(),
                style,
                flowspec,
                coverage: Coverage::new(resv.report.unwrap_or_default(), proxy),
            };
            self.host.notify(id, event);
            resv.unconfirmed = false;
        }
    }
}
