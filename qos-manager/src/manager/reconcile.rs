//! Following the config file, the links and the routes as they change.

use std::collections::HashMap;

use anyhow::{Result, anyhow};
use intserv::{Flow, Handle};
use qos_daemon::{Access, PortOwners};
use qos_proto::v1::event::Kind;

use super::{
    Manager,
    reservation::{Owner, Request, Reservation},
};
use crate::{config::Config, interface::Interface};

impl Manager {
    /// Takes on `config`, and touches only what differs. An interface that cannot be set up is
    /// an error, but the rest is applied.
    pub fn configure(&mut self, config: &Config) -> Result<()> {
        self.access = Access::new(config.access.clone()).map_err(|fault| anyhow!(fault))?;
        let wanted = |name: &String| config.interfaces.iter().any(|one| one.name == *name);
        self.interfaces.retain(|name, _| wanted(name));
        for one in &config.interfaces {
            let interface = self.interfaces.entry(one.name.clone());
            interface
                .or_insert_with(|| Interface::new(one.clone()))
                .reconfigure(one.clone());
        }
        let outcome = self.refresh_interfaces();
        self.configure_standing(config.reservations.iter().map(Request::from).collect());
        self.settle_all();
        outcome
    }

    fn configure_standing(&mut self, wanted: Vec<Request>) {
        let handles = self
            .by_connection
            .get(&Owner::CONFIG.connection)
            .into_iter()
            .flatten();
        let mut old: HashMap<String, Reservation> = handles
            .filter_map(|handle| self.reservations.get(handle))
            .map(|reservation| (reservation.request.name.clone(), reservation.clone()))
            .collect();
        let mut wanted: Vec<_> = wanted
            .into_iter()
            .map(|new| (old.remove(&new.name), new))
            .collect();
        for gone in old.into_values() {
            self.end(gone.handle, "removed from the config");
        }
        // Those that shrink go first, to make room for those that grow.
        wanted.sort_by_key(|(old, new)| {
            old.as_ref()
                .is_none_or(|old| new.flowspec.rate() > old.request.flowspec.rate())
        });
        for (old, request) in wanted {
            match old {
                Some(old) if old.request == request => {}
                Some(old) => self.settle(Reservation { request, ..old }, "changed in the config"),
                None => match self.draft(Owner::CONFIG, request) {
                    Ok(mut new) => {
                        new.suspended = self.place(&mut new).err().map(|e| e.message().into());
                        if let Some(why) = &new.suspended {
                            tracing::warn!(name = new.request.name, "not in force: {why}");
                        }
                        self.record(new);
                    }
                    Err(refusal) => tracing::error!("{refusal}"),
                },
            }
        }
    }

    /// Catches up with the kernel's links and routes.
    pub fn reconcile(&mut self) {
        let before: Vec<_> = self
            .interfaces
            .values()
            .map(|i| i.trouble.clone())
            .collect();
        if let Err(error) = self.refresh_interfaces()
            && !self.interfaces.values().map(|i| &i.trouble).eq(&before)
        {
            tracing::error!("{error:#}");
        }
        self.settle_all();
    }

    fn refresh_interfaces(&mut self) -> Result<()> {
        self.links = self.netlink.links()?;
        let order: Vec<_> = (self.reservations.values())
            .map(|reservation| (reservation.slot, reservation.request.flowspec))
            .collect();
        let outcomes = self
            .interfaces
            .values_mut()
            .map(|one| one.refresh(&self.links, &order));
        outcomes.collect::<Vec<_>>().into_iter().collect()
    }

    /// Moves, suspends or resumes each reservation that is not where it belongs, oldest first.
    fn settle_all(&mut self) {
        for handle in self.reservations.keys().copied().collect::<Vec<_>>() {
            let reservation = self.reservations[&handle].clone();
            let place = self.locate(&reservation.request).ok();
            let session = (self.interfaces.get(&reservation.interface))
                .and_then(|interface| interface.session(reservation.slot))
                .map(|session| session.grant);
            if place.as_ref() != Some(&reservation.interface) {
                self.settle(reservation, "its route has changed");
            } else if session.is_none() || session != reservation.grant {
                self.settle(reservation, "its link has changed");
            }
        }
    }

    /// Puts a reservation in force, or else suspends it, and tells its owner.
    fn settle(&mut self, mut reservation: Reservation, cause: &str) {
        let before = reservation.suspended.clone();
        match self.place(&mut reservation) {
            Ok(()) if before.is_some() => {
                self.notify(&reservation, Kind::Resumed, "in force again")
            }
            Ok(()) => self.notify(&reservation, Kind::Changed, cause),
            Err(status) => {
                self.unplace(&reservation);
                reservation.suspended = Some(status.message().into());
                if before.is_none() {
                    self.notify(&reservation, Kind::Suspended, status.message());
                }
            }
        }
        self.reservations.insert(reservation.handle, reservation);
    }

    /// The chores of each second.
    pub fn tend(&mut self) {
        let idle = self
            .interfaces
            .values_mut()
            .map(Interface::tend)
            .filter(|&idle| idle)
            .count();
        if idle > 0
            || self
                .reservations
                .values()
                .any(|one| one.suspended.is_some())
        {
            self.reconcile();
        }
        self.drop_lost_ports();
    }

    /// Takes from ordinary users the flows whose port has gone to somebody else.
    fn drop_lost_ports(&mut self) {
        let mut handles: Vec<Handle> = self.by_user.values().flatten().copied().collect();
        handles.retain(|handle| !self.reservations[handle].request.flows.is_empty());
        if handles.is_empty() {
            return;
        }
        let flows = handles
            .iter()
            .flat_map(|handle| &self.reservations[handle].request.flows);
        let sources = flows.filter_map(|flow| Some((flow.protocol, flow.from.port?)));
        let Ok(ports) = PortOwners::of(sources) else {
            return;
        };
        for handle in handles {
            let mut reservation = self.reservations[&handle].clone();
            let lost = |flow: &mut Flow| {
                ports.is_anothers(reservation.owner.uid, flow.protocol, flow.from)
            };
            if reservation.request.flows.extract_if(.., lost).count() == 0 {
                continue;
            }
            let cause = "another user now has the source port of its flow";
            if reservation.request.flows.is_empty() {
                self.end(handle, cause);
            } else {
                self.settle(reservation, cause);
            }
        }
    }
}
