//! The reservations, with an index for each question that must not take a walk over them all.

use std::{
    collections::{BTreeMap, HashMap},
    net::IpAddr,
};

use intserv::{FlowPattern, Handle};
use ipnet::IpNet;

use super::index::Index;
use crate::{FlowIndex, Reservation, State, quota::Usage};

/// What some reservations have in common.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Group {
    /// New, or suspended.
    OutOfForce,
    /// They name their senders.
    Followed,
    HandedOver,
    /// They ask for bandwidth, with this priority.
    Reserved(u8),
    /// Those of them that can shrink.
    Elastic(u8),
}

/// A reservation changes only by [`Table::insert`] or [`Table::update`], which keep the indexes.
#[derive(Default)]
pub struct Table {
    /// Boxed, since rising handles leave the tree's nodes half empty.
    all: BTreeMap<Handle, Box<Reservation>>,
    by_connection: Index<u64>,
    by_tag: Index<u32>,
    by_destination: Index<IpAddr>,
    by_group: Index<Group>,
    /// Those that each ordinary user owns, and what they take of the quota.
    by_user: Index<u32>,
    usage: HashMap<u32, Usage>,
    /// Those that are for an ordinary user's packets, whoever owns them.
    by_users_flow: FlowIndex<Handle>,
}

impl Table {
    pub fn len(&self) -> usize {
        self.all.len()
    }

    pub fn get(&self, handle: &Handle) -> Option<&Reservation> {
        self.all.get(handle).map(Box::as_ref)
    }

    /// Adds a reservation, in place of any with its handle.
    pub fn insert(&mut self, reservation: Reservation) {
        self.remove(reservation.handle);
        self.file(&reservation, true);
        self.all.insert(reservation.handle, Box::new(reservation));
    }

    pub fn update(&mut self, handle: Handle, change: impl FnOnce(&mut Reservation)) {
        if let Some(mut reservation) = self.remove(handle) {
            change(&mut reservation);
            self.insert(reservation);
        }
    }

    pub fn remove(&mut self, handle: Handle) -> Option<Reservation> {
        let reservation = self.all.remove(&handle)?;
        self.file(&reservation, false);
        Some(*reservation)
    }

    /// Puts a reservation in the indexes, or takes it out.
    fn file(&mut self, one: &Reservation, is_filed: bool) {
        let handle = one.handle;
        let request = &one.request;
        self.by_connection
            .set(one.owner.connection, handle, is_filed);
        self.by_tag.set(one.slot.tag(), handle, is_filed);
        if let Some(destination) = request.destination() {
            self.by_destination.set(destination, handle, is_filed);
        }
        let is_reserved = request.demand.treatment.is_reserved();
        let is_elastic = is_reserved && request.demand.min_rate.is_some();
        let groups = [
            (one.state != State::InForce).then_some(Group::OutOfForce),
            request.senders.who.as_ref().map(|_| Group::Followed),
            one.is_handed_over.then_some(Group::HandedOver),
            is_reserved.then_some(Group::Reserved(one.priority())),
            is_elastic.then_some(Group::Elastic(one.priority())),
        ];
        for group in groups.into_iter().flatten() {
            self.by_group.set(group, handle, is_filed);
        }
        if one.user().is_some() {
            for selector in one.selectors() {
                match is_filed {
                    true => self.by_users_flow.insert(&selector.flow, handle),
                    false => self.by_users_flow.remove(&selector.flow, handle),
                }
            }
        }
        if let Some(uid) = one.owner.user() {
            self.by_user.set(uid, handle, is_filed);
            let before = self.usage.remove(&uid).unwrap_or_default();
            let after = match is_filed {
                true => before.with(one),
                false => before.without(one),
            };
            if after != Usage::default() {
                self.usage.insert(uid, after);
            }
        }
    }

    fn each(&self, handles: impl Iterator<Item = Handle>) -> impl Iterator<Item = &Reservation> {
        handles.filter_map(|handle| self.get(&handle))
    }

    /// Oldest first, as are the other lists.
    pub fn starting_at(&self, first: Handle) -> impl Iterator<Item = &Reservation> {
        self.all.range(first..).map(|(_, one)| one.as_ref())
    }

    pub fn values(&self) -> impl Iterator<Item = &Reservation> {
        self.starting_at(Handle(0))
    }

    pub fn of_connection(&self, connection: u64) -> impl Iterator<Item = &Reservation> {
        self.each(self.by_connection.get(connection))
    }

    pub fn with_tag(&self, tag: u32) -> Option<&Reservation> {
        self.each(self.by_tag.get(tag)).next()
    }

    pub fn of_group(&self, group: Group) -> impl Iterator<Item = &Reservation> {
        self.each(self.by_group.get(group))
    }

    pub fn newest_first(&self, group: Group) -> impl Iterator<Item = &Reservation> {
        self.each(self.by_group.get(group).rev())
    }

    pub fn of_user(&self, uid: u32, first: Handle) -> impl Iterator<Item = &Reservation> {
        self.each(self.by_user.starting_at(uid, first))
    }

    pub fn of_ordinary_users(&self) -> impl Iterator<Item = &Reservation> {
        self.each(self.by_user.all())
    }

    pub fn usage(&self, uid: u32) -> Usage {
        self.usage.get(&uid).copied().unwrap_or_default()
    }

    /// Those for an ordinary user's packets that may share some with `flow`.
    pub fn of_users_near(&self, flow: &FlowPattern) -> impl Iterator<Item = &Reservation> {
        self.each(self.by_users_flow.near(flow).into_iter())
    }

    pub fn toward(&self, destination: IpAddr) -> impl Iterator<Item = &Reservation> {
        self.each(self.by_destination.get(destination))
    }

    pub fn destinations_in(&self, prefix: &IpNet) -> impl Iterator<Item = IpAddr> {
        self.by_destination
            .keys_in(prefix.network()..=prefix.broadcast())
    }
}
