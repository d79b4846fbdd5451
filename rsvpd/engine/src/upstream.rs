//! RESV REFRESH of RFC 2209: merging requests toward each previous hop, with blockade state
//! (RFC 2205, section 3.5), SCOPE (section 3.4) and confirmations (section 3.1.9).

use std::{collections::BTreeMap, net::IpAddr};

use intserv::Flowspec;
use rsvp_wire::{
    Body, Conditions, Descriptor, ErrorSpec, Hop, Message, Object, Priority, Proxy, Report, Sender,
    Session, Style,
};

use crate::{
    Coverage, Event, Host, Limits, Node,
    advertise::Wanted,
    health::less_unmatched,
    priority::in_force,
    state::{Grant, Origin, Path, Resv, State, Topic, digest},
    transmit::Envelope,
};

/// Whether a request is at least as large as `failed` in some respect.
pub fn blockades(failed: &Flowspec, request: &Flowspec) -> bool {
    failed == request || !failed.covers(request)
}

/// Guaranteed service stands in for controlled load, where branches have asked for both.
pub fn combine(
    flowspecs: impl Iterator<Item = Flowspec>,
    how: fn(Flowspec, Flowspec) -> Option<Flowspec>,
) -> Option<Flowspec> {
    let promote = |flowspec: Flowspec| match flowspec {
        Flowspec::ControlledLoad(tspec) => Flowspec::new(intserv::Service::Guaranteed, tspec),
        guaranteed => guaranteed,
    };
    flowspecs.reduce(|a, b| {
        how(a, b)
            .or_else(|| how(promote(a), promote(b)))
            .unwrap_or(a)
    })
}

/// What is asked of one sender.
struct Demand {
    flowspec: Flowspec,
    /// The requests that it satisfies.
    members: Vec<usize>,
    /// They have all failed upstream.
    blockaded: bool,
}

fn demand(state: &State, path: &Path) -> Option<Demand> {
    let resvs = state.resvs.iter().enumerate();
    let covering = resvs.filter(|(_, resv)| resv.covers(path));
    let granted = covering.filter_map(|(at, resv)| Some((at, in_force(state, resv)?)));
    let (held, free): (Vec<_>, Vec<_>) =
        granted.partition(|(_, one)| path.blockade().is_some_and(|failed| blockades(failed, one)));
    let blockaded = free.is_empty();
    let (mut members, how): (_, fn(_, _) -> _) = if blockaded {
        (held, Flowspec::greatest_lower)
    } else {
        (free, Flowspec::merge)
    };
    let flowspec = combine(members.iter().map(|member| member.1), how)?;
    members.retain(|member| member.1.rate() <= flowspec.rate());
    Some(Demand {
        flowspec,
        members: members.iter().map(|member| member.0).collect(),
        blockaded,
    })
}

/// The union of the requests' opaque objects, as far as there is room.
fn opaque(resvs: &[Resv], members: &[usize]) -> Vec<Object> {
    let asks = members.iter().map(|&at| &resvs[at].ask);
    let largest = asks.clone().map(|ask| ask.flowspec.rate()).max();
    // RFC 3181, section 5.1.1: the priority of a smaller request does not go on with a larger one.
    let offered = asks.flat_map(|ask| {
        let is_largest = Some(ask.flowspec.rate()) == largest;
        let is_priority = |object| Priority::find(std::slice::from_ref(object)).is_some();
        (ask.opaque().iter()).filter(move |&object| is_largest || !is_priority(object))
    });
    let (mut objects, mut size): (Vec<Object>, _) = (Vec::new(), 0);
    for object in offered {
        if !objects.contains(object) && size + object.body.len() + 4 <= Limits::OPAQUE {
            size += object.body.len() + 4;
            objects.push(object.clone());
        }
    }
    objects
}

impl<H: Host> Node<H> {
    /// Tells local senders what they have, and returns the Resv messages to send.
    pub(crate) fn merge_upstream(&mut self, state: &mut State) -> Vec<Wanted> {
        let style = state.style().unwrap_or(Style::Fixed);
        let mut groups: BTreeMap<_, Vec<(Sender, Demand)>> = BTreeMap::new();
        for at in 0..state.paths.len() {
            let path = &state.paths[at];
            match (path.terms.origin, demand(state, path)) {
                (Origin::Neighbor(hop), Some(demand)) => {
                    let distinct = (style == Style::Fixed).then_some(path.sender);
                    groups
                        .entry((hop, path.terms.incoming, distinct))
                        .or_default()
                        .push((path.sender, demand));
                }
                (Origin::Neighbor(_), None) => {}
                (Origin::Client(_), demand) => self.end_at_sender(state, at, style, demand),
            }
        }
        let wanted = groups
            .into_iter()
            .filter_map(|(group, demands)| self.resv_for(state, style, group, &demands));
        let wanted = wanted.collect();
        // A request for nothing is met here.
        for resv in state.resvs.iter().filter(|resv| resv.ask.is_empty()) {
            if let Some(receiver) = &resv.confirm {
                self.confirm(state.session, resv, **receiver);
            }
        }
        for resv in state
            .resvs
            .iter_mut()
            .filter(|resv| resv.grant == Grant::AsAsked && resv.problem.is_none())
        {
            resv.confirm = None;
        }
        wanted
    }

    fn resv_for(
        &mut self,
        state: &State,
        style: Style,
        (previous, interface, distinct): (Hop, u32, Option<Sender>),
        demands: &[(Sender, Demand)],
    ) -> Option<Wanted> {
        let session = state.session;
        let own = self.own_hop(interface, previous.address)?;
        let flowspec = combine(
            demands.iter().map(|(_, demand)| demand.flowspec),
            Flowspec::merge,
        )?;
        let mut members: Vec<usize> = demands
            .iter()
            .flat_map(|(_, demand)| demand.members.clone())
            .collect();
        members.sort_unstable();
        members.dedup();
        let mut senders: Vec<Sender> = demands.iter().map(|(sender, _)| *sender).collect();
        senders.sort_unstable();

        let (mut confirms, mut awaited_by) = (Vec::new(), None);
        for resv in members.iter().map(|&at| &state.resvs[at]) {
            let asker = resv.confirm.as_deref().copied();
            let Some(receiver) = asker.or(resv.unconfirmed.then_some(own.address)) else {
                continue;
            };
            if resv.grant != Grant::AsAsked || resv.problem.is_some() {
                continue;
            }
            let settled = |other: &Resv| other.confirm.is_none() && !other.unconfirmed;
            let in_place = |(_, demand): &(Sender, Demand)| {
                let mut others = demand
                    .members
                    .iter()
                    .map(|&at| &state.resvs[at])
                    .filter(|other| settled(other));
                !demand.blockaded
                    && others.any(|other| {
                        other
                            .granted()
                            .is_some_and(|g| g.covers(&resv.ask.flowspec))
                    })
            };
            if demands
                .iter()
                .filter(|(sender, _)| resv.ask.selects(*sender))
                .all(in_place)
            {
                self.confirm(session, resv, receiver);
            } else if resv.confirm.is_some() {
                confirms.push(if resv.origin.hop().is_some() {
                    receiver
                } else {
                    own.address
                });
                awaited_by = awaited_by.or(resv.unconfirmed.then_some(own.address));
            } else {
                awaited_by = Some(receiver);
            }
        }

        let forks = state
            .paths
            .iter()
            .any(|path| path.terms.origin != Origin::Neighbor(previous));
        let scoped = forks
            || members
                .iter()
                .any(|&at| state.resvs[at].ask.scope().is_some());
        let mut scope: Vec<IpAddr> = senders.iter().map(|sender| sender.address).collect();
        scope.dedup();
        if style == Style::Wildcard {
            senders.clear();
        }
        let body = Body::Resv {
            session,
            hop: Hop {
                interface: previous.interface,
                ..own
            },
            refresh: self.settings.refresh,
            confirm: None,
            scope: (style == Style::Wildcard && scoped).then_some(scope),
            style,
            descriptors: vec![Descriptor {
                flowspec: Some(flowspec),
                senders,
            }],
        };
        // A sender that sends no ADSPEC is not one of ours, and could not read a report.
        let reports = demands.iter().filter_map(|(sender, demand)| {
            let path = state
                .path(*sender)
                .filter(|one| one.terms.adspec.is_some())?;
            self.report_on(state, path, demand)
        });
        let mut opaque = opaque(&state.resvs, &members);
        self.add_troubles(state, &members, &mut opaque);
        opaque.extend(reports.reduce(Report::merge).map(Object::from));
        Some(Wanted {
            topic: Topic::Resv {
                hop: previous,
                style,
                distinct,
            },
            envelope: Envelope::direct(interface, previous.address),
            message: Message {
                opaque,
                ..body.into()
            },
            confirms,
            unanswered: false,
            awaited_by,
        })
    }

    fn end_at_sender(
        &mut self,
        state: &mut State,
        at: usize,
        style: Style,
        demand: Option<Demand>,
    ) {
        let (session, path) = (state.session, &state.paths[at]);
        let Origin::Client(client) = path.terms.origin else {
            return;
        };
        let members = demand
            .iter()
            .flat_map(|demand| &demand.members)
            .map(|&at| &state.resvs[at]);
        for resv in members
            .clone()
            .filter(|resv| resv.grant == Grant::AsAsked && resv.problem.is_none())
        {
            if let Some(receiver) = &resv.confirm {
                self.confirm(session, resv, **receiver);
            }
        }
        let sender = path.sender;
        let held = demand.as_ref().map(|demand| {
            let handle = (members.clone()).find_map(|resv| state.install(resv.group())?.handle);
            let proxy = (members.clone()).find_map(|resv| Proxy::find(resv.ask.opaque()));
            let report = self.report_on(state, path, demand).unwrap_or_default();
            let coverage = Coverage::new(less_unmatched(report, path), proxy.map(|proxy| proxy.0));
            (demand.flowspec, handle, coverage)
        });
        let conditions = Conditions::find(&path.terms.opaque);
        let verdict = held.map_or(Ok(()), |(.., coverage)| coverage.check(conditions));
        // The lowest bit says whether the sender has been told that it has a reservation.
        let content = match (&held, &verdict) {
            (None, _) => 0,
            (Some(held), Ok(())) => digest(&(held, style)) | 1,
            (Some(_), Err(denial)) => digest(&denial.detail) << 1,
        };
        let before = state.paths[at].edit(|rare| std::mem::replace(&mut rare.reported, content));
        if before == content {
            return;
        }
        match held.filter(|_| verdict.is_ok()) {
            Some((flowspec, handle, coverage)) => {
                let event = Event::Reserved {
                    session,
                    sender,
                    style,
                    flowspec,
                    handle,
                    coverage,
                };
                self.host.notify(client, event);
            }
            None if before & 1 == 1 => self
                .host
                .notify(client, Event::Unreserved { session, sender }),
            None => {}
        }
        if let Err(denial) = verdict {
            let error = ErrorSpec {
                detail: denial.detail,
                ..ErrorSpec::new(sender.address, denial.fault)
            };
            let event = Event::PathError {
                session,
                sender,
                error,
            };
            self.host.notify(client, event);
        }
    }

    /// What holds for the paths from one sender to all the receivers of `demand`.
    fn report_on(&self, state: &State, path: &Path, demand: &Demand) -> Option<Report> {
        let members = demand.members.iter().map(|&at| &state.resvs[at]);
        let reports = members.map(|resv| self.report(state, path, resv, &demand.flowspec));
        reports.reduce(Report::merge)
    }

    /// Tells `receiver` that its request goes no further than this node.
    fn confirm(&mut self, session: Session, resv: &Resv, receiver: IpAddr) {
        let descriptor = Descriptor {
            flowspec: Some(resv.ask.flowspec),
            senders: resv.ask.senders.to_vec(),
        };
        let Some(next) = resv.origin.hop() else {
            return self.confirmed_here.push(descriptor);
        };
        if let Some(own) = self.own_hop(resv.interface, next.address) {
            let (node, style) = (own.address, resv.ask.style);
            let body = Body::ResvConf {
                session,
                node,
                receiver,
                style,
                descriptors: vec![descriptor],
            };
            self.send_confirmation(receiver, body.into());
        }
    }

    /// Sends a ResvConf toward its receiver, for the next RSVP node to pick up.
    pub(crate) fn send_confirmation(&mut self, receiver: IpAddr, message: Message) {
        if let Some(&(interface, via)) = self.host.route(receiver, receiver).outgoing.first() {
            let envelope = Envelope {
                alert_via: Some(via),
                neighbor: via,
                ..Envelope::direct(interface, receiver)
            };
            self.transmit(&envelope, message);
        }
    }
}
