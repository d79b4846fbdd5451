//! Where each Path goes next, and what its ADSPEC then says (RFC 2210, 2212 and 2215).

use intserv::Service;
use rsvp_wire::{Adspec, Body, GuaranteedTerms, Message};

use crate::{
    Host, Interface, Node,
    advertise::Wanted,
    state::{LOCAL, Origin, State, Topic},
    transmit::Envelope,
};

/// Adds one hop. We know no link's propagation delay, so the latency stays as it is.
fn compose(mut adspec: Adspec, interface: &Interface) -> Adspec {
    adspec.mtu = adspec.mtu.min(interface.mtu);
    let Some(control) = &interface.control else {
        adspec.broken = true;
        return adspec;
    };
    adspec.hops = adspec.hops.saturating_add(1);
    adspec.limit_bandwidth(control.bandwidth);
    for service in [Service::Guaranteed, Service::ControlledLoad] {
        if let Some(broken) = &mut adspec.services[service as usize] {
            *broken |= !control.services.contains(&service);
        }
    }
    if adspec.lacks(Service::Guaranteed).is_some() {
        let c = u32::try_from(control.terms.c.get()).unwrap_or(u32::MAX);
        let d = u32::try_from(control.terms.d.as_nanos().div_ceil(1000)).unwrap_or(u32::MAX);
        let [c_tot, d_tot, ..] = adspec.terms.0;
        // Each of our hops shapes guaranteed traffic, so the sums since reshaping start here.
        adspec.terms = GuaranteedTerms([c_tot.saturating_add(c), d_tot.saturating_add(d), c, d]);
    }
    adspec
}

impl<H: Host> Node<H> {
    /// Asks for the route of each sender, and returns the Path messages to send.
    pub(crate) fn route_paths(&mut self, state: &mut State) -> Vec<Wanted> {
        let (session, mut wanted) = (state.session, Vec::new());
        let multicast = session.address.is_multicast();
        for path in &mut state.paths {
            let (sender, terms) = (path.sender, &path.terms);
            let mut route = self.host.route(sender.address, session.address);
            match terms.origin {
                Origin::Client(client) if multicast => {
                    let chosen = self
                        .clients
                        .interface(client)
                        .map(|index| vec![(index, session.address)]);
                    route.outgoing = chosen.unwrap_or(route.outgoing);
                }
                // RFC 2205, section 3.9: what comes the wrong way is for local receivers only.
                Origin::Neighbor(_) if multicast => {
                    route.local = true;
                    route.outgoing.retain(|out| {
                        route.incoming == Some(terms.incoming) && out.0 != terms.incoming
                    });
                }
                _ => {}
            }
            route
                .outgoing
                .retain(|out| terms.ttl > 0 && self.host.interface(out.0).is_some());
            let outgoing = route
                .outgoing
                .iter()
                .map(|out| out.0)
                .chain(route.local.then_some(LOCAL));
            if !outgoing.clone().eq(path.outgoing.iter().copied()) {
                path.outgoing = outgoing.collect();
            }
            for (index, via) in route.outgoing {
                let (Some(interface), Some(hop)) =
                    (self.host.interface(index), self.own_hop(index, via))
                else {
                    continue;
                };
                let adspec = terms
                    .adspec
                    .clone()
                    .map(|adspec| compose(adspec, &interface));
                let body = Body::Path {
                    session,
                    hop,
                    refresh: self.settings.refresh,
                    sender,
                    tspec: terms.tspec,
                    adspec,
                };
                let mut answers = state
                    .resvs
                    .iter()
                    .filter(|r| r.interface == index && r.ask.selects(sender));
                let answer = answers.next().and_then(|resv| resv.origin.hop());
                let mut envelope = Envelope::along(session, sender, index, via);
                // The next RSVP node may lie beyond the gateway, or go by another address.
                if let Some(next) =
                    answer.filter(|_| !multicast && !self.neighbors.table.contains_key(&via))
                {
                    envelope.neighbor = next.address;
                }
                wanted.push(Wanted {
                    topic: Topic::Path { sender, via },
                    unanswered: answer.is_none() && !self.can_number(&envelope),
                    envelope,
                    message: Message {
                        ttl: terms.ttl,
                        opaque: terms.opaque.to_vec(),
                        ..body.into()
                    },
                    confirms: Vec::new(),
                    awaited_by: None,
                });
            }
        }
        wanted
    }
}
