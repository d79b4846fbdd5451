//! Reading the engines for the core's judge of health, and telling owners what it finds.

use std::{
    collections::{BTreeMap, HashMap, HashSet},
    hash::{BuildHasher, RandomState},
    time::Duration,
};

use intserv::{Handle, Time};
use qos_core::{
    Owner, Reservation, State,
    health::{Health, LinkFaults, LinkWatch, Promise, Watch},
};
use qos_proto::v1::{self, event::Kind};
use qos_shape::sys::now;
use tokio::time::{MissedTickBehavior, interval, sleep};

use super::{Driver, Mailbox, Stopped, Urgency, below, interface::Interface};
use crate::message;

/// For each this many reservations, the reading of them all comes a second later.
const READ_EACH_SECOND: usize = 4000;
/// The most that are read one by one in between, and the most that are glanced at.
const MAX_UNSETTLED: usize = 256;
const MAX_SUSPECTS: usize = 64;
/// The glances between two readings, and the longest pause before each. They fit in a second.
const GLANCES: usize = 7;
const LONGEST_PAUSE_MS: u64 = 130;

/// The health of all reservations that are in force.
#[derive(Default)]
pub struct Monitor {
    links: HashMap<String, LinkWatch>,
    watches: HashMap<Handle, Watch>,
    /// Those that have shown a sign of trouble lately.
    unsettled: Vec<Handle>,
    /// Those whose queue may be standing.
    suspects: Vec<Handle>,
    /// When all were last read, and the seconds that have been skipped since.
    read_all_at: Time,
    skipped: usize,
    /// The connections that have asked for health events.
    listeners: HashSet<u64>,
}

impl Monitor {
    pub fn set_listener(&mut self, connection: u64, listens: bool) {
        match listens {
            true => self.listeners.insert(connection),
            false => self.listeners.remove(&connection),
        };
    }

    pub fn note_removed(&mut self, interface: &str) {
        let link = self.links.entry(interface.into()).or_default();
        link.note_removed();
    }

    /// For a reservation that has ended, or is suspended.
    pub fn forget(&mut self, handle: Handle) {
        self.watches.remove(&handle);
    }

    /// Fills in the health of `reservation`, which `message` describes.
    pub fn describe(&self, reservation: &Reservation, message: &mut v1::Reservation) {
        if !message.suspended.is_empty() {
            message.set_health(v1::Health::Broken);
            message.health_cause = format!("it is out of force: {}", message.suspended);
            return;
        }
        if !message.uncovered.is_empty() {
            message.set_health(v1::Health::Broken);
            message.health_cause = message.uncovered.clone();
            return;
        }
        let sent = message.counters.map_or(0, |counters| counters.sent_packets);
        let health = match self.watches.get(&Handle(message.handle)) {
            Some(watch) => watch.health_after(sent),
            None => Watch::new(Time::ZERO).health_after(sent),
        };
        message.set_health(state(health));
        message.health_cause = health.explain(reservation.is_shrunk());
    }
}

fn state(health: Health) -> v1::Health {
    match health {
        Health::Kept => v1::Health::Kept,
        Health::Idle => v1::Health::Idle,
        Health::Overrun(_) => v1::Health::Overrun,
        Health::Broken(_) => v1::Health::Broken,
    }
}

/// Has the driver judge each second, and glance in between while it asks for that.
pub async fn watch(driver: Mailbox) -> Result<(), Stopped> {
    let mut seconds = interval(Duration::from_secs(1));
    seconds.set_missed_tick_behavior(MissedTickBehavior::Delay);
    loop {
        seconds.tick().await;
        let mut has_suspects = driver.call(Urgency::Privileged, Driver::judge).await?;
        for _ in 0..GLANCES {
            if !has_suspects {
                break;
            }
            // At random, so that no sender's rhythm can fall in step.
            let random = RandomState::new().hash_one(());
            let pause = LONGEST_PAUSE_MS - random % (LONGEST_PAUSE_MS * 2 / 3);
            sleep(Duration::from_millis(pause)).await;
            has_suspects = driver.call(Urgency::Privileged, Driver::glance).await?;
        }
    }
}

impl Driver {
    /// How many reservations each interface has in each state.
    pub fn health_counts(&self) -> BTreeMap<(String, v1::Health), u64> {
        let mut counts = BTreeMap::new();
        for name in self.interfaces.keys() {
            counts.extend(v1::Health::ALL.map(|health| ((name.as_str(), health), 0)));
        }
        for one in self.core.list(&Owner::CONFIG, Handle(0)) {
            let watch = self.health.watches.get(&one.handle);
            let health = match one.state {
                State::InForce if one.uncovered.is_none() => {
                    state(watch.map_or(Health::Idle, Watch::health))
                }
                _ => v1::Health::Broken,
            };
            *counts.entry((one.interface.as_str(), health)).or_default() += 1;
        }
        let owned = counts.into_iter();
        owned
            .map(|((name, health), count)| ((name.into(), health), count))
            .collect()
    }

    /// Returns whether any reservation wants a glance.
    fn judge(&mut self) -> bool {
        let faults = self.judge_links();
        let monitor = &mut self.health;
        let is_due = monitor.skipped >= monitor.watches.len() / READ_EACH_SECOND;
        let reads_all = is_due || faults.values().any(LinkFaults::has_incident);
        let unsettled = std::mem::take(&mut monitor.unsettled);
        let reservations: Vec<&Reservation> = match reads_all {
            true => self.core.list(&Owner::CONFIG, Handle(0)).collect(),
            false => (unsettled.iter())
                .filter_map(|&handle| self.core.get(&Owner::CONFIG, handle).ok())
                .collect(),
        };

        monitor.suspects.clear();
        let mut changed = Vec::new();
        for (name, interface) in &mut self.interfaces {
            let here = || reservations.iter().filter(|one| one.interface == *name);
            let Some((engine, faults)) = interface.engine().zip(faults.get(name)) else {
                continue;
            };
            let all = (reads_all && here().next().is_some()).then(|| engine.read_all());
            let time = now();
            for one in here() {
                let reading = match &all {
                    Some(all) => all.get(&one.slot).copied(),
                    None => engine.read(one.slot),
                };
                let Some((reading, grant)) = reading.zip(one.grant_in_force()) else {
                    continue;
                };
                let promise = Promise {
                    flowspec: grant.flowspec,
                    delay_bound: grant.delay_bound,
                    is_reserved: grant.load().treatment.is_reserved(),
                };
                let new = || Watch::new(monitor.read_all_at);
                let watch = monitor.watches.entry(one.handle).or_insert_with(new);
                let change = watch.observe(time, &promise, reading, faults);
                changed.extend(change.map(|health| (one.handle, health)));
                if watch.is_unsettled() && monitor.unsettled.len() < MAX_UNSETTLED {
                    monitor.unsettled.push(one.handle);
                }
                if watch.wants_glance() && monitor.suspects.len() < MAX_SUSPECTS {
                    monitor.suspects.push(one.handle);
                }
            }
        }
        monitor.skipped += 1;
        if reads_all {
            monitor.read_all_at = now();
            monitor.skipped = 0;
        }
        for (handle, health) in changed {
            self.tell_health(handle, health);
        }
        !self.health.suspects.is_empty()
    }

    fn judge_links(&mut self) -> HashMap<String, LinkFaults> {
        let watches = &mut self.health.links;
        watches.retain(|name, _| {
            let interface = self.interfaces.get(name);
            interface.is_some_and(|interface| interface.trouble().is_none())
        });
        let mut faults = HashMap::new();
        for (name, interface) in &mut self.interfaces {
            let bandwidth =
                (interface.link_model()).map_or(intserv::Rate::ZERO, |link| link.bandwidth);
            if interface.engine().is_none() {
                continue;
            }
            let reading = below::read(&mut self.netlink, &self.links, interface);
            let watch = watches.entry(name.clone()).or_default();
            let found = reading.map(|reading| watch.observe(now(), bandwidth, reading));
            faults.insert(name.clone(), found.unwrap_or_default());
        }
        faults
    }

    /// Looks at the suspects' queues, and returns whether any is still standing.
    fn glance(&mut self) -> bool {
        let monitor = &mut self.health;
        monitor.suspects.retain(|handle| {
            let mut look = || {
                let one = self.core.get(&Owner::CONFIG, *handle).ok()?;
                let interface = self.interfaces.get_mut(&one.interface);
                let reading = interface.and_then(Interface::engine)?.read(one.slot)?;
                let watch = monitor.watches.get_mut(handle)?;
                watch.glance(reading.backlog.packets);
                Some(watch.wants_glance())
            };
            look() == Some(true)
        });
        !monitor.suspects.is_empty()
    }

    /// Tells an owner that some of the senders' packets pass the reservation by, or no longer do.
    pub fn handle_uncovered(&mut self, handle: Handle, uncovered: Option<String>) {
        if let Some(what) = &uncovered {
            tracing::warn!(%handle, "{what}");
        }
        self.core.handle_uncovered(handle, uncovered);
        let watch = self.health.watches.get(&handle);
        self.tell_health(handle, watch.map_or(Health::Idle, Watch::health));
    }

    fn tell_health(&mut self, handle: Handle, health: Health) {
        let Ok(reservation) = self.core.get(&Owner::CONFIG, handle) else {
            return;
        };
        let owner = reservation.owner;
        let mut listeners = self.audience.of(reservation);
        listeners.retain(|connection| self.health.listeners.contains(connection));
        for &connection in &listeners {
            let mut described = message::reservation(reservation);
            self.health.describe(reservation, &mut described);
            let event = v1::Event {
                kind: Kind::Health.into(),
                detail: described.health_cause.clone(),
                reservation: Some(described),
                ..Default::default()
            };
            self.audience.send(connection, event);
        }
        let is_unheard = owner.privileged && !listeners.contains(&owner.connection);
        if is_unheard && matches!(health, Health::Overrun(_) | Health::Broken(_)) {
            // The config has no other way to hear of it.
            let name = &reservation.request.name;
            let cause = health.explain(reservation.is_shrunk());
            tracing::warn!(%handle, name, "{}: {cause}", state(health).word());
        }
    }
}
