//! Path and PathTear messages, and making path state.

use std::net::IpAddr;

use rsvp_wire::{Body, ErrorSpec, Fault, Sender, Session};

use crate::{
    Denial, Event, Host, Limits, Node, Usage,
    receive::Heard,
    state::{Lease, Origin, Path, PathTerms, State, Topic, push_exact},
    transmit::Envelope,
};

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
        let terms = PathTerms {
            origin,
            incoming,
            tspec,
            adspec,
            ttl: ttl.saturating_sub(1),
            non_rsvp,
            opaque,
        };
        let lease = self.lease(heard, refresh);

        let paths = self
            .sessions
            .get_mut(session)
            .into_iter()
            .flat_map(|state| &mut state.paths);
        if let Some(old) = paths.into_iter().find(|path| path.sender == sender) {
            if old.terms.origin.is(hop.address) && old.lease.outdates(lease.id) {
                return true;
            }
            if old.terms == terms && old.lease.id == lease.id && old.lease.millis == lease.millis {
                old.lease = lease;
                return true;
            }
            let (ours, before) = (old.terms.origin.hop().is_none(), old.terms.incoming);
            let expected = || self.host.route(sender.address, session.address).incoming;
            if ours
                || (before != incoming && session.address.is_multicast() && { expected }()
                    == Some(before))
            {
                return true;
            }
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
                path.blockade
                    .take_if(|_| news || path.terms.origin != terms.origin);
                (path.terms, path.lease) = (terms, lease);
                (path, news)
            }
            None => {
                let path = Path {
                    sender,
                    terms,
                    lease,
                    outgoing: Default::default(),
                    blockade: None,
                    reported: 0,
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
