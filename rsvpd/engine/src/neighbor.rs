//! The nodes that this one hears from, and what each of them uses of it.

use std::{collections::HashMap, net::IpAddr, time::Duration};

use intserv::{Bytes, Policer, Rate, Time, Tspec};
use rsvp_wire::{Fault, MessageId};

use crate::{Denial, Limits, Usage, hello::Liveness, state::State, table::Slot};

/// How long a neighbour with no state is kept when there is no room for a new one.
const GRACE: Duration = Duration::from_secs(10);

#[derive(Debug)]
pub struct Neighbor {
    pub interface: u32,
    pub heard: Time,
    /// It can do refresh reduction.
    pub capable: bool,
    /// It said so, and then rejected a MESSAGE_ID.
    pub rejects_ids: bool,
    /// A router without RSVP lies between.
    pub distant: bool,
    pub authenticated: bool,
    pub udp: bool,
    pub states: usize,
    pub bps: u128,
    pub memory: u128,
    /// Each message counts as a byte.
    pub messages: Policer,
    /// The session that each of its messages is about. After a restart it uses its numbers again,
    /// so the epoch is part of the key.
    pub ids: HashMap<MessageId, Slot>,
    /// When it last acknowledged a message.
    pub acknowledged: Option<Time>,
    pub liveness: Liveness,
    /// It is a NAT, and this host is the destination of a flow that it translates.
    pub translates: bool,
    /// This node is such a NAT, and that neighbour's messages come addressed to this inside host.
    pub alias: Option<IpAddr>,
}

impl Neighbor {
    /// What its requests are charged in all.
    pub fn usage(&self) -> Usage {
        let narrow = |sum| u64::try_from(sum).unwrap_or(u64::MAX);
        Usage {
            rate: Rate::from_bps(narrow(self.bps)),
            memory: Bytes::new(narrow(self.memory)),
        }
    }

    pub fn takes_ids(&self) -> bool {
        self.capable && !self.rejects_ids
    }
}

fn message_bucket(per_second: u32) -> Tspec {
    Tspec {
        rate: Rate::from_bps(8 * u64::from(per_second)),
        burst: Bytes::from(per_second),
        peak: None,
        min_packet: 1,
        max_packet: 1,
    }
}

#[derive(Debug, Default)]
pub struct Neighbors {
    pub table: HashMap<IpAddr, Neighbor>,
    states: usize,
    next_sweep: Time,
}

impl Neighbors {
    /// `None` if it is new, and the table is full.
    pub fn hear(&mut self, now: Time, address: IpAddr, limits: &Limits) -> Option<&mut Neighbor> {
        if self.table.len() >= Limits::NEIGHBORS && !self.table.contains_key(&address) {
            if now >= self.next_sweep {
                self.next_sweep = now + Duration::from_secs(1);
                self.table
                    .retain(|_, one| one.states > 0 || now - one.heard < GRACE);
            }
            if self.table.len() >= Limits::NEIGHBORS {
                return None;
            }
        }
        let neighbor = self.table.entry(address).or_insert_with(|| Neighbor {
            interface: 0,
            heard: now,
            capable: false,
            rejects_ids: false,
            distant: false,
            authenticated: false,
            udp: false,
            states: 0,
            bps: 0,
            memory: 0,
            messages: Policer::new(&message_bucket(limits.neighbor_messages)),
            ids: HashMap::new(),
            acknowledged: None,
            liveness: Liveness::default(),
            translates: false,
            alias: None,
        });
        neighbor.heard = now;
        Some(neighbor)
    }

    pub fn set_message_rate(&mut self, now: Time, per_second: u32) {
        for neighbor in self.table.values_mut() {
            neighbor.messages.retune(&message_bucket(per_second), now);
        }
    }

    pub fn book(&mut self, state: &State) {
        for (address, lease, charged) in state.leases() {
            if let Some(neighbor) = self.table.get_mut(&address) {
                self.states += 1;
                neighbor.states += 1;
                neighbor.bps += u128::from(charged.rate.bps());
                neighbor.memory += u128::from(charged.memory.get());
                neighbor.ids.extend(lease.id.map(|id| (id, state.slot)));
            }
        }
    }

    pub fn unbook(&mut self, state: &State) {
        for (address, lease, charged) in state.leases() {
            if let Some(neighbor) = self.table.get_mut(&address) {
                self.states -= 1;
                neighbor.states -= 1;
                neighbor.bps -= u128::from(charged.rate.bps());
                neighbor.memory -= u128::from(charged.memory.get());
                lease.id.map(|id| neighbor.ids.remove(&id));
            }
        }
    }

    /// Whether `address` may add `states` and `more` to `state`, which is not booked.
    pub fn permit(
        &self,
        limits: &Limits,
        state: &State,
        address: IpAddr,
        states: usize,
        more: Usage,
    ) -> Result<(), Denial> {
        let booked = self.table.get(&address);
        let mut count = booked.map_or(0, |one| one.states);
        let mut held = booked.map_or(Usage::ZERO, Neighbor::usage);
        for (_, _, charged) in state.leases().filter(|lease| lease.0 == address) {
            count += 1;
            held = held.plus(charged);
        }
        let limit = Usage {
            rate: limits.neighbor_bandwidth,
            memory: limits.neighbor_memory,
        };
        let free = limit.minus(held);
        let detail = if states > 0 && self.states + state.leases().count() + states > limits.states
        {
            format!(
                "this node holds {} states, which is its limit",
                limits.states
            )
        } else if states > 0 && count + states > limits.neighbor_states {
            format!("{address} keeps {count} states here, which is its limit")
        } else if more.rate > free.rate {
            let (more, free) = (more.rate, free.rate);
            format!("{address} asked for {more} more, and its limit leaves {free} free")
        } else if more.memory > free.memory {
            let (more, free) = (more.memory, free.memory);
            format!("{address} asked for {more} more of buffers, and its limit leaves {free} free")
        } else {
            return Ok(());
        };
        Err(Denial::new(Fault::POLICY, detail))
    }
}
