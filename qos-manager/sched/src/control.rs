//! The two control classes: RSVP, and what keeps the link itself working (ARP, neighbour
//! discovery, IGMP and MLD).
//!
//! Each class may send half of the control rate ahead of everything, with a burst of one frame.
//! Within a class each kind of packet has a queue of its own, and the queues share the bytes
//! equally. So a flood of one kind delays and loses only that kind.

use std::ops::Range;

use intserv::Time;

use crate::{
    Link, Packet,
    discipline::Pace,
    queue::{Queue, Store},
};

/// A kind of control packet. Kinds are apart where somebody can cause a flood of one alone.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Control {
    /// rsvpd's own messages, which it tags.
    Rsvp,
    /// Any other packet of protocol 46, such as one that is being forwarded.
    OtherRsvp,
    /// This host asks a neighbour that it knows whether it is still there.
    Probe,
    /// This host asks the whole link for an address. Packets to absent hosts cause these.
    Request,
    /// This host answers, or advertises itself.
    Reply,
    /// This host's IGMP and MLD.
    Membership,
    /// Others' ARP, neighbour discovery, IGMP and MLD, as a bridge passes them on.
    ForwardedLink,
}

impl Control {
    /// Every kind, RSVP's first.
    pub const ALL: [Self; 7] = [
        Self::Rsvp,
        Self::OtherRsvp,
        Self::Probe,
        Self::Request,
        Self::Reply,
        Self::Membership,
        Self::ForwardedLink,
    ];

    /// The packets of this kind that may wait.
    pub const fn limit(self) -> u32 {
        match self {
            // rsvpd sends a message for each of many sessions when a route changes.
            Self::Rsvp => 512,
            Self::OtherRsvp => 128,
            _ => 64,
        }
    }
}

#[derive(Debug, Clone, Copy, Default)]
struct Lane {
    queue: Queue,
    /// Its class's virtual time, in bytes, at which its first packet starts.
    start: u64,
}

#[derive(Debug)]
struct Class {
    /// Its part of [`Control::ALL`].
    lanes: Range<usize>,
    pace: Pace,
    /// The start of the packet that it sent last.
    virtual_time: u64,
}

#[derive(Debug)]
pub(crate) struct ControlClasses {
    store: Store,
    lanes: [Lane; Control::ALL.len()],
    classes: [Class; 2],
    len: usize,
    frame: u32,
    /// The class that last had link time that nothing else wanted.
    last_spare: usize,
}

impl ControlClasses {
    /// The most packets that they hold.
    pub fn capacity() -> usize {
        Control::ALL.iter().map(|kind| kind.limit() as usize).sum()
    }

    pub fn new(link: &Link) -> Self {
        let mut store = Store::default();
        store.reserve(Self::capacity());
        let class = |lanes| Class {
            lanes,
            pace: Pace::new(link.control.scale(1, 2), link.frame.into()),
            virtual_time: 0,
        };
        let first_of_link = Control::Probe as usize;
        Self {
            store,
            lanes: Default::default(),
            classes: [0..first_of_link, first_of_link..Control::ALL.len()].map(class),
            len: 0,
            frame: link.frame,
            last_spare: 0,
        }
    }

    pub fn is_empty(&self) -> bool {
        self.len == 0
    }

    pub fn has_room(&self, kind: Control) -> bool {
        self.lanes[kind as usize].queue.len < kind.limit()
    }

    pub fn push(&mut self, kind: Control, packet: Packet) {
        let lane = &mut self.lanes[kind as usize];
        for class in &self.classes {
            // A lane that has been idle has saved nothing up.
            if class.lanes.contains(&(kind as usize)) {
                lane.start = lane.start.max(class.virtual_time);
            }
        }
        self.store.push(&mut lane.queue, packet);
        self.len += 1;
    }

    /// The lane whose turn it is in `class`.
    fn next_lane(&self, class: usize) -> Option<usize> {
        let lanes = self.classes[class].lanes.clone();
        let waiting = lanes.filter(|&lane| !self.lanes[lane].queue.is_empty());
        waiting.min_by_key(|&lane| self.lanes[lane].start)
    }

    /// The pace that `class` would be left with, if it has the tokens for all of its next packet.
    fn pace_after_next(&self, now: Time, class: usize) -> Option<Pace> {
        let packet = self
            .store
            .front(&self.lanes[self.next_lane(class)?].queue)?;
        let mut pace = self.classes[class].pace;
        // With a VLAN tag a packet can be larger than the bucket.
        pace.charge(now, packet.header.wire.min(self.frame));
        (pace.ready() <= now).then_some(pace)
    }

    /// Whether a packet may go ahead of everything.
    pub fn has_urgent(&self, now: Time) -> bool {
        !self.is_empty()
            && (0..self.classes.len()).any(|class| self.pace_after_next(now, class).is_some())
    }

    /// A packet that is within its class's rate.
    pub fn pop_urgent(&mut self, now: Time) -> Option<Packet> {
        let (class, pace) = (0..self.classes.len())
            .find_map(|class| Some((class, self.pace_after_next(now, class)?)))?;
        self.classes[class].pace = pace;
        self.pop(class)
    }

    /// A packet for link time that nothing else wants. The classes take turns.
    pub fn pop_spare(&mut self) -> Option<Packet> {
        if self.is_empty() {
            return None;
        }
        (0..self.classes.len()).find_map(|_| {
            self.last_spare = (self.last_spare + 1) % self.classes.len();
            self.pop(self.last_spare)
        })
    }

    fn pop(&mut self, class: usize) -> Option<Packet> {
        let lane = &mut self.lanes[self.next_lane(class)?];
        let packet = self.store.pop(&mut lane.queue)?;
        self.classes[class].virtual_time = lane.start;
        lane.start += u64::from(packet.header.wire);
        self.len -= 1;
        Some(packet)
    }
}
