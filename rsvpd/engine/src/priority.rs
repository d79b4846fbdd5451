//! Priority (RFC 3181) and partial preemption (RFC 4495).
//!
//! Traffic control decides who gives way. What it has shrunk or suspended stays installed there, and
//! its request stays here, so it returns as soon as there is room.

use std::collections::HashMap;

use intserv::{Flowspec, Handle, Time};
use rsvp_wire::{ErrorSpec, Fault, Object, Priority};

use crate::{
    Denial, Event, Host, Node, Shortfall,
    state::{Ask, Group, Origin, Path, Resv, State},
};

/// The priority that `objects` signal.
pub fn signalled(objects: &[Object]) -> u16 {
    Priority::find(objects).map_or(0, |priority| priority.value())
}

/// The objects that signal `priority`: none for the lowest.
pub fn signal(priority: u16) -> Option<Object> {
    (priority > 0).then(|| Priority::new(priority).into())
}

/// What traffic control has in force for a request.
pub fn in_force(state: &State, resv: &Resv) -> Option<Flowspec> {
    let granted = resv.granted().filter(|one| one.rate().bps() > 0)?;
    let install = state.install(resv.group());
    match install.and_then(|one| one.shortfall()) {
        None => Some(granted),
        Some(shortfall) => {
            let reduced = granted.greatest_lower(shortfall.in_force?)?;
            Some(rsvp_wire::as_sent(reduced))
        }
    }
}

impl<H: Host> Node<H> {
    /// The priority that a merged reservation has here. Those who ask for less than it has do not
    /// count, and neither does one sender's among several: the others would get a free ride.
    pub(crate) fn priority_of(&self, largest: &[&Resv], paths: &[&Path]) -> u8 {
        let ceiling = self.settings.limits.neighbor_priority;
        let capped = |objects, ceiling: u8| signalled(objects).min(ceiling.into()) as u8;
        let asked = largest.iter().map(|resv| match resv.origin {
            Origin::Client(id) => self.clients.priority(id),
            Origin::Neighbor(_) => capped(resv.ask.opaque(), ceiling),
        });
        let offered = paths.iter().map(|path| match path.terms.origin {
            Origin::Client(_) => capped(&path.terms.opaque, u8::MAX),
            Origin::Neighbor(_) => capped(&path.terms.opaque, ceiling),
        });
        asked.chain(offered.min()).max().unwrap_or(0)
    }

    /// Traffic control has shrunk or suspended these reservations, or made them whole again.
    pub fn reservations_changed(
        &mut self,
        now: Time,
        changes: &HashMap<Handle, Option<Shortfall>>,
    ) {
        self.now = now;
        let change = |handle: Option<Handle>| changes.get(&handle?);
        let all = self.sessions.range(..);
        let hit = all.filter(|state| {
            state
                .installs
                .iter()
                .any(|one| change(one.handle).is_some())
        });
        for session in hit.map(|state| state.session).collect::<Vec<_>>() {
            self.edit(session, |node, state| {
                for at in 0..state.installs.len() {
                    if let Some(shortfall) = change(state.installs[at].handle) {
                        let shortfall = shortfall.clone().map(Box::new);
                        state.installs[at].edit(|rare| rare.shortfall = shortfall);
                        node.announce_change(state, state.installs[at].group);
                    }
                }
            });
        }
        self.flush();
    }

    fn announce_change(&mut self, state: &mut State, group: Group) {
        for at in 0..state.resvs.len() {
            let resv = &mut state.resvs[at];
            if resv.group() != group || resv.granted().is_none() {
                continue;
            }
            // Trying it again clears its problem, and the shortfall is then told as a new one.
            resv.untried = true;
            if state
                .install(group)
                .is_some_and(|one| one.shortfall().is_some())
                && state.resvs[at].granted() != Some(state.resvs[at].ask.flowspec)
            {
                // Its change will be denied again, which must not hide this.
                self.announce_shortfall(state, at);
            }
        }
    }

    /// Tells each receiver that has less than it was granted. Its next refresh clears the problem,
    /// so it is told again, in case the message is lost.
    pub(crate) fn announce_shortfalls(&mut self, state: &mut State) {
        if state.installs.iter().all(|one| one.shortfall().is_none()) {
            return;
        }
        for at in 0..state.resvs.len() {
            if state.resvs[at].problem.is_none() && state.resvs[at].granted().is_some() {
                self.announce_shortfall(state, at);
            }
        }
    }

    fn announce_shortfall(&mut self, state: &mut State, at: usize) {
        let (session, resv) = (state.session, &state.resvs[at]);
        let install = state.install(resv.group());
        let Some(shortfall) = install.and_then(|one| one.shortfall()) else {
            return;
        };
        let left = in_force(state, resv);
        let fault = match left {
            Some(_) => Fault::PARTIAL_PREEMPT,
            None => Fault::POLICY_PREEMPT,
        };
        let denial = Denial::new(fault, shortfall.detail.clone());
        let error = ErrorSpec {
            in_place: left.is_some(),
            ..self.error_for(session, resv, denial)
        };
        // RFC 4495, section 5.2: the error says what is left.
        let flowspec = left.unwrap_or(resv.ask.flowspec);
        match resv.origin {
            Origin::Neighbor(next) => {
                let ask = Ask {
                    flowspec,
                    ..resv.ask.clone()
                };
                let element = Priority {
                    is_preempted: true,
                    ..Priority::new(signalled(resv.ask.opaque()))
                };
                let opaque = vec![element.into()];
                self.send_resv_error(session, resv.interface, next, &ask, error.clone(), opaque);
            }
            Origin::Client(client) => {
                let event = Event::ResvError {
                    session,
                    senders: resv.ask.senders.to_vec(),
                    flowspec,
                    error: error.clone(),
                    guilty: true,
                };
                self.host.notify(client, event);
            }
        }
        // A sender reads a reduced rate in the Resv. Of a preemption it would only see the tear.
        if left.is_none() {
            self.report_to_senders(state, at, &error);
        }
        self.await_return(state, at);
        state.last_error = Some(error.clone().into());
        state.resvs[at].problem = Some(error.into());
    }

    /// Has the receiver of a request that was taken away told when that is in force again.
    pub(crate) fn await_return(&mut self, state: &mut State, at: usize) {
        let (receiver, resv) = (state.session.address, &mut state.resvs[at]);
        let is_wanted = match resv.origin {
            Origin::Client(id) => {
                resv.unconfirmed = self.clients.wants_confirmation(id);
                resv.unconfirmed
            }
            // The members of a group are not known here. They ask with their next refresh.
            Origin::Neighbor(_) => !receiver.is_multicast(),
        };
        if is_wanted && resv.confirm.is_none() {
            resv.confirm = Some(receiver.into());
        }
    }
}
