//! Where each Path goes next, and what its ADSPEC then says (RFC 2210, 2212 and 2215).

use std::net::IpAddr;

use intserv::{Rate, Service};
use rsvp_wire::{Ack, Adspec, Body, GuaranteedTerms, Message, Sender};

use crate::{
    Event, Host, Interface, Node, Route, TrafficControl,
    advertise::Wanted,
    coverage::hindrance,
    state::{LOCAL, Origin, Path, Resv, State, Topic},
    transmit::Envelope,
};

/// The ADSPEC of `path`, with the hop by `interface` added. We know no link's propagation delay,
/// so the latency stays as it is.
pub fn compose(path: &Path, interface: &Interface) -> Option<Adspec> {
    let mut adspec = path.terms.adspec.clone()?;
    adspec.mtu = adspec.mtu.min(interface.mtu);
    let control = interface.control.as_ref();
    let Some(control) = control.filter(|_| hindrance(path, interface).is_none()) else {
        adspec.broken = true;
        adspec.bandwidth = adspec.known_bandwidth().unwrap_or(Rate::ZERO);
        return Some(adspec);
    };
    adspec.hops = adspec.hops.saturating_add(1);
    add_queue(&mut adspec, control);
    for service in [Service::Guaranteed, Service::ControlledLoad] {
        if let Some(broken) = &mut adspec.services[service as usize] {
            *broken |= !control.services.contains(&service);
        }
    }
    Some(adspec)
}

/// Adds what one scheduler does to the path's bandwidth and delay.
pub fn add_queue(adspec: &mut Adspec, control: &TrafficControl) {
    // RFC 2215, section 3.3: unknown is zero, and so it stays unknown.
    adspec.bandwidth = adspec.bandwidth.min(control.bandwidth);
    if adspec.lacks(Service::Guaranteed).is_some() {
        let c = u32::try_from(control.terms.c.get()).unwrap_or(u32::MAX);
        let d = u32::try_from(control.terms.d.as_nanos().div_ceil(1000)).unwrap_or(u32::MAX);
        let [c_tot, d_tot, ..] = adspec.terms.0;
        // Each of our hops shapes guaranteed traffic, so the sums since reshaping start here.
        adspec.terms = GuaranteedTerms([c_tot.saturating_add(c), d_tot.saturating_add(d), c, d]);
    }
}

/// Takes the Path that goes on for the state at `at`. The reports from further on have counted the hops
/// of the one before, so until new ones come they are off by as many as that count has changed.
fn recount_hops(state: &mut State, at: usize, onward: &Body) {
    let Body::Path {
        adspec: Some(adspec),
        ..
    } = onward
    else {
        return;
    };
    let hops = adspec.hops.try_into().unwrap_or(u8::MAX);
    let before = std::mem::replace(&mut state.paths[at].hops_sent, hops);
    if before == hops {
        return;
    }
    // A report for several senders has the count of the shortest path, which may be another's.
    let is_for_it_alone = |resv: &Resv| {
        let mut covered = state.paths.iter().filter(|path| resv.covers(path));
        resv.covers(&state.paths[at]) && covered.nth(1).is_none()
    };
    let further = (state.resvs.iter_mut()).filter(|resv| resv.origin.hop().is_some());
    for resv in further.filter(|resv| is_for_it_alone(resv)) {
        if let Some(report) = &mut resv.report {
            report.hops = report.hops.saturating_sub(before).saturating_add(hops);
        }
    }
}

impl<H: Host> Node<H> {
    /// Asks for the route of each sender, and returns the Path messages to send.
    pub(crate) fn route_paths(&mut self, state: &mut State) -> Vec<Wanted> {
        let session = state.session;
        let is_proxied = self.proxy_for(session).is_some();
        let mut wanted = Vec::new();
        let mut at = 0;
        while at < state.paths.len() {
            let mut route = self.route_of(state, &state.paths[at]);
            if !is_proxied
                && !session.address.is_multicast()
                && self.leaves_rsvp(&route)
                && self.step_aside(state, at)
            {
                continue;
            }
            let path = &mut state.paths[at];
            route.outgoing.retain(|out| {
                let link = match is_proxied {
                    true => self.host.link(out.0),
                    false => self.host.interface(out.0),
                };
                path.terms.ttl > 0 && link.is_some()
            });
            let outgoing = route.outgoing.iter().map(|out| out.0);
            path.outgoing = outgoing.chain(route.local.then_some(LOCAL)).collect();
            path.is_route_uncertain = route.is_uncertain;
            path.is_last_hop = !session.address.is_multicast()
                && route.outgoing.iter().all(|out| out.1 == session.address);
            let path = &state.paths[at];
            let ways = route.outgoing.into_iter();
            let before = wanted.len();
            wanted.extend(ways.filter_map(|(index, via)| self.path_for(state, path, index, via)));
            if let [only] = &wanted[before..] {
                recount_hops(state, at, &only.message.body);
            }
            at += 1;
        }
        wanted
    }

    fn route_of(&mut self, state: &State, path: &Path) -> Route {
        let (session, terms) = (state.session, &path.terms);
        let sender = Sender {
            address: path.source(),
            ..path.sender
        };
        let incoming = Some(terms.incoming).filter(|&index| index != LOCAL);
        let mut route = self.host.route_flow(session, sender, incoming);
        match terms.origin {
            _ if !session.address.is_multicast() => {}
            Origin::Client(client) => {
                if let Some(index) = self.clients.interface(client) {
                    route.outgoing = vec![(index, session.address)];
                }
            }
            // RFC 2205, section 3.9: what comes the wrong way is for local receivers only.
            Origin::Neighbor(_) => {
                route.local = true;
                let is_right_way = route.incoming == incoming;
                route
                    .outgoing
                    .retain(|out| is_right_way && out.0 != terms.incoming);
            }
        }
        // No data comes by a link that is down, and no PathTear either. Refreshes from here would
        // draw the reservation away from the route that has taken over.
        if incoming.is_some_and(|index| self.host.link(index).is_none()) {
            route.outgoing.clear();
        }
        route
    }

    /// Drops the path state at `at`, if it is a neighbour's, since its Paths now only pass through.
    fn step_aside(&mut self, state: &mut State, at: usize) -> bool {
        let Some(previous) = state.paths[at].terms.origin.hop() else {
            return false;
        };
        let path = state.paths.remove(at);
        let session = state.session;
        let sender = path.sender;
        self.tell_receivers(session, &path, || Event::PathGone { session, sender });
        // This brings the whole Path at once, to find the next node that does speak RSVP.
        if let Some(id) = path.lease.id {
            let incoming = path.terms.incoming;
            self.outbox
                .answer(incoming, previous.address, Ack::Unknown(id));
        }
        true
    }

    pub(crate) fn path_for(
        &self,
        state: &State,
        path: &Path,
        index: u32,
        via: IpAddr,
    ) -> Option<Wanted> {
        let (session, sender) = (state.session, path.sender);
        let interface = self.host.interface(index)?;
        let body = Body::Path {
            session,
            hop: self.own_hop(index, via)?,
            refresh: self.settings.refresh,
            sender,
            tspec: path.terms.tspec,
            adspec: compose(path, &interface),
        };
        let mut envelope = Envelope::along(session, sender, index, via);
        envelope.source = Some(path.source());
        let answer =
            (state.resvs.iter()).find(|resv| resv.interface == index && resv.ask.selects(sender));
        // The next RSVP node may lie beyond the gateway, or go by another address.
        if let Some(next) = answer.and_then(|resv| resv.origin.hop())
            && !session.address.is_multicast()
            && !self.neighbors.table.contains_key(&via)
        {
            envelope.neighbor = next.address;
        }
        let is_current = |resv: &Resv| {
            let liveness = resv.origin.hop().and_then(|hop| self.liveness(hop.address));
            liveness.is_some_and(|one| !one.has_restarted_since(&resv.lease))
        };
        Some(Wanted {
            topic: Topic::Path { sender, via },
            unanswered: !answer.is_some_and(is_current) && !self.can_number(&envelope),
            envelope,
            message: Message {
                ttl: path.terms.ttl,
                opaque: path.terms.opaque.to_vec(),
                ..body.into()
            },
            confirms: Vec::new(),
            awaited_by: None,
        })
    }
}
