//! Following the config file and the kernel's links and routes, and telling the core.

use std::{collections::BTreeMap, iter::successors, net::IpAddr};

use anyhow::Result;
use intserv::Direction;
use ipnet::{IpNet, Ipv4Net, Ipv6Net};
use qos_core::{LinkChange, Quota, Request};
use qos_netlink::Changed;

use super::{Driver, interface::Interface};
use crate::{classifier::topology::carrier, config::Config};

impl Driver {
    /// Takes on `config` with these `standing` reservations, and touches only what differs. An
    /// interface that cannot be set up is an error, but the rest is applied.
    pub fn configure(&mut self, config: &Config, standing: Vec<Request>) -> Result<()> {
        self.core.set_quota(Quota {
            reservations: config.access.max_reservations,
            rate: config.access.max_rate,
            memory: config.access.max_memory,
            priority: config.access.max_priority,
        });
        let mut links = BTreeMap::new();
        for wanted in &config.interfaces {
            let named = |direction: Direction| (direction.link_name(&wanted.name), wanted);
            links.extend(wanted.directions().map(named));
        }
        // Which interface a route stands for depends on which are managed.
        let changed = match links.keys().eq(self.interfaces.keys()) {
            true => Changed::NOTHING,
            false => Changed::Anything,
        };
        let is_gone = |name: &String, _: &mut Interface| !links.contains_key(name);
        for (name, _) in self.interfaces.extract_if(.., is_gone) {
            self.core.handle_link(&name, LinkChange::Removed);
        }
        for (name, wanted) in links {
            let direction = Direction::of_link(&name);
            self.interfaces
                .entry(name)
                .and_modify(|interface| interface.reconfigure(wanted.clone()))
                .or_insert_with(|| Interface::new(wanted.clone(), direction));
        }
        let links = self.read_links();
        self.read_routes(&changed);
        self.carry_out();

        let standing = self.core.set_standing(standing);
        self.read_routes(&Changed::NOTHING);
        self.core.handle_tick();
        self.carry_out();
        links?;
        Ok(standing?)
    }

    /// Catches up with the kernel's links and routes.
    pub fn handle_network_change(&mut self, changed: &Changed) {
        let before = self.troubles();
        if let Err(error) = self.read_links()
            && self.troubles() != before
        {
            tracing::error!("{error:#}");
        }
        self.read_routes(changed);
        self.carry_out();
    }

    /// The chores of each second.
    pub fn handle_tick(&mut self) {
        let mut all_running = true;
        for (name, interface) in &mut self.interfaces {
            let was_running = interface.engine().is_some();
            interface.handle_tick();
            if was_running && interface.engine().is_none() {
                self.health.note_removed(name);
            }
            all_running &= interface.engine().is_some();
        }
        let has_other_speed = |one: &Interface| one.has_other_speed(&self.links);
        if !all_running || self.interfaces.values().any(has_other_speed) {
            self.handle_network_change(&Changed::NOTHING);
        }
        self.core.handle_tick();
        self.carry_out();
    }

    /// The name of the interface that `destination` is routed to. For a VLAN or the like that is
    /// not managed, it is that of a managed interface below it.
    pub(super) fn route(&mut self, destination: Option<IpAddr>) -> Option<String> {
        let index = self.netlink.route_to(destination?).ok()??.index;
        let name = |driver: &Self| {
            let routed = driver.links.iter().find(|link| link.index == index)?;
            let mut stack = successors(Some(routed), |link| carrier(link, &driver.links));
            let managed = stack.find(|link| driver.interfaces.contains_key(&link.name));
            Some(managed.unwrap_or(routed).name.clone())
        };
        name(self).or_else(|| {
            // The link is newer than the last change that was reported.
            self.list_links().ok()?;
            name(self)
        })
    }

    /// Looks up the destinations that `changed` bears on, and those that are new.
    pub(super) fn read_routes(&mut self, changed: &Changed) {
        let everywhere = [IpNet::V4(Ipv4Net::default()), IpNet::V6(Ipv6Net::default())];
        let destinations = self.core.take_destinations(match changed {
            Changed::Routes(prefixes) => prefixes,
            Changed::Anything => &everywhere,
        });
        let look_up = |destination| (destination, self.route(Some(destination)));
        let routes: Vec<_> = destinations.into_iter().map(look_up).collect();
        self.core.handle_routes(routes);
    }

    fn list_links(&mut self) -> qos_netlink::Result<()> {
        self.links = self.netlink.links()?;
        let names = self.links.iter().map(|link| link.name.clone());
        self.core.set_interfaces(names.collect());
        Ok(())
    }

    /// Brings each engine in line with its link, and returns the first failure.
    fn read_links(&mut self) -> Result<()> {
        self.list_links()?;
        let mut outcome = Ok(());
        for (name, interface) in &mut self.interfaces {
            outcome = outcome.and(interface.refresh(&self.links));
            if let Some(change) = interface.take_change() {
                self.core.handle_link(name, change);
            }
        }
        outcome
    }

    fn troubles(&self) -> Vec<Option<String>> {
        let troubles = self.interfaces.values().map(Interface::trouble);
        troubles.map(|trouble| trouble.map(String::from)).collect()
    }
}
