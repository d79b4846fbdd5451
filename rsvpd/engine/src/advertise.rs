//! Keeping the neighbours' view of a session in step with this node's: new and changed state
//! is sent at once, the rest at each refresh, and what is no longer wanted is torn down.

use std::{collections::HashMap, net::IpAddr, time::Duration};

use intserv::Time;
use rand::{RngExt, rngs::StdRng};
use rsvp_wire::{Body, Hop, Message, Sender, Session, Style};

use crate::{
    Host, Node, Settings,
    neighbor::Neighbors,
    state::{Advert, State, Topic, digest, push_exact},
    transmit::{Envelope, REPEATS},
};

/// W of RFC 2205, section 3.6. The new route gets this long to take over before the old one is
/// torn down, or the tear could pass the node where they meet.
const SETTLE: Duration = Duration::from_secs(2);

/// A Path or a Resv that should be in force at a neighbour.
pub struct Wanted {
    pub topic: Topic,
    pub envelope: Envelope,
    pub message: Message,
    /// Receivers whose wish for a confirmation goes with it now.
    pub confirms: Vec<IpAddr>,
    /// It is repeated quickly even if the neighbour does not acknowledge messages.
    pub unanswered: bool,
    /// A local receiver, whose wish goes with every copy until it is met.
    pub awaited_by: Option<IpAddr>,
}

/// From 0.5 R to 1.5 R ahead, and on a grid so that one Srefresh carries many.
pub fn next_refresh(now: Time, settings: &Settings, rng: &mut StdRng) -> Time {
    let period = settings.refresh.as_nanos() as u64;
    let grid = (period / 64).clamp(1, 20_000_000);
    let due = now.as_nanos() + rng.random_range(period / 2 + grid..=period + period / 2);
    Time::from_nanos(due - due % grid)
}

/// The number that refreshes an advert in a summary, if that is enough for it.
pub fn summary(advert: &Advert, neighbors: &Neighbors) -> Option<u32> {
    let neighbor = neighbors.table.get(&advert.topic.neighbor())?;
    // Only a full Path finds a changed route beyond a router without RSVP.
    let explores = neighbor.distant && matches!(advert.topic, Topic::Path { .. });
    advert
        .number()
        .filter(|_| advert.acked && neighbor.takes_ids() && !advert.awaited && !explores)
}

impl<H: Host> Node<H> {
    pub(crate) fn advertise(&mut self, state: &mut State, wanted: Vec<Wanted>) {
        let mut wanted: Vec<_> = wanted.into_iter().map(Some).collect();
        let places: HashMap<_, _> = (wanted.iter().flatten().enumerate())
            .map(|(at, one)| ((one.topic.clone(), one.envelope.interface), at))
            .collect();
        let mut adverts = std::mem::take(&mut state.adverts);
        let place = |advert: &Advert| {
            places
                .get(&(advert.topic.clone(), advert.interface))
                .copied()
        };
        // Tears go first: a Resv of another style must not meet the old one.
        adverts.retain_mut(|advert| place(advert).is_some() || self.withdraw(state, advert));
        for advert in &mut adverts {
            if let Some(one) = place(advert).and_then(|at| wanted[at].take()) {
                self.keep_up(state, advert, one);
            }
        }
        for one in wanted.into_iter().flatten() {
            let advert = Advert {
                topic: one.topic.clone(),
                interface: one.envelope.interface,
                digest: 0,
                id: None,
                acked: false,
                repeats: 0,
                retiring: false,
                awaited: false,
                is_unheeded: false,
                is_deferred: false,
                due: self.now,
                senders: Default::default(),
            };
            self.keep_up(state, push_exact(&mut adverts, advert), one);
        }
        state.adverts = adverts;
    }

    pub(crate) fn unnumber(&mut self, advert: &mut Advert) {
        advert
            .id
            .take()
            .map(|number| self.advert_ids.remove(&number.get()));
        advert.acked = false;
    }

    pub(crate) fn keep_up(&mut self, state: &State, advert: &mut Advert, mut wanted: Wanted) {
        let envelope = wanted.envelope.clone();
        let content = digest(&wanted.message);
        let is_due = advert.due <= self.now;
        let changed = content != advert.digest || advert.retiring || !wanted.confirms.is_empty();
        // Past the retry limit, the same number again could be taken for a duplicate for ever.
        if is_due && advert.repeats == 0 && advert.id.is_some() && !advert.acked {
            self.unnumber(advert);
            advert.is_unheeded = true;
        }
        advert.is_unheeded &= !changed && !self.acknowledges(envelope.neighbor);
        let numbered = self.can_number(&envelope) && !advert.is_unheeded;
        advert.awaited = wanted.awaited_by.is_some();
        if changed {
            self.unnumber(advert);
            (advert.digest, advert.retiring, advert.repeats) = (content, false, REPEATS + 1);
            self.outbox
                .cancel_tears(state.session, &envelope, &wanted.message.body);
            self.drop_senders(state.session, advert, &wanted.message.body);
        }
        // The first message on a secured interface may be spent on the handshake.
        let expects_answer = wanted.unanswered || wanted.awaited_by.is_some();
        let in_doubt = if numbered {
            !advert.acked
        } else {
            self.is_secured(envelope.interface)
        };
        if !changed && advert.repeats > 0 && !(expects_answer || in_doubt) {
            (advert.repeats, advert.due) =
                (0, next_refresh(self.now, &self.settings, &mut self.rng));
        }
        if !changed && advert.due > self.now {
            return;
        }
        advert.is_deferred = false;
        advert.repeats = if expects_answer || in_doubt {
            advert.repeats.saturating_sub(1)
        } else {
            0
        };
        advert.due = match advert.repeats {
            0 => next_refresh(self.now, &self.settings, &mut self.rng),
            repeats => self.now + self.backoff(repeats),
        };
        if wanted.confirms.is_empty() {
            wanted.confirms.extend(wanted.awaited_by);
        }
        if let Some(number) = summary(advert, &self.neighbors).filter(|_| numbered) {
            return self
                .outbox
                .summarize(envelope.interface, envelope.neighbor, number);
        }
        for receiver in wanted
            .confirms
            .iter()
            .map(|&one| Some(one))
            .chain(wanted.confirms.is_empty().then_some(None))
        {
            let mut message = wanted.message.clone();
            if let Body::Resv { confirm, .. } = &mut message.body {
                *confirm = receiver;
            }
            // A neighbour may take a known number for a refresh, and not look for a confirmation.
            if receiver.is_some() || !numbered {
                self.unnumber(advert);
            }
            if numbered {
                let number = advert
                    .id
                    .get_or_insert_with(|| self.outbox.next_number())
                    .get();
                self.advert_ids.insert(number, state.slot);
                message.id = Some((self.outbox.id(number), !advert.acked));
            }
            self.transmit(&envelope, message);
        }
    }

    /// Puts off the refresh of the Paths by `interface`, whose reservation has been torn down. If that
    /// is because the route has moved, a refresh before the PathTear comes would draw it back here.
    pub(crate) fn defer_paths(&self, state: &mut State, interface: u32) {
        let until = self.now + (2 * SETTLE).min(self.settings.refresh / 2);
        for advert in &mut state.adverts {
            let is_path =
                matches!(advert.topic, Topic::Path { .. }) && advert.interface == interface;
            let is_refresh = advert.repeats == 0 && !advert.retiring;
            if is_path && is_refresh && !advert.is_deferred && advert.due < until {
                advert.due = until;
                advert.is_deferred = true;
            }
        }
    }

    /// Whether a neighbour has acknowledged anything lately.
    fn acknowledges(&self, neighbor: IpAddr) -> bool {
        let neighbor = self.neighbors.table.get(&neighbor);
        let last = neighbor.and_then(|one| one.acknowledged);
        last.is_some_and(|last| self.now - last < 2 * self.settings.refresh)
    }

    /// Some nodes add the senders of an SE Resv to those they have, so the others need a tear.
    fn drop_senders(&mut self, session: Session, advert: &mut Advert, new: &Body) {
        if let (
            Topic::Resv { hop, .. },
            Body::Resv {
                style: Style::Shared,
                descriptors,
                ..
            },
        ) = (&advert.topic, new)
        {
            let senders = descriptors
                .iter()
                .flat_map(|one| one.senders.clone())
                .collect();
            let mut gone = std::mem::replace(&mut advert.senders, senders).to_vec();
            gone.retain(|sender| !advert.senders.contains(sender));
            if !gone.is_empty() {
                self.tear_resv(session, advert.interface, *hop, Style::Shared, gone);
            }
        }
    }

    /// Tears an advert down, or says that it stays a little longer.
    fn withdraw(&mut self, state: &State, advert: &mut Advert) -> bool {
        self.unnumber(advert);
        match advert.topic {
            Topic::Path { sender, via } => {
                if !advert.retiring {
                    (advert.retiring, advert.due) =
                        (true, self.now + SETTLE.min(self.settings.refresh));
                }
                if state.path(sender).is_some() && advert.due > self.now {
                    return true;
                }
                self.tear_path(state.session, advert.interface, via, sender, None);
            }
            Topic::Resv {
                hop,
                style,
                distinct,
            } => {
                let senders = advert.senders.iter().copied().chain(distinct).collect();
                self.tear_resv(state.session, advert.interface, hop, style, senders);
            }
        }
        false
    }

    /// `cause` is the PathTear that this one passes on.
    pub(crate) fn tear_path(
        &mut self,
        session: Session,
        interface: u32,
        via: IpAddr,
        sender: Sender,
        cause: Option<&Message>,
    ) {
        let Some(hop) = self.own_hop(interface, via) else {
            return;
        };
        let tspec = cause.and_then(|cause| match cause.body {
            Body::PathTear { tspec, .. } => tspec,
            _ => None,
        });
        let mut message = Message::from(Body::PathTear {
            session,
            hop,
            sender: Some(sender),
            tspec,
        });
        message.opaque = cause.map(|cause| cause.opaque.clone()).unwrap_or_default();
        self.send(Envelope::along(session, sender, interface, via), message);
    }

    fn tear_resv(
        &mut self,
        session: Session,
        interface: u32,
        previous: Hop,
        style: Style,
        senders: Vec<Sender>,
    ) {
        if let Some(own) = self.own_hop(interface, previous.address) {
            let hop = Hop {
                interface: previous.interface,
                ..own
            };
            let mut message = Message::from(Body::ResvTear {
                session,
                hop,
                style,
                senders,
            });
            message.opaque.clone_from(&self.passing);
            self.send(Envelope::direct(interface, previous.address), message);
        }
    }

    /// This node, as `peer` on `interface` knows it.
    pub(crate) fn own_hop(&self, interface: u32, peer: IpAddr) -> Option<Hop> {
        Some(Hop {
            address: self.host.address(interface, peer)?,
            interface,
        })
    }
}

impl Envelope {
    /// For a message that travels as the sender's data does.
    pub fn along(session: Session, sender: Sender, interface: u32, via: IpAddr) -> Self {
        Self {
            interface,
            source: Some(sender.address),
            destination: session.address,
            alert_via: Some(via),
            neighbor: via,
        }
    }
}
