//! Sending a message; and, from RFC 2961, repeating it, acknowledging, and summary refresh.

use std::{
    collections::{BTreeMap, BTreeSet, HashMap},
    net::IpAddr,
    num::NonZeroU32,
    time::Duration,
};

use intserv::Time;
use rsvp_wire::{Ack, Body, Message, MessageId, Sender, Session};

use crate::{Datagram, Host, Node, neighbor::Neighbor};

/// Quick repeats of a message that is not acknowledged: Rl of RFC 2961, section 6.2.
pub const REPEATS: u8 = 3;
/// One-off messages that may await an acknowledgement. More are sent once only.
const MAX_UNACKNOWLEDGED: usize = 16_384;
/// Room for objects in a message that fits the smallest IPv6 link, with a signature.
const ROOM: usize = 1160;

/// Where a message goes.
#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub struct Envelope {
    pub interface: u32,
    /// `None` is this node's own address.
    pub source: Option<IpAddr>,
    pub destination: IpAddr,
    pub alert_via: Option<IpAddr>,
    /// The RSVP node that is expected to get it.
    pub neighbor: IpAddr,
}

impl Envelope {
    pub fn direct(interface: u32, neighbor: IpAddr) -> Self {
        Self {
            interface,
            source: None,
            destination: neighbor,
            alert_via: None,
            neighbor,
        }
    }
}

#[derive(Debug, Default)]
struct Batch {
    acks: Vec<Ack>,
    refreshes: Vec<MessageId>,
}

#[derive(Debug)]
struct Unacknowledged {
    envelope: Envelope,
    message: Message,
    repeats: u8,
    due: Time,
}

impl Unacknowledged {
    /// The session, if it is a tear.
    fn torn(&self) -> Option<Session> {
        match self.message.body {
            Body::PathTear { session, .. } | Body::ResvTear { session, .. } => Some(session),
            _ => None,
        }
    }

    /// Takes out of a tear what `new` sets up again, and says whether anything is left.
    fn outlives(&mut self, envelope: &Envelope, new: &Body) -> bool {
        if self.envelope.interface != envelope.interface {
            return true;
        }
        match (&mut self.message.body, new) {
            (Body::PathTear { sender: torn, .. }, Body::Path { sender, .. }) => {
                *torn != Some(*sender) || self.envelope.alert_via != envelope.alert_via
            }
            (
                Body::ResvTear {
                    style: torn_style,
                    senders,
                    ..
                },
                Body::Resv {
                    style, descriptors, ..
                },
            ) if torn_style == style && self.envelope.neighbor == envelope.neighbor => {
                let is_back = |torn: &Sender| descriptors.iter().any(|d| d.senders.contains(torn));
                senders.retain(|torn| !is_back(torn));
                !senders.is_empty()
            }
            _ => true,
        }
    }
}

#[derive(Debug)]
pub struct Outbox {
    pub epoch: u32,
    last_number: u32,
    batches: BTreeMap<(u32, IpAddr), Batch>,
    unacknowledged: HashMap<u32, Unacknowledged>,
    timers: BTreeSet<(Time, u32)>,
    /// Those of `unacknowledged` that are tears.
    tears: BTreeSet<(Session, u32)>,
}

impl Outbox {
    pub fn new(random: u32) -> Self {
        Self {
            epoch: random & 0x00ff_ffff,
            last_number: 0,
            batches: BTreeMap::new(),
            unacknowledged: HashMap::new(),
            timers: BTreeSet::new(),
            tears: BTreeSet::new(),
        }
    }

    pub fn next_number(&mut self) -> NonZeroU32 {
        let next = NonZeroU32::new(self.last_number.wrapping_add(1)).unwrap_or(NonZeroU32::MIN);
        self.last_number = next.get();
        next
    }

    pub fn id(&self, number: u32) -> MessageId {
        MessageId {
            epoch: self.epoch,
            number,
        }
    }

    pub fn next_timeout(&self) -> Option<Time> {
        self.timers.first().map(|timer| timer.0)
    }

    pub fn answer(&mut self, interface: u32, neighbor: IpAddr, ack: Ack) {
        self.batches
            .entry((interface, neighbor))
            .or_default()
            .acks
            .push(ack);
    }

    pub fn summarize(&mut self, interface: u32, neighbor: IpAddr, number: u32) {
        let id = self.id(number);
        self.batches
            .entry((interface, neighbor))
            .or_default()
            .refreshes
            .push(id);
    }

    fn keep(&mut self, number: u32, one: Unacknowledged) {
        self.timers.insert((one.due, number));
        self.tears.extend(one.torn().map(|torn| (torn, number)));
        self.unacknowledged.insert(number, one);
    }

    fn take(&mut self, number: u32) -> Option<Unacknowledged> {
        let one = self.unacknowledged.remove(&number)?;
        self.timers.remove(&(one.due, number));
        if let Some(torn) = one.torn() {
            self.tears.remove(&(torn, number));
        }
        Some(one)
    }

    /// Stops repeating the tears that a new Path or Resv has overtaken. A neighbour that does not
    /// compare message numbers would obey them.
    pub fn cancel_tears(&mut self, session: Session, envelope: &Envelope, new: &Body) {
        let pending = self.tears.range((session, 0)..=(session, u32::MAX));
        for number in pending.map(|tear| tear.1).collect::<Vec<_>>() {
            if let Some(mut tear) = self.take(number)
                && tear.outlives(envelope, new)
            {
                self.keep(number, tear);
            }
        }
    }

    /// Makes all that awaits an acknowledgement from `neighbor` due.
    pub fn hasten(&mut self, now: Time, neighbor: IpAddr) {
        for (&number, one) in &mut self.unacknowledged {
            if one.envelope.neighbor == neighbor {
                self.timers.remove(&(one.due, number));
                self.timers.insert((now, number));
                one.due = now;
            }
        }
    }

    pub fn acknowledged(&mut self, number: u32, by: IpAddr) {
        if self
            .unacknowledged
            .get(&number)
            .is_some_and(|one| one.envelope.neighbor == by)
        {
            self.take(number);
        }
    }
}

impl<H: Host> Node<H> {
    /// Whether messages in this envelope can have a MESSAGE_ID.
    pub(crate) fn can_number(&self, envelope: &Envelope) -> bool {
        let neighbor = self.neighbors.table.get(&envelope.neighbor);
        self.settings.refresh_reduction && neighbor.is_some_and(Neighbor::takes_ids)
    }

    /// The wait before a quick repeat, with this many to go: 0.5 s, 1 s, 2 s, or less if R is.
    pub(crate) fn backoff(&self, repeats: u8) -> Duration {
        Duration::from_millis(500 << (REPEATS - repeats)).min(self.settings.refresh / 2)
    }

    pub(crate) fn transmit(&mut self, envelope: &Envelope, mut message: Message) {
        let Envelope {
            interface,
            destination,
            alert_via,
            ..
        } = *envelope;
        message.capable = self.settings.refresh_reduction;
        let (Some(link), Some(own)) = (
            self.host.interface(interface),
            self.host.address(interface, destination),
        ) else {
            return;
        };
        let Some(payload) = self.seal(interface, &message) else {
            return;
        };
        // RFC 2205, appendix C: a Path goes both ways, since its hearers are not known.
        let wraps = self
            .neighbors
            .table
            .get(&envelope.neighbor)
            .is_some_and(|one| one.udp);
        let source = envelope.source.unwrap_or(own);
        let mut datagram = Datagram {
            interface,
            source,
            destination,
            alert_via,
            ttl: message.ttl,
            udp: wraps,
            payload,
        };
        if link.udp && alert_via.is_some() {
            self.host.send(Datagram {
                source: own,
                udp: true,
                ..datagram.clone()
            });
            datagram.udp = false;
        }
        self.fit_to_nat(&mut datagram);
        self.counters.sent += 1;
        self.host.send(datagram);
    }

    /// A NAT keeps one entry for all the RSVP between its outside address and a Path's destination,
    /// and it is that of the inside host. So the NAT's own messages have to be sent as that host's,
    /// and those for it need Router Alert, or they would be forwarded to that host.
    fn fit_to_nat(&mut self, datagram: &mut Datagram) {
        let neighbor = self.neighbors.table.get(&datagram.destination);
        let Some(neighbor) = neighbor.filter(|one| one.translates || one.alias.is_some()) else {
            return;
        };
        datagram.source = neighbor.alias.unwrap_or(datagram.source);
        if datagram.alert_via.is_none() && !datagram.udp {
            let route = self.host.route(datagram.source, datagram.destination);
            let way = route
                .outgoing
                .iter()
                .find(|out| out.0 == datagram.interface);
            datagram.alert_via = way.map(|out| out.1);
        }
    }

    /// Sends a one-off message, and repeats it if the neighbour acknowledges messages.
    pub(crate) fn send(&mut self, envelope: Envelope, mut message: Message) {
        if self.can_number(&envelope) && self.outbox.unacknowledged.len() < MAX_UNACKNOWLEDGED {
            let (number, due) = (
                self.outbox.next_number().get(),
                self.now + self.backoff(REPEATS),
            );
            message.id = Some((self.outbox.id(number), true));
            let (envelope, message) = (envelope.clone(), message.clone());
            self.outbox.keep(
                number,
                Unacknowledged {
                    envelope,
                    message,
                    repeats: REPEATS,
                    due,
                },
            );
        }
        self.transmit(&envelope, message);
    }

    pub(crate) fn repeat_unacknowledged(&mut self) {
        while let Some(&(due, number)) = self.outbox.timers.first()
            && due <= self.now
            && let Some(mut one) = self.outbox.take(number)
        {
            // RFC 2961, section 4.8: it turns out that the neighbour takes no MESSAGE_ID.
            if !self.can_number(&one.envelope) {
                one.message.id = None;
                self.transmit(&one.envelope, one.message);
                continue;
            }
            self.transmit(&one.envelope, one.message.clone());
            one.repeats -= 1;
            if one.repeats > 0 {
                one.due = self.now + self.backoff(one.repeats);
                self.outbox.keep(number, one);
            }
        }
    }

    /// Sends the acknowledgements and summary refreshes that have gathered.
    pub(crate) fn flush(&mut self) {
        for ((interface, neighbor), batch) in std::mem::take(&mut self.outbox.batches) {
            let envelope = Envelope::direct(interface, neighbor);
            for acks in batch.acks.chunks(ROOM / 12) {
                self.transmit(
                    &envelope,
                    Message {
                        acks: acks.into(),
                        ..Body::Ack.into()
                    },
                );
            }
            for ids in batch.refreshes.chunks(ROOM / 4) {
                self.transmit(&envelope, Body::Srefresh(ids.into()).into());
            }
        }
    }
}
