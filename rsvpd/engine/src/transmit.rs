//! Sending a message; and, from RFC 2961, repeating it, acknowledging, and summary refresh.

use std::{
    collections::{BTreeMap, BTreeSet, HashMap},
    net::IpAddr,
    time::Duration,
};

use intserv::Time;
use rsvp_wire::{Ack, Body, Message, MessageId};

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

#[derive(Debug)]
pub struct Outbox {
    pub epoch: u32,
    last_number: u32,
    batches: BTreeMap<(u32, IpAddr), Batch>,
    unacknowledged: HashMap<u32, Unacknowledged>,
    timers: BTreeSet<(Time, u32)>,
}

impl Outbox {
    pub fn new(random: u32) -> Self {
        Self {
            epoch: random & 0x00ff_ffff,
            last_number: 0,
            batches: BTreeMap::new(),
            unacknowledged: HashMap::new(),
            timers: BTreeSet::new(),
        }
    }

    pub fn next_number(&mut self) -> u32 {
        self.last_number = self.last_number.wrapping_add(1);
        self.last_number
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
        self.unacknowledged.insert(number, one);
    }

    fn take(&mut self, number: u32) -> Option<Unacknowledged> {
        let one = self.unacknowledged.remove(&number)?;
        self.timers.remove(&(one.due, number));
        Some(one)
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
        self.counters.sent += 1;
        self.host.send(datagram);
    }

    /// Sends a one-off message, and repeats it if the neighbour acknowledges messages.
    pub(crate) fn send(&mut self, envelope: Envelope, mut message: Message) {
        if self.can_number(&envelope) && self.outbox.unacknowledged.len() < MAX_UNACKNOWLEDGED {
            let (number, due) = (self.outbox.next_number(), self.now + self.backoff(REPEATS));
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
