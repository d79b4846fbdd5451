//! Path and PathTear messages, and making path state.

use std::{net::IpAddr, time::Duration};

use intserv::Time;
use rsvp_wire::{Body, ErrorSpec, Fault, Hop, Sender, Session};

use crate::{
    Denial, Event, Host, Limits, Node, Usage,
    receive::{Heard, check_opaque},
    state::{Lease, Origin, Path, PathTerms, State, Topic, push_exact},
    transmit::Envelope,
};

/// What a Path tells that the state does not have.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum News {
    Nothing,
    Change,
    /// It is no refresh: the previous hop waits for an answer, as after a restart, or when its route
    /// has come back to this node.
    Unanswered,
}

/// Sends the Resv for `sender` again. If there is none, the Path goes on at once to bring one.
fn answer_again(state: &mut State, previous: Hop, sender: Sender) {
    let has_request = state.resvs.iter().any(|resv| resv.ask.selects(sender));
    let passes_on = !has_request && !state.session.address.is_multicast();
    for advert in &mut state.adverts {
        match advert.topic {
            Topic::Resv { hop, distinct, .. }
                if hop.address == previous.address && distinct.is_none_or(|one| one == sender) =>
            {
                advert.digest = 0;
            }
            Topic::Path { sender: of, .. } if of == sender && passes_on && !advert.retiring => {
                // With no Ack to stop them, quick repeats would multiply from hop to hop.
                match advert.id {
                    Some(_) => advert.digest = 0,
                    None => advert.due = Time::ZERO,
                }
            }
            _ => {}
        }
    }
    state.retry_own_requests();
}

impl<H: Host> Node<H> {
    /// False if the message had to be dropped for its neighbour's rate.
    pub(crate) fn handle_path(&mut self, heard: &Heard) -> bool {
        let Body::Path {
            session,
            hop,
            refresh,
            sender,
            tspec,
            ref adspec,
        } = heard.message.body
        else {
            return true;
        };
        let (non_rsvp, incoming) = (heard.crossed_cloud(), heard.arrival.interface);
        let mut adspec = adspec.clone();
        adspec
            .iter_mut()
            .for_each(|adspec| adspec.broken |= non_rsvp);
        let ttl = if heard.arrival.udp {
            heard.message.ttl
        } else {
            heard.arrival.ttl
        };
        let (origin, opaque) = (Origin::Neighbor(hop), heard.message.opaque.clone().into());
        // A Path has its sender's address as the source, unless a NAT has translated that.
        let source = heard.arrival.source;
        let is_translated =
            source != sender.address && !heard.arrival.udp && !session.address.is_multicast();
        if is_translated
            && source == hop.address
            && self.host.addresses().contains(&session.address)
            && let Some(neighbor) = self.neighbors.table.get_mut(&hop.address)
        {
            neighbor.translates = true;
        }
        let terms = PathTerms {
            origin,
            incoming,
            tspec,
            adspec,
            ttl: ttl.saturating_sub(1),
            non_rsvp,
            translated: is_translated.then(|| source.into()),
            opaque,
        };
        let lease = self.lease(heard, refresh);
        let news = self.compare_path(session, sender, &terms, lease, refresh);
        if news == News::Nothing {
            return true;
        }
        if heard.throttled {
            return false;
        }
        if !is_flow(session, sender) || self.host.addresses().contains(&sender.address) {
            self.drop_message(
                heard.from,
                format_args!("{} cannot be another host's flow", session.flow(sender)),
            );
        } else if let Err(denial) = self.edit(session, |node, state| {
            check_opaque(&terms.opaque)?;
            if news == News::Unanswered {
                answer_again(state, hop, sender);
            }
            node.set_path(state, sender, terms, lease)
        }) && let Some(own) = self.own_hop(incoming, hop.address)
        {
            let error = ErrorSpec {
                detail: denial.detail,
                ..ErrorSpec::new(own.address, denial.fault)
            };
            self.drop_message(heard.from, format_args!("refused a Path {error}"));
            let body = Body::PathErr {
                session,
                error,
                sender: Some(sender),
                tspec: Some(tspec),
            };
            self.transmit(&Envelope::direct(incoming, hop.address), body.into());
        }
        true
    }

    /// Compares a neighbour's Path with the state here, and renews that if it is only a refresh.
    fn compare_path(
        &mut self,
        session: Session,
        sender: Sender,
        terms: &PathTerms,
        lease: Lease,
        refresh: Duration,
    ) -> News {
        let Some(state) = self.sessions.get_mut(session) else {
            return News::Change;
        };
        let Some(at) = state.paths.iter().position(|path| path.sender == sender) else {
            return News::Change;
        };
        let old = &state.paths[at];
        let Some(old_hop) = old.terms.origin.hop() else {
            return News::Nothing;
        };
        if terms.origin.is(old_hop.address) {
            if old.lease.outdates(lease.id) {
                return News::Nothing;
            }
            // A node that has just started does not know yet that it may number its messages.
            let epoch = |lease: &Lease| lease.id.map(|id| id.epoch);
            let is_another_run = old.lease.id.is_some() && epoch(&old.lease) != epoch(&lease);
            let neighbor = self.neighbors.table.get(&old_hop.address);
            let has_restarted =
                neighbor.is_some_and(|one| one.liveness.has_restarted_since(&old.lease));
            let is_trigger = match (old.lease.id, lease.id) {
                (Some(before), Some(now)) => before != now,
                // It has only begun to number them, which matters if it has had no answer.
                (None, Some(_)) => !state.resvs.iter().any(|resv| resv.ask.selects(sender)),
                // Refreshes are at least half a period apart.
                _ => self.now - old.lease.renewed() < refresh / 4,
            };
            let is_repeat = is_trigger && old.terms == *terms;
            if is_another_run || has_restarted || is_repeat || old.is_missing_upstream {
                return News::Unanswered;
            }
        }
        if old.terms == *terms && old.lease.id == lease.id && old.lease.millis == lease.millis {
            state.paths[at].lease = lease;
            return match state.retry_own_requests() {
                true => News::Change,
                false => News::Nothing,
            };
        }
        if session.address.is_multicast() {
            let before = old.terms.incoming;
            let came_the_wrong_way = before != terms.incoming
                && self.host.route(sender.address, session.address).incoming == Some(before);
            // A multicast router's kernel may forward the Path that it got, beside the one that
            // its RSVP sends.
            let is_forwarded_original = before == terms.incoming
                && terms.non_rsvp
                && !old.terms.non_rsvp
                && !terms.origin.is(old_hop.address);
            if came_the_wrong_way || is_forwarded_original {
                return News::Nothing;
            }
        }
        News::Change
    }

    /// Makes or changes the path state of `sender`.
    pub(crate) fn set_path(
        &mut self,
        state: &mut State,
        sender: Sender,
        terms: PathTerms,
        lease: Lease,
    ) -> Result<(), Denial> {
        let place = state.paths.iter().position(|path| path.sender == sender);
        if place.is_none() {
            self.check_new_path(state, sender)?;
        }
        if let Some(hop) = terms
            .origin
            .hop()
            .filter(|hop| place.is_none_or(|at| !state.paths[at].terms.origin.is(hop.address)))
        {
            self.neighbors
                .permit(&self.settings.limits, state, hop.address, 1, Usage::ZERO)?;
        }
        let session = state.session;
        let event = Event::Path {
            session,
            sender,
            tspec: terms.tspec,
            adspec: terms.adspec.clone(),
        };
        let (path, news) = match place {
            Some(at) => {
                let path = &mut state.paths[at];
                let news = (path.terms.tspec, &path.terms.adspec) != (terms.tspec, &terms.adspec);
                if news || path.terms.origin != terms.origin {
                    path.edit(|rare| {
                        rare.blockade = None;
                        rare.declined_until = None;
                    });
                }
                (path.terms, path.lease) = (terms, lease);
                path.is_missing_upstream = false;
                (path, news)
            }
            None => {
                let path = Path {
                    sender,
                    terms,
                    lease,
                    outgoing: Default::default(),
                    rare: None,
                    hops_sent: 0,
                    is_last_hop: false,
                    is_route_uncertain: false,
                    is_missing_upstream: false,
                };
                (push_exact(&mut state.paths, path), true)
            }
        };
        if news {
            self.tell_receivers(session, path, || event.clone());
        }
        Ok(())
    }

    /// The rules of RFC 2205, section 3.2, and our limit on senders.
    fn check_new_path(&self, state: &State, sender: Sender) -> Result<(), Denial> {
        if self.ports_conflict(state.session) {
            return Err(Fault::DESTINATION_PORTS.into());
        }
        let clashes = |other: Sender| {
            other.address == sender.address && (other.port == 0) != (sender.port == 0)
        };
        if state.paths.iter().any(|path| clashes(path.sender)) {
            return Err(Fault::SENDER_PORTS.into());
        }
        if state.paths.len() >= Limits::SENDERS {
            return Err(Denial::new(
                Fault::POLICY,
                format!("a session may have {} senders", Limits::SENDERS),
            ));
        }
        Ok(())
    }

    pub(crate) fn ports_conflict(&self, session: Session) -> bool {
        let (first, last) = if session.port == 0 {
            (1, u16::MAX)
        } else {
            (0, 0)
        };
        let ports = Session {
            port: first,
            ..session
        }..=Session {
            port: last,
            ..session
        };
        self.sessions.range(ports).next().is_some()
    }

    pub(crate) fn handle_path_tear(&mut self, heard: &Heard) {
        let Body::PathTear {
            session,
            hop,
            sender,
            ..
        } = heard.message.body
        else {
            return;
        };
        let torn = |path: &Path| {
            sender.is_none_or(|sender| sender == path.sender)
                && path.terms.origin.is(hop.address)
                && (path.terms.incoming == heard.arrival.interface
                    || !session.address.is_multicast())
                && !path.lease.outdates(heard.id())
        };
        self.edit(session, |node, state| {
            for path in state
                .paths
                .extract_if(.., |path| torn(path))
                .collect::<Vec<_>>()
            {
                node.tell_receivers(session, &path, || Event::PathGone {
                    session,
                    sender: path.sender,
                });
                let others = state
                    .paths
                    .iter()
                    .any(|other| other.terms.origin == path.terms.origin);
                state.adverts.retain_mut(|advert| {
                    match advert.topic {
                        Topic::Path { sender, via } if sender == path.sender => {
                            node.tear_path(
                                session,
                                advert.interface,
                                via,
                                sender,
                                Some(&heard.message),
                            );
                        }
                        // The PathTear has removed these upstream already.
                        Topic::Resv { hop, distinct, .. }
                            if Some(hop) == path.terms.origin.hop()
                                && distinct.map_or(!others, |s| s == path.sender) => {}
                        _ => return true,
                    }
                    node.unnumber(advert);
                    false
                });
            }
        });
    }
}

fn is_flow(session: Session, sender: Sender) -> bool {
    let odd = |address: IpAddr| {
        address.is_unspecified() || address.is_loopback() || address.to_canonical() != address
    };
    let valid = session.protocol.0 != 0 && session.flow(sender).validate().is_ok();
    valid && !(odd(session.address) || odd(sender.address) || sender.address.is_multicast())
}
