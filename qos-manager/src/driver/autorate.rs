//! Running the controller of each interface whose bandwidth moves: its probes, and its engines.

use std::{collections::BTreeMap, io, iter::successors, net::IpAddr, time::Duration};

use intserv::{Bytes, Direction, Time};
use ipnet::IpNet;
use qos_autorate::{Autorate, Both, Counts, Decision, Limits, Probe, Settings};
use qos_netlink::{Link, Netlink};
use qos_shape::sys::now;
use tokio::time::sleep;

use super::{Driver, Mailbox, Stopped, Urgency, interface::Interface};
use crate::{
    classifier::topology::carrier,
    engine::LinkModel,
    prober::{self, Exit, Prober},
    wireless,
};

/// How soon a bandwidth that has begun to move is noticed.
const REST: Duration = Duration::from_millis(500);
/// How often the socket of a silent address is opened anew, for another route or source address.
const REOPEN_AFTER: Duration = Duration::from_secs(3);
const DIRECTIONS: [Direction; 2] = [Direction::Out, Direction::In];

/// What finds the rates of one interface.
pub struct Probing {
    controller: Autorate,
    identifier: u16,
    addresses: BTreeMap<IpAddr, Address>,
    was_blind: bool,
    has_guessed: bool,
}

#[derive(Default)]
struct Address {
    prober: Option<Prober>,
    /// The tag that its socket has, and when that was opened.
    opened: Option<(u32, Time)>,
    /// Why its last probe could not be sent.
    error: Option<io::Error>,
    was_silent: bool,
    was_exempt: bool,
}

/// Ticks the controllers for as long as the driver runs.
pub async fn watch(driver: Mailbox) -> Result<(), Stopped> {
    loop {
        let next = driver.call(Urgency::Privileged, Driver::find_rates).await?;
        sleep(next - now()).await;
    }
}

fn limits(model: &LinkModel) -> Limits {
    Limits {
        floor: model.bandwidth,
        ceiling: model.ceiling,
        frame: model.frame().into(),
        best_effort: model.shares.best_effort.max.bps() as f64 / model.bandwidth.bps() as f64,
    }
}

/// The interface to route probes by. A VLAN or a bridge has the addresses of the one below it.
fn exit_device(netlink: &mut Netlink, links: &[Link], managed: &Link, address: IpAddr) -> String {
    let route = netlink.route_to(address).ok().flatten();
    let routed = route.and_then(|route| links.iter().find(|link| link.index == route.index));
    let leads_to_managed = |routed: &&Link| {
        let mut stack = successors(Some(*routed), |link| carrier(link, links));
        stack.any(|link| link.index == managed.index || managed.controller == Some(link.index))
    };
    routed
        .filter(leads_to_managed)
        .unwrap_or(managed)
        .name
        .clone()
}

impl Probing {
    fn new(settings: Settings) -> Self {
        Self {
            controller: Autorate::new(now(), settings),
            identifier: prober::new_identifier(),
            addresses: BTreeMap::new(),
            was_blind: false,
            has_guessed: false,
        }
    }

    pub fn silent_addresses(&self) -> impl Iterator<Item = &IpAddr> {
        let addresses = self.addresses.keys();
        addresses.filter(|&&address| self.controller.is_silent(address))
    }

    /// Gives each address a socket that suits `tag`, and closes those of any others.
    fn open_sockets(&mut self, netlink: &mut Netlink, links: &[Link], link: &Link, tag: u32) {
        let wanted = &self.controller.settings().addresses;
        self.addresses.retain(|address, _| wanted.contains(address));
        for &address in wanted {
            let state = self.addresses.entry(address).or_default();
            let is_doubtful = state.error.is_some() || self.controller.is_silent(address);
            let is_good = |(old_tag, since)| {
                old_tag == tag && !(is_doubtful && now() - since >= REOPEN_AFTER)
            };
            if state.opened.is_some_and(is_good) {
                continue;
            }
            let exit = Exit {
                device: exit_device(netlink, links, link, address),
                tag,
                needs_mark: wireless::resets_priority(link),
            };
            state.opened = Some((tag, now()));
            (state.prober, state.error) = match Prober::open(address, self.identifier, &exit) {
                Ok(prober) => (Some(prober), None),
                Err(error) => (None, Some(error)),
            };
        }
    }

    /// Returns whether it has left.
    fn send(&mut self, probe: &Probe) -> bool {
        let Some(Address {
            prober: Some(prober),
            error,
            ..
        }) = self.addresses.get_mut(&probe.address)
        else {
            return false;
        };
        *error = prober.send(probe).err();
        error.is_none()
    }

    fn read_replies(&mut self) {
        let mut replies = Vec::new();
        for prober in self.addresses.values().flat_map(|one| &one.prober) {
            prober.read_replies(&mut replies);
        }
        replies.sort_by_key(|reply| reply.received);
        for reply in &replies {
            self.controller.handle_reply(reply);
        }
    }

    fn log_changes(&mut self, interface: &str, exempt: &[IpNet]) {
        for (&address, state) in &mut self.addresses {
            let is_exempt = exempt.iter().any(|prefix| prefix.contains(&address));
            if is_exempt && !state.was_exempt {
                tracing::warn!(
                    interface,
                    "{address} is exempt, so it is likely on this side of the bottleneck, where \
                     probes show no queue: give --probe an address beyond it"
                );
            }
            state.was_exempt = is_exempt;
            let is_silent = self.controller.is_silent(address);
            match (is_silent, &state.error) {
                _ if is_silent == state.was_silent => {}
                (false, _) => tracing::info!(interface, "{address} answers probes again"),
                (true, None) => tracing::warn!(interface, "{address} does not answer probes"),
                (true, Some(error)) => tracing::warn!(interface, "cannot probe {address}: {error}"),
            }
            state.was_silent = is_silent;
        }
        let is_blind = self.controller.is_blind();
        if is_blind && !self.was_blind {
            tracing::warn!(
                interface,
                "no probe is answered, so the rate stays at its floor: give --probe an address \
                 beyond the bottleneck that answers ping"
            );
        }
        self.was_blind = is_blind;
        if self.controller.is_guessing() && !std::mem::replace(&mut self.has_guessed, true) {
            tracing::warn!(
                interface,
                "both directions are full and the probes give only the round trip, so one may be \
                 slowed for the other's queue: give --probe an IPv4 address that answers ICMP \
                 timestamps"
            );
        }
    }
}

impl Driver {
    /// Does one tick of each controller that is due, and returns when to call again.
    fn find_rates(&mut self) -> Time {
        let moves = |one: &&Interface| one.direction() == Direction::Out && one.config().moves();
        let moving = self.interfaces.values().filter(moves);
        let names: Vec<String> = moving.map(|one| one.config().name.clone()).collect();
        // A link that has been down may be another one now, so it starts anew.
        let mut earlier = std::mem::take(&mut self.probing);
        let mut next = now() + REST;
        for name in names {
            if let Some(settings) = self.probe_settings(&name) {
                let old = earlier.remove(&name);
                let mut probing = old.unwrap_or_else(|| Probing::new(settings.clone()));
                if *probing.controller.settings() != settings {
                    probing.controller.reconfigure(settings);
                }
                if probing.controller.next_tick() <= now() {
                    self.tick_controller(&name, &mut probing);
                }
                next = next.min(probing.controller.next_tick());
                self.probing.insert(name, probing);
            }
        }
        for name in earlier.keys() {
            self.apply_rates(name, None);
        }
        next
    }

    /// `None` while the interface is out of service.
    fn probe_settings(&self, name: &str) -> Option<Settings> {
        let model = |direction: Direction| {
            let interface = self.interfaces.get(&direction.link_name(name))?;
            interface
                .link_model()
                .filter(|_| interface.trouble().is_none())
        };
        let upload = model(Direction::Out)?;
        let download = model(Direction::In);
        let spacing = |model: &LinkModel| model.probing.time_for(model.probe_frame());
        Some(Settings {
            upload: limits(upload),
            download: download.map(limits),
            addresses: self.interfaces.get(name)?.config().probe.clone(),
            spacing: download
                .map_or(Duration::ZERO, spacing)
                .max(spacing(upload)),
        })
    }

    fn tick_controller(&mut self, name: &str, probing: &mut Probing) {
        let link = self.links.iter().find(|link| link.name == name);
        let engine = self.interfaces.get_mut(name).and_then(Interface::engine);
        if let Some((link, engine)) = link.zip(engine) {
            probing.open_sockets(&mut self.netlink, &self.links, link, engine.probe_tag());
        }
        let counts = self.count_bytes(name);
        probing.controller.handle_tick(now(), counts);
        // First of all, since its time has been taken.
        if let Some(probe) = probing.controller.poll_probe()
            && probing.send(&probe)
            && let Some(interface) = self.interfaces.get_mut(name)
        {
            interface.note_probe();
        }
        probing.read_replies();
        if let Some(enforcer) = self.enforcer(name) {
            probing.log_changes(name, enforcer.exempt());
        }
        self.apply_rates(name, Some(&probing.controller));
    }

    fn count_bytes(&mut self, name: &str) -> Counts {
        let passed = Both::from_fn(|direction| {
            let interface = self.interfaces.get_mut(&direction.link_name(name))?;
            interface.count_bytes()
        });
        let upload = passed.upload.unwrap_or_default().sent;
        let Some(download) = passed.download else {
            let link = self.netlink.link(name).ok().flatten();
            let received = Bytes::new(link.map_or(0, |link| link.received_bytes));
            return Counts {
                scheduled: Both {
                    upload,
                    download: received,
                },
                received,
            };
        };
        Counts {
            scheduled: Both {
                upload,
                download: download.sent,
            },
            received: download.offered,
        }
    }

    /// With no controller, both directions go back to their floors.
    fn apply_rates(&mut self, name: &str, controller: Option<&Autorate>) {
        for direction in DIRECTIONS {
            let Some(interface) = self.interfaces.get_mut(&direction.link_name(name)) else {
                continue;
            };
            let Some(model) = interface.link_model() else {
                continue;
            };
            let at_floor = Decision {
                rate: model.bandwidth,
                is_paused: false,
            };
            let decision = controller.map_or(at_floor, |one| one.decision(direction));
            let shortfall = controller.and_then(|one| one.shortfall(direction));
            // If the engine is gone, its next tick finds that out and sets it up again.
            if let Err(error) = interface.follow(decision, shortfall) {
                tracing::debug!(interface = name, "cannot set the rate: {error:#}");
            }
        }
    }
}
