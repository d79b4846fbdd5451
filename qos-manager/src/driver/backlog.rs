//! Sessions that have ended, and that one engine still holds.
//!
//! Removing thousands takes long, so the ledger is freed at once and the engine follows in turns.
//! Meanwhile a new session must not find an old one where it was promised room.

use std::collections::{BTreeMap, BTreeSet};

use intserv::{Bytes, Rate, Treatment};
use qos_core::{FlowIndex, Selector, Sender, Session, Slot};

#[derive(Default)]
pub struct Backlog {
    sessions: BTreeMap<Slot, Box<Session>>,
    flows: FlowIndex<Slot>,
    guaranteed: BTreeSet<Slot>,
    /// The link bandwidth that they had together.
    rate: Rate,
}

fn is_guaranteed(session: &Session) -> bool {
    session.grant.load().treatment == Treatment::Guaranteed
}

/// Whether admission could have refused `new` for `old`, or `old` would take all its packets.
fn clash(old: &Selector, new: &Selector) -> bool {
    let has_its_sender = [Sender::Anybody, new.sender].contains(&old.sender);
    has_its_sender && (old.flow.contains(&new.flow) || old.flow.is_ambiguous_with(&new.flow))
}

/// What sessions can send ahead of guaranteed traffic.
#[derive(Default)]
struct Envelope {
    rate: Rate,
    burst: Bytes,
}

impl Envelope {
    fn add(&mut self, session: &Session) {
        if is_guaranteed(session) {
            self.rate = self.rate.saturating_add(session.grant.link_rate);
            self.burst = self
                .burst
                .saturating_add(session.grant.flowspec.tspec().burst);
        }
    }
}

impl Backlog {
    pub fn is_empty(&self) -> bool {
        self.sessions.is_empty()
    }

    pub fn push(&mut self, session: Box<Session>) {
        self.take(session.slot);
        for selector in &session.selectors {
            self.flows.insert(&selector.flow, session.slot);
        }
        if is_guaranteed(&session) {
            self.guaranteed.insert(session.slot);
        }
        self.rate = self.rate.saturating_add(session.grant.link_rate);
        self.sessions.insert(session.slot, session);
    }

    /// The next to remove. The guaranteed go first, since their packets go ahead of others'.
    pub fn pop(&mut self) -> Option<Slot> {
        let slot = *self.next()?;
        self.take(slot);
        Some(slot)
    }

    fn next(&self) -> Option<&Slot> {
        self.guaranteed.first().or(self.sessions.keys().next())
    }

    fn take(&mut self, slot: Slot) -> Option<Box<Session>> {
        let session = self.sessions.remove(&slot)?;
        for selector in &session.selectors {
            self.flows.remove(&selector.flow, slot);
        }
        self.guaranteed.remove(&slot);
        self.rate = self.rate.saturating_sub(session.grant.link_rate);
        Some(session)
    }

    /// Those that must go before `new` is set, on a link whose ledger has `free` left without it.
    pub fn take_obstacles(&mut self, new: &Session, free: Rate) -> Vec<Slot> {
        if self.is_empty() {
            return Vec::new();
        }
        let mut taken = Vec::from_iter(self.take(new.slot));
        for selector in &new.selectors {
            for slot in self.flows.near(&selector.flow) {
                let mut selectors = self.sessions[&slot].selectors.iter();
                if selectors.any(|old| clash(old, selector)) {
                    taken.extend(self.take(slot));
                }
            }
        }
        // The link is never overbooked, even if they all still send.
        let spare = free.saturating_sub(new.grant.link_rate);
        while new.grant.link_rate > Rate::ZERO
            && self.rate > spare
            && let Some(&slot) = self.next()
        {
            taken.extend(self.take(slot));
        }
        // Nor do guaranteed sessions have more to send than they had before it.
        let mut needed = Envelope::default();
        needed.add(new);
        let mut freed = Envelope::default();
        taken.iter().for_each(|session| freed.add(session));
        while (freed.rate < needed.rate || freed.burst < needed.burst)
            && let Some(&slot) = self.guaranteed.first()
            && let Some(session) = self.take(slot)
        {
            freed.add(&session);
            taken.push(session);
        }
        taken.iter().map(|session| session.slot).collect()
    }
}

#[cfg(test)]
mod tests {
    use intserv::{Direction, EndpointPattern, FlowPattern, Flowspec, Protocol, Service, Tspec};
    use qos_core::Ledger;

    use super::*;
    use crate::config::InterfaceConfig;

    const PLENTY: Rate = Rate::from_mbit(1000);

    fn session(slot: u16, to: &str, service: Service, kbit: u64) -> Box<Session> {
        let config: InterfaceConfig = toml::from_str("name = 'eth0'\nbandwidth = '20M'").unwrap();
        let mut ledger = Ledger::new(config.assumed_model(Direction::Out).unwrap());
        let to: EndpointPattern = to.parse().unwrap();
        let selectors = vec![FlowPattern::new(Protocol::UDP, EndpointPattern::ANY, to).into()];
        let demand = Flowspec::new(service, Tspec::new(Rate::from_kbit(kbit))).into();
        let slot = Slot(slot);
        Box::new(Session {
            slot,
            grant: ledger.quote(slot, &demand, &selectors, None, None).unwrap(),
            selectors,
            user: None,
        })
    }

    /// Slots 1 to 10, each with 100 kbit/s for that port.
    fn backlog(service: Service) -> Backlog {
        let mut backlog = Backlog::default();
        for port in 1..=10 {
            backlog.push(session(port, &format!(":{port}"), service, 100));
        }
        backlog
    }

    #[test]
    fn only_the_same_slot_or_the_same_packets_are_in_the_way_on_a_link_with_room() {
        let service = Service::ControlledLoad;
        for (slot, to, expected) in [
            (99, ":99", vec![]),
            (99, ":1-10", vec![]),
            (99, ":4", vec![Slot(4)]),
            (99, "192.0.2.1:4", vec![Slot(4)]),
            (7, ":4", vec![Slot(7), Slot(4)]),
        ] {
            let mut backlog = backlog(service);
            let new = session(slot, to, service, 5000);
            assert_eq!(backlog.take_obstacles(&new, PLENTY), expected, "{to}");
            let rest = std::iter::from_fn(|| backlog.pop());
            assert_eq!(rest.count(), 10 - expected.len());
            assert_eq!(backlog.rate, Rate::ZERO);
        }
    }

    #[test]
    fn a_full_link_gives_up_as_many_as_the_new_session_needs() {
        let service = Service::ControlledLoad;
        let mut backlog = backlog(service);
        let new = session(99, ":99", service, 250);
        assert_eq!(backlog.take_obstacles(&new, backlog.rate).len(), 3);
    }

    #[test]
    fn a_guaranteed_session_takes_the_place_of_guaranteed_ones() {
        let new = session(99, ":99", Service::Guaranteed, 100);
        let obstacles = |service| backlog(service).take_obstacles(&new, PLENTY).len();
        assert_eq!(obstacles(Service::Guaranteed), 1);
        assert_eq!(obstacles(Service::ControlledLoad), 0);
    }
}
