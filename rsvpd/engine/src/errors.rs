//! PathErr, ResvErr and ResvConf: making them, and passing them on.

use std::net::IpAddr;

use rsvp_wire::{Body, Descriptor, ErrorSpec, Fault, Hop, Message, Object, Session, Style};

use crate::{
    Denial, Event, Host, Node,
    receive::Heard,
    state::{Ask, LOCAL, Origin, Path, RareAsk, Resv, State, Topic},
    transmit::Envelope,
    upstream::blockades,
};

/// The refresh periods for which a receiver's refusal keeps a proxy from answering: two of the longest.
const DECLINED_REFRESHES: u32 = 3;

impl<H: Host> Node<H> {
    pub(crate) fn own_error(&self, interface: u32, peer: IpAddr, denial: Denial) -> ErrorSpec {
        let node = self.host.address(interface, peer).unwrap_or(peer);
        ErrorSpec {
            detail: denial.detail,
            ..ErrorSpec::new(node, denial.fault)
        }
    }

    pub(crate) fn send_resv_error(
        &mut self,
        session: Session,
        interface: u32,
        next: Hop,
        ask: &Ask,
        error: ErrorSpec,
        opaque: Vec<Object>,
    ) {
        if let Some(hop) = self.own_hop(interface, next.address) {
            let descriptor = Descriptor {
                flowspec: Some(ask.flowspec),
                senders: ask.senders.to_vec(),
            };
            let (scope, style) = (ask.scope().cloned(), ask.style);
            let body = Body::ResvErr {
                session,
                hop,
                error,
                scope,
                style,
                descriptor,
            };
            self.send(
                Envelope::direct(interface, next.address),
                Message {
                    opaque,
                    ..body.into()
                },
            );
        }
    }

    /// The error with which this node turns `resv` down.
    pub(crate) fn error_for(&self, session: Session, resv: &Resv, denial: Denial) -> ErrorSpec {
        let peer = resv.origin.hop().map_or(session.address, |hop| hop.address);
        match resv.interface {
            LOCAL => ErrorSpec {
                detail: denial.detail,
                ..ErrorSpec::new(session.address, denial.fault)
            },
            index => self.own_error(index, peer, denial),
        }
    }

    /// This node cannot grant the request at `at`.
    pub(crate) fn deny(&mut self, state: &mut State, at: usize, denial: Denial) {
        let (session, resv) = (state.session, &state.resvs[at]);
        let error = ErrorSpec {
            in_place: resv.granted().is_some(),
            ..self.error_for(session, resv, denial)
        };
        let Some(next) = resv.origin.hop() else {
            return self.refuse_client(state, at, error);
        };
        let (index, ask) = (resv.interface, &resv.ask);
        self.send_resv_error(session, index, next, ask, error.clone(), Vec::new());
        let old = resv.problem.as_ref();
        if old.is_none_or(|old| old.fault != error.fault) {
            self.report_to_senders(state, at, &error);
        }
        state.last_error = Some(error.clone().into());
        state.resvs[at].problem = Some(error.into());
    }

    /// The request of a local receiver or proxy goes no further than this node.
    pub(crate) fn refuse_client(&mut self, state: &mut State, at: usize, error: ErrorSpec) {
        let resv = &state.resvs[at];
        if let Origin::Client(client) = resv.origin
            && resv.problem.as_deref() != Some(&error)
        {
            let event = Event::ResvError {
                session: state.session,
                senders: resv.ask.senders.to_vec(),
                flowspec: resv.ask.flowspec,
                error: error.clone(),
                guilty: true,
            };
            self.host.notify(client, event);
        }
        self.report_to_senders(state, at, &error);
        state.last_error = Some(error.clone().into());
        state.resvs[at].problem = Some(error.into());
    }

    /// RFC 2205 tells only receivers why a request has failed. A unicast sender would wait and
    /// never learn why, so it gets a PathErr, unless another local receiver's request serves it.
    pub(crate) fn report_to_senders(&mut self, state: &State, at: usize, error: &ErrorSpec) {
        let (session, resv) = (state.session, &state.resvs[at]);
        if session.address.is_multicast() {
            return;
        }
        let error = match resv.is_proxied() {
            true => self.proxy_error(session, resv.interface, error),
            false => error.clone(),
        };
        for path in state.paths.iter().filter(|path| resv.covers(path)) {
            let serves = |other: &Resv| other.origin != resv.origin && other.covers(path);
            let mut others = state.resvs.iter().filter(|other| serves(other));
            if !(resv.is_declined && others.any(|other| !other.is_declined)) {
                self.report_to_sender(session, path, error.clone(), Vec::new());
            }
        }
    }

    /// Tells the unicast senders of `ask`, once, that it is past a limit and has left no state.
    pub(crate) fn report_limit(&mut self, state: &mut State, ask: &Ask, error: &ErrorSpec) {
        let is_news = state
            .last_error
            .as_ref()
            .is_none_or(|old| old.fault != error.fault);
        if is_news && !state.session.address.is_multicast() {
            for path in state.paths.iter().filter(|path| ask.selects(path.sender)) {
                self.report_to_sender(state.session, path, error.clone(), Vec::new());
            }
        }
        state.last_error = Some(error.clone().into());
    }

    fn report_to_sender(
        &mut self,
        session: Session,
        path: &Path,
        error: ErrorSpec,
        opaque: Vec<Object>,
    ) {
        let sender = path.sender;
        match path.terms.origin {
            Origin::Client(client) => self.host.notify(
                client,
                Event::PathError {
                    session,
                    sender,
                    error,
                },
            ),
            Origin::Neighbor(previous) => {
                let body = Body::PathErr {
                    session,
                    error,
                    sender: Some(sender),
                    tspec: Some(path.terms.tspec),
                };
                self.send(
                    Envelope::direct(path.terms.incoming, previous.address),
                    Message {
                        opaque,
                        ..body.into()
                    },
                );
            }
        }
    }

    /// RFC 2961, section 4.8: if the neighbour has rejected a MESSAGE_ID, sends again without.
    fn falls_back(&mut self, heard: &Heard, session: Session, error: &ErrorSpec) -> bool {
        if !error.fault.is_about_message_ids() {
            return false;
        }
        let Some(neighbor) = self.neighbors.table.get_mut(&heard.from) else {
            return false;
        };
        // With no class named, it is about ours only if this very node has had them.
        if error.fault.value == 0 && !(neighbor.capable && error.node == heard.from) {
            return false;
        }
        if !std::mem::replace(&mut neighbor.rejects_ids, true) {
            self.outbox.hasten(self.now, heard.from);
        }
        self.edit(session, |_, state| {
            let numbered = state
                .adverts
                .iter_mut()
                .filter(|advert| advert.id.is_some());
            numbered
                .filter(|advert| advert.interface == heard.arrival.interface)
                .for_each(|advert| advert.digest = 0);
        });
        true
    }

    pub(crate) fn handle_path_error(&mut self, heard: &Heard) {
        let Body::PathErr {
            session,
            ref error,
            sender,
            ..
        } = heard.message.body
        else {
            return;
        };
        if self.falls_back(heard, session, error) {
            return;
        }
        let is_declined = error.fault.is_refusal() && error.node == session.address;
        self.edit(session, |node, state| {
            let is_named = |path: &Path| sender.is_none_or(|one| one == path.sender);
            // The receiver's own word counts above a proxy's. It says so again at each refresh.
            if is_declined && node.proxy_for(session).is_some() {
                let until = node.now + node.settings.refresh * DECLINED_REFRESHES;
                for path in state.paths.iter_mut().filter(|path| is_named(path)) {
                    path.edit(|rare| rare.declined_until = Some(until));
                }
            }
            for path in state.paths.iter().filter(|path| is_named(path)) {
                // A router's refusal further on takes nothing from what a proxy here has reserved.
                let is_proxied = state
                    .resvs
                    .iter()
                    .any(|resv| resv.is_proxied() && resv.covers(path) && resv.granted().is_some());
                if is_declined || !(is_proxied && error.fault.is_refusal()) {
                    let opaque = heard.message.opaque.clone();
                    node.report_to_sender(session, path, error.clone(), opaque);
                }
                for advert in &mut state.adverts {
                    if matches!(advert.topic, Topic::Path { sender, .. } if sender == path.sender) {
                        advert.repeats = advert.repeats.min(1);
                    }
                }
            }
            state.last_error = Some(error.clone().into());
        });
    }

    pub(crate) fn handle_resv_error(&mut self, heard: &Heard) {
        let Body::ResvErr {
            session,
            hop,
            ref error,
            ref scope,
            style,
            ref descriptor,
        } = heard.message.body
        else {
            return;
        };
        if self.falls_back(heard, session, error) {
            return;
        }
        let named = |path: &Path| {
            path.terms.origin.is(hop.address)
                && (descriptor.senders.is_empty() || descriptor.senders.contains(&path.sender))
                && scope
                    .as_ref()
                    .is_none_or(|scope| scope.contains(&path.sender.address))
        };
        let failed = descriptor
            .flowspec
            .filter(|_| error.fault.code == Fault::ADMISSION.code);
        let until = self.now + self.settings.refresh * self.settings.blockade_refreshes;
        let lacks_path = [Fault::NO_PATH.code, Fault::NO_SENDER.code].contains(&error.fault.code);
        self.edit(session, |node, state| {
            let mut failed_proxies = Vec::new();
            for path in state.paths.iter_mut().filter(|path| named(path)) {
                path.is_missing_upstream |= lacks_path;
                if let Some(failed) = failed {
                    path.edit(|rare| rare.blockade = Some((failed, until).into()));
                }
                state.last_error = Some(error.clone().into());
            }
            // An error is an answer, so the quick repeats stop.
            for advert in &mut state.adverts {
                if matches!(advert.topic, Topic::Resv { hop: to, .. } if to.address == hop.address)
                {
                    advert.repeats = advert.repeats.min(1);
                }
            }
            let resvs = state.resvs.iter_mut().enumerate();
            for (at, resv) in resvs.filter(|(_, resv)| resv.ask.style == style) {
                let hit: Vec<_> = state
                    .paths
                    .iter()
                    .filter(|p| named(p) && resv.covers(p))
                    .map(|p| p.sender)
                    .collect();
                let spared = error.in_place
                    && failed.is_some_and(|failed| !blockades(&failed, &resv.ask.flowspec));
                if hit.is_empty() || spared || resv.granted().is_none() {
                    continue;
                }
                let flowspec = descriptor.flowspec.unwrap_or(resv.ask.flowspec);
                let senders: Vec<_> = hit
                    .iter()
                    .copied()
                    .filter(|_| style != Style::Wildcard)
                    .collect();
                match resv.origin {
                    Origin::Client(client) => {
                        failed_proxies.extend(resv.is_proxied().then_some(at));
                        resv.unconfirmed = node.clients.wants_confirmation(client);
                        // A larger request has failed, and this one is now tried alone.
                        let guilty =
                            failed.is_none_or(|failed| blockades(&failed, &resv.ask.flowspec));
                        let error = error.clone();
                        node.host.notify(
                            client,
                            Event::ResvError {
                                session,
                                senders,
                                flowspec,
                                error,
                                guilty,
                            },
                        );
                    }
                    Origin::Neighbor(next) => {
                        let scope = scope
                            .as_ref()
                            .map(|_| hit.iter().map(|sender| sender.address).collect());
                        let rare = Some(Box::new(RareAsk {
                            scope,
                            ..RareAsk::default()
                        }));
                        let ask = Ask {
                            style,
                            flowspec,
                            senders: senders.into(),
                            rare,
                        };
                        node.send_resv_error(
                            session,
                            resv.interface,
                            next,
                            &ask,
                            error.clone(),
                            heard.message.opaque.clone(),
                        );
                    }
                }
            }
            // RFC 5946, section 3.1. Missing path state mends itself, and a reduced rate is in the Resv.
            if !lacks_path && error.fault != Fault::PARTIAL_PREEMPT {
                for at in failed_proxies {
                    node.report_to_senders(state, at, error);
                }
            }
        });
    }

    pub(crate) fn handle_confirmation(&mut self, heard: &Heard) {
        let Body::ResvConf {
            session,
            receiver,
            ref descriptors,
            ..
        } = heard.message.body
        else {
            return;
        };
        let state = self.sessions.get(session);
        let is_proxied = state.is_some_and(|state| state.resvs.iter().any(Resv::is_proxied));
        if is_proxied || self.host.addresses().contains(&receiver) {
            self.edit(session, |node, state| {
                node.confirm_receivers(state, descriptors)
            });
        } else if heard.arrival.ttl > 1 && self.sessions.get(session).is_some() {
            let (ttl, opaque) = (heard.arrival.ttl - 1, heard.message.opaque.clone());
            self.send_confirmation(
                receiver,
                Message {
                    ttl,
                    opaque,
                    ..heard.message.body.clone().into()
                },
            );
        }
    }
}
