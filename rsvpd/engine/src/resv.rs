//! Resv and ResvTear messages.

use std::net::IpAddr;

use intserv::{Flowspec, Rate, Rspec, Tspec};
use rsvp_wire::{Body, Descriptor, ErrorSpec, Fault, Hop, Report, Session, Style};

use crate::{
    Denial, Host, Limits, Node, Usage,
    receive::{Heard, check_opaque},
    state::{Ask, LOCAL, Lease, OlderFilter, Origin, RareAsk, Resv, State, push_exact},
    usage::charged_rate,
};

fn is_same(resv: &Resv, from: IpAddr, ask: &Ask) -> bool {
    resv.origin.is(from) && resv.ask.style == ask.style && resv.ask.distinct() == ask.distinct()
}

/// Some nodes leave r or R at 0, and RSVP allows lower rates than traffic control does. With both
/// at 0, nothing is asked for.
fn with_usable_rates(flowspec: Flowspec) -> Flowspec {
    let mut tspec = flowspec.tspec();
    if tspec.rate == Rate::ZERO {
        tspec.rate = flowspec.rate();
    }
    if tspec.rate == Rate::ZERO {
        return flowspec;
    }
    tspec.rate = tspec.rate.max(Tspec::MIN_RATE);
    match flowspec {
        Flowspec::Guaranteed(_, rspec) if rspec.rate < Tspec::MIN_RATE => {
            let rate = tspec.rate;
            Flowspec::Guaranteed(tspec, Rspec { rate, ..rspec })
        }
        _ => flowspec.with_tspec(tspec),
    }
}

/// The requests in a Resv.
fn asks(
    heard: &Heard,
    style: Style,
    scope: &Option<Vec<IpAddr>>,
    descriptors: &[Descriptor],
) -> Vec<Ask> {
    let objects = heard.message.opaque.iter();
    let kept = objects.filter(|object| Report::read(object).is_none());
    let rare = RareAsk {
        scope: scope.clone().filter(|_| style == Style::Wildcard),
        opaque: kept.cloned().collect(),
        older_filters: Vec::new(),
    };
    let rare = rare.boxed();
    let ask = |descriptor: &Descriptor| {
        let mut senders = descriptor.senders.clone();
        senders.sort_unstable();
        senders.dedup();
        Some(Ask {
            style,
            flowspec: with_usable_rates(descriptor.flowspec?),
            senders: senders.into(),
            rare: rare.clone(),
        })
    };
    descriptors.iter().filter_map(ask).collect()
}

impl<H: Host> Node<H> {
    /// False if the message had to be dropped for its neighbour's rate.
    pub(crate) fn handle_resv(&mut self, heard: &Heard) -> bool {
        let Body::Resv {
            session,
            hop,
            refresh,
            confirm,
            ref scope,
            style,
            ref descriptors,
        } = heard.message.body
        else {
            return true;
        };
        if descriptors.len() > Limits::SENDERS {
            self.drop_message(
                heard.from,
                format_args!("a Resv may name {} senders", Limits::SENDERS),
            );
            return true;
        }
        let lease = self.lease(heard, refresh);
        let mut asks = asks(heard, style, scope, descriptors);
        if let [ask] = &mut asks[..]
            && style == Style::Shared
        {
            self.keep_older_filters(session, hop, ask);
        }
        let report = Report::find(&heard.message.opaque);
        asks.retain(|ask| {
            !self.only_refreshes(session, hop, ask, lease, report, confirm.is_some())
        });
        if asks.is_empty() || heard.throttled {
            return asks.is_empty();
        }
        self.edit(session, |node, state| {
            let mut whole = true;
            // A receiver that has declined may since have changed its mind.
            for path in state.paths.iter_mut().filter(|path| path.is_declined()) {
                if asks.iter().any(|ask| ask.selects(path.sender)) {
                    path.edit(|rare| rare.declined_until = None);
                }
            }
            for ask in asks {
                let interface = outgoing(state, heard.arrival.interface, hop);
                let in_place = state
                    .resvs
                    .iter()
                    .any(|r| is_same(r, hop.address, &ask) && r.granted().is_some());
                match node.set_resv(state, hop, interface, &ask, lease) {
                    Ok(resv) => {
                        resv.confirm = confirm.map(Box::new).or(resv.confirm.take());
                        resv.report = report;
                    }
                    Err(denial) => {
                        whole = false;
                        let error = node.own_error(heard.arrival.interface, hop.address, denial);
                        let error = ErrorSpec { in_place, ..error };
                        node.drop_message(heard.from, format_args!("refused a Resv {error}"));
                        if error.fault == Fault::POLICY && !in_place {
                            node.report_limit(state, &ask, &error);
                        }
                        node.send_resv_error(
                            session,
                            heard.arrival.interface,
                            hop,
                            &ask,
                            error,
                            Vec::new(),
                        );
                    }
                }
            }
            // A summary must not stand for a message of which a part is not here.
            for resv in state
                .resvs
                .iter_mut()
                .filter(|resv| !whole && resv.origin.is(hop.address))
            {
                resv.lease.id.take_if(|id| Some(*id) == lease.id);
            }
        });
        true
    }

    /// RFC 2209: an SE Resv adds to the senders of those before it, and each has its own timer.
    fn keep_older_filters(&self, session: Session, hop: Hop, ask: &mut Ask) {
        let Some(state) = self.sessions.get(session) else {
            return;
        };
        let mut resvs = state.resvs.iter();
        let Some(old) = resvs.find(|resv| is_same(resv, hop.address, ask)) else {
            return;
        };
        let left_out = (old.ask.senders.iter())
            .filter(|&&sender| !ask.selects(sender) && state.path(sender).is_some());
        let older = left_out.map(|&sender| OlderFilter {
            sender,
            lease: old.filter_lease(sender),
        });
        let older: Vec<_> = older.collect();
        if !older.is_empty() {
            ask.senders.extend(older.iter().map(|filter| filter.sender));
            ask.senders.sort_unstable();
            ask.rare.get_or_insert_default().older_filters = older;
        }
    }

    /// Renews the state that `ask` repeats, and says whether that is all there is to do.
    fn only_refreshes(
        &mut self,
        session: Session,
        hop: Hop,
        ask: &Ask,
        lease: Lease,
        report: Option<Report>,
        confirm: bool,
    ) -> bool {
        let resvs = self
            .sessions
            .get_mut(session)
            .into_iter()
            .flat_map(|state| &mut state.resvs);
        let Some(old) = resvs
            .into_iter()
            .find(|resv| is_same(resv, hop.address, ask))
        else {
            return false;
        };
        if old.lease.outdates(lease.id) {
            return true;
        }
        let neighbor = self.neighbors.table.get(&hop.address);
        let was_dropped = neighbor.is_some_and(|one| one.liveness.has_dropped(&old.lease));
        if old.ask != *ask || old.report != report || was_dropped {
            return false;
        }
        old.lease.renew(self.now);
        (old.lease.id, old.lease.millis) == (lease.id, lease.millis)
            && old.problem.is_none()
            && !confirm
    }

    fn set_resv<'a>(
        &mut self,
        state: &'a mut State,
        hop: Hop,
        interface: u32,
        ask: &Ask,
        lease: Lease,
    ) -> Result<&'a mut Resv, Denial> {
        check_opaque(ask.opaque())?;
        if state.paths.is_empty() {
            let conflict = self.ports_conflict(state.session);
            return Err(if conflict {
                Fault::DESTINATION_PORTS
            } else {
                Fault::NO_PATH
            }
            .into());
        }
        if let Some(style) = state.style().filter(|&style| style != ask.style) {
            return Err(Fault {
                value: style as u16,
                ..Fault::STYLE_CONFLICT
            }
            .into());
        }
        let mut new = Resv::new(Origin::Neighbor(hop), interface, ask.clone(), lease);
        if !state.paths.iter().any(|path| new.covers(path)) {
            return Err(Fault::NO_SENDER.into());
        }
        if ask.flowspec.rate() > Rate::MAX {
            return Err(Fault::BAD_FLOWSPEC.into());
        }
        let place = state
            .resvs
            .iter()
            .position(|resv| is_same(resv, hop.address, ask));
        let named = ask.senders.len().max(ask.scope().map_or(0, Vec::len));
        if named > Limits::SENDERS || (place.is_none() && state.resvs.len() >= Limits::RESERVATIONS)
        {
            return Err(Denial::new(
                Fault::POLICY,
                "the session has too many senders or receivers",
            ));
        }
        new.charged = Usage::of_rate(charged_rate(&ask.flowspec, self.host.framing(interface)));
        let before = place.map_or(Usage::ZERO, |at| state.resvs[at].charged);
        let more = new.charged.minus(before);
        self.neighbors.permit(
            &self.settings.limits,
            state,
            hop.address,
            place.is_none().into(),
            more,
        )?;
        let Some(at) = place else {
            return Ok(push_exact(&mut state.resvs, new));
        };
        let resv = &mut state.resvs[at];
        if resv.interface == interface {
            // What was granted stays charged until traffic control has given it up.
            resv.charged = resv
                .granted()
                .map_or(new.charged, |_| before.max(new.charged));
            resv.change(new.ask);
            (resv.origin, resv.lease) = (new.origin, lease);
            resv.untried |= resv.problem.is_some();
        } else {
            *resv = new;
        }
        Ok(resv)
    }

    pub(crate) fn handle_resv_tear(&mut self, heard: &Heard) {
        let Body::ResvTear {
            session,
            hop,
            style,
            ref senders,
        } = heard.message.body
        else {
            return;
        };
        self.passing.clone_from(&heard.message.opaque);
        self.edit(session, |node, state| {
            node.defer_paths(state, heard.arrival.interface);
            state.resvs.retain_mut(|resv| {
                if !resv.origin.is(hop.address) || resv.ask.style != style {
                    return true;
                }
                if style == Style::Wildcard {
                    return resv.lease.outdates(heard.id());
                }
                let mut torn = senders.clone();
                torn.retain(|&sender| !resv.filter_lease(sender).outdates(heard.id()));
                // A summary must not stand for a message of which a part is gone.
                let names_latest = torn.iter().any(|&sender| {
                    resv.ask.selects(sender) && resv.filter_lease(sender) == resv.lease
                });
                if resv.ask.remove_senders(&torn) {
                    resv.lease.id.take_if(|_| names_latest);
                }
                !resv.ask.senders.is_empty()
            });
        });
        self.passing.clear();
    }
}

/// The interface that a Resv is about. Beyond a router without RSVP it may come in by another,
/// and the handle that it returns then tells (RFC 2205, section 3.3).
fn outgoing(state: &State, arrival: u32, hop: Hop) -> u32 {
    let used = |index| {
        index != LOCAL
            && state
                .paths
                .iter()
                .any(|path| path.outgoing.contains(&index))
    };
    if !used(arrival) && used(hop.interface) {
        hop.interface
    } else {
        arrival
    }
}
