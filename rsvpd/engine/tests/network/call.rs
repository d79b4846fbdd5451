//! One guaranteed flow along a row of nodes, and what its ends are told.

use std::time::Duration;

use intserv::{Flowspec, Protocol, Rate, Service, Tspec};
use rsvp_engine::{Accept, ClientId, Coverage, Event, Offer, Settings, Wish};
use rsvp_wire::{Conditions, ErrorSpec, Session, Style};

use crate::net::*;

pub const PORT: u16 = 5004;
pub const RATE: Rate = Rate::from_mbit(1);
/// Long enough for any exchange, and too short for a repeat.
pub const MOMENT: Duration = Duration::from_millis(100);
pub const SECOND: Duration = Duration::from_secs(1);

/// The sender is node 0, and the receiver the last.
pub fn row(nodes: usize, settings: impl Fn(usize) -> Settings) -> Net {
    let links: Vec<_> = (1..nodes).map(|node| [node - 1, node]).collect();
    let links: Vec<_> = links.iter().map(|link| &link[..]).collect();
    Net::new(&links, 0, settings)
}

pub fn plain_row(nodes: usize) -> Net {
    row(nodes, |_| Settings::default())
}

impl Net {
    pub fn last(&self) -> usize {
        self.nodes.len() - 1
    }

    pub fn session(&self) -> Session {
        Session {
            protocol: Protocol::UDP,
            address: self.home(self.last()),
            port: PORT,
        }
    }

    pub fn call(&mut self, priority: u8, conditions: Conditions) -> ClientId {
        let id = self.open(0, self.session().address, PORT);
        let offer = Offer {
            sender: self.sender(0),
            tspec: Tspec::new(RATE),
            services: vec![Service::Guaranteed],
            ttl: 64,
            priority,
            conditions,
        };
        self.nodes[0].offer(self.now, id, &offer).unwrap();
        self.run(MOMENT);
        id
    }

    pub fn answer(&mut self, how: Accept) -> ClientId {
        let last = self.last();
        let id = self.open(last, self.session().address, PORT);
        self.nodes[last].wish(self.now, id, Some(Wish::Accept(Style::Fixed, how)));
        self.run(MOMENT);
        id
    }

    /// A call with no conditions, answered.
    pub fn connect(&mut self) {
        self.answer(Accept::default());
        self.call(0, Conditions::default());
    }

    /// The nodes that have something installed.
    pub fn holders(&self) -> Vec<usize> {
        let holds = |node: &usize| !self.nodes[*node].host.installed.is_empty();
        (0..self.nodes.len()).filter(holds).collect()
    }

    /// Takes a node's events.
    pub fn told(&mut self, node: usize) -> Vec<Event> {
        std::mem::take(&mut self.nodes[node].host.events)
    }

    /// Takes a node's events, the last of which must say that a reservation is in place.
    #[track_caller]
    pub fn granted(&mut self, node: usize) -> (Flowspec, Coverage) {
        match self.told(node).pop() {
            Some(
                Event::Reserved {
                    flowspec, coverage, ..
                }
                | Event::Confirmed {
                    flowspec, coverage, ..
                },
            ) => (flowspec, coverage),
            other => panic!("node {node} was last told {other:?}"),
        }
    }

    /// Takes a node's events, and returns the last error in them.
    #[track_caller]
    pub fn refusal(&mut self, node: usize) -> ErrorSpec {
        let events = self.told(node);
        let error = events.iter().rev().find_map(|event| match event {
            Event::PathError { error, .. } | Event::ResvError { error, .. } => Some(error.clone()),
            _ => None,
        });
        error.unwrap_or_else(|| panic!("node {node} was told {events:?}"))
    }
}
