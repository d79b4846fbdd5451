//! One direction of a managed interface: its engine, and whether it is in service.

use std::time::Duration;

use anyhow::{Context, Result};
use intserv::{Direction, Rate};
use ipnet::IpNet;
use qos_autorate::Decision;
use qos_core::{Error, LinkChange, health::Traffic};
use qos_netlink::Link;
use qos_shape::sys::now;

use super::{
    claim::Claim,
    enforcer::Enforcer,
    exempt,
    ifb::{self, Ifb},
    pace::{Pace, Passed},
};
use crate::{
    classifier::Redirect,
    config::{InterfaceConfig, LinkRate, RateRange},
    engine::{Engine, EngineKind, LinkModel},
    prober, speed,
};

/// A lower MTU does not keep the other end from sending datagrams of this size.
const LEAST_INCOMING_MTU: u32 = 1500;
const NO_EXEMPTION: &str = "cannot exempt any traffic";

pub struct Interface {
    config: InterfaceConfig,
    direction: Direction,
    running: Option<Running>,
    /// Why it takes no reservations now.
    trouble: Option<String>,
    /// What the core has yet to be told.
    change: Option<LinkChange>,
}

struct Running {
    index: u32,
    kind: EngineKind,
    model: LinkModel,
    pace: Pace,
    enforcer: Enforcer,
    /// For downloads. It comes after the enforcer, so that it outlasts the redirect.
    ifb: Option<Ifb>,
    _claim: Claim,
}

impl Interface {
    pub fn new(config: InterfaceConfig, direction: Direction) -> Self {
        Self {
            config,
            direction,
            running: None,
            trouble: None,
            change: None,
        }
    }

    pub fn config(&self) -> &InterfaceConfig {
        &self.config
    }

    pub fn direction(&self) -> Direction {
        self.direction
    }

    /// The name of the device that its engine runs on.
    pub fn device(&self) -> &str {
        let ifb = self
            .running
            .as_ref()
            .and_then(|running| running.ifb.as_ref());
        ifb.map_or(&self.config.name, |ifb| &ifb.link.name)
    }

    /// The rate in force.
    pub fn rate(&self) -> Option<Rate> {
        let running = self.running.as_ref()?;
        Some(running.pace.rate(&running.model))
    }

    /// The most that its engine may have been sending lately.
    pub fn highest_rate(&self) -> Rate {
        let highest = |running: &Running| running.pace.highest_rate(now(), &running.model);
        self.running.as_ref().map_or(Rate::ZERO, highest)
    }

    /// Runs the engine as the controller has decided.
    pub fn follow(&mut self, decision: Decision, shortfall: Option<Duration>) -> Result<()> {
        let Some(running) = &mut self.running else {
            return Ok(());
        };
        running.pace.shortfall = shortfall;
        let engine = &mut *running.enforcer.engine;
        (running.pace).apply(now(), engine, &running.model, decision)
    }

    /// The delay that probes meet while the link is below its floor.
    pub fn shortfall(&self) -> Option<Duration> {
        self.running.as_ref()?.pace.shortfall
    }

    pub fn count_bytes(&mut self) -> Option<Passed> {
        let running = self.running.as_mut()?;
        Some((running.pace).count(&mut *running.enforcer.engine, &running.model))
    }

    pub fn note_probe(&mut self) {
        if let Some(running) = &mut self.running {
            running.pace.probes.packets += 1;
            running.pace.probes.bytes += running.model.probe_frame().get();
        }
    }

    /// The probes that have left by it.
    pub fn probes(&self) -> Traffic {
        let running = self.running.as_ref();
        running.map_or_else(Traffic::default, |running| running.pace.probes)
    }

    /// Whether it follows its driver's speed, and that is no longer what it runs at. The kernel
    /// announces no change of speed that keeps the carrier.
    pub fn has_other_speed(&self, links: &[Link]) -> bool {
        let link = links.iter().find(|link| link.name == self.config.name);
        let follows = self.config.rate(self.direction) == Some(LinkRate::Link);
        let Some((link, model)) = link.filter(|_| follows).zip(self.link_model()) else {
            return false;
        };
        !speed::of(link).is_ok_and(|speed| speed.is_none_or(|speed| speed == model.bandwidth))
    }

    /// `None` while that is the speed of a link that is down.
    fn range(&self, link: &Link) -> Result<Option<RateRange>> {
        Ok(
            match self.config.rate(self.direction).and_then(LinkRate::range) {
                Some(given) => Some(given),
                None => speed::of(link)?.map(RateRange::from),
            },
        )
    }

    /// It takes effect at the next refresh.
    pub fn reconfigure(&mut self, config: InterfaceConfig) {
        self.config = config;
    }

    pub fn trouble(&self) -> Option<&str> {
        self.trouble.as_deref()
    }

    pub fn engine(&mut self) -> Option<&mut dyn Engine> {
        Some(&mut *self.enforcer()?.engine)
    }

    pub fn enforcer(&mut self) -> Option<&mut Enforcer> {
        Some(&mut self.running.as_mut()?.enforcer)
    }

    /// The settings that its engine runs with.
    pub fn link_model(&self) -> Option<&LinkModel> {
        self.running.as_ref().map(|running| &running.model)
    }

    pub fn take_change(&mut self) -> Option<LinkChange> {
        self.change.take()
    }

    /// Does the engine's chores, and drops an engine that is no longer in place.
    pub fn handle_tick(&mut self) {
        if let Some(Err(error)) = self.enforcer().map(Enforcer::handle_tick) {
            tracing::warn!(
                interface = self.config.name,
                "{error:#}; setting it up again"
            );
            self.running = None;
        }
    }

    /// Brings the engine in line with the config and with the kernel's `links`. A link that is
    /// missing or down is no error.
    pub fn refresh(&mut self, links: &[Link]) -> Result<()> {
        let name = self.config.name.clone();
        let Some(link) = links.iter().find(|link| link.name == name) else {
            self.running = None;
            let names = links.iter().map(|link| &link.name);
            self.wait(Error::unknown_interface(&name, names).to_string());
            return Ok(());
        };
        let change = match self.run_on(link, links) {
            Ok(change) => change,
            Err(error) => {
                self.running = None;
                self.set_trouble(format!("{error:#}"));
                return Err(error);
            }
        };
        if !link.up {
            self.wait(format!(
                "{name} is down: check its cable, or run `ip link set {name} up`"
            ));
            return Ok(());
        }
        if self.trouble.take().is_some() {
            tracing::info!(interface = name, "in service");
        }
        self.change = change;
        Ok(())
    }

    /// Starts or retunes the engine, and returns what that means for the core if the link is up.
    fn run_on(&mut self, link: &Link, links: &[Link]) -> Result<Option<LinkChange>> {
        let kind = self.config.engine();
        let Some(range) = self.range(link)? else {
            self.running = None;
            return Ok(None);
        };
        if self.config.moves() {
            prober::check_rights()?;
        }
        let mtu = match self.direction {
            Direction::Out => link.mtu,
            Direction::In => link.mtu.max(LEAST_INCOMING_MTU),
        };
        let model = (self.config).link_model(self.direction, range, mtu, link.header_len());
        let exempt = exempt::prefixes(&self.config.exempt, link, links)?;
        let was_in_service = self.trouble.is_none();
        self.running.take_if(|running| {
            running.index != link.index
                || running.kind != kind
                || running.model.has_exempt != model.has_exempt
                || (running.ifb.as_ref()).is_some_and(|ifb| !ifb.is_in_place(links))
        });
        // Each reservation is then checked again, since it may be for exempt traffic now.
        let mut has_other_exemptions = false;
        if let Some(Running { enforcer, .. }) = &mut self.running {
            enforcer.set_probes(&self.config.probe);
            enforcer.set_links(links);
            has_other_exemptions = enforcer.exempt() != exempt;
            if has_other_exemptions {
                enforcer.set_exempt(exempt.clone()).context(NO_EXEMPTION)?;
            }
        }
        if was_in_service && !has_other_exemptions && self.link_model() == Some(&model) {
            return Ok(None);
        }
        let admission = kind.model(&model).with_context(|| link.name.clone())?;
        let Some(running) = &mut self.running else {
            self.running = Some(self.start(link, links, model, exempt)?);
            return Ok(Some(LinkChange::Started(admission)));
        };
        if running.model != model {
            if let Some(ifb) = &mut running.ifb {
                ifb.set_mtu(model.mtu)?;
            }
            running.enforcer.engine.retune(&model)?;
            running.model = model;
            running.pace.note_retuned();
        }
        Ok(Some(if was_in_service {
            LinkChange::Retuned(admission)
        } else {
            LinkChange::Started(admission)
        }))
    }

    fn start(
        &self,
        link: &Link,
        links: &[Link],
        model: LinkModel,
        exempt: Vec<IpNet>,
    ) -> Result<Running> {
        let kind = self.config.engine();
        let claim = Claim::take(link, self.direction)?;
        if self.direction == Direction::In || self.config.download.is_none() {
            ifb::clear(link, links).context("cannot remove the IFB of an earlier manager")?;
        }
        let cannot_schedule = || format!("cannot schedule the downloads of {}", link.name);
        let ifb = (self.direction == Direction::In).then(|| Ifb::add(link, model.mtu));
        let ifb = ifb.transpose().with_context(cannot_schedule)?;
        let enforcer = if let Some(ifb) = &ifb {
            let redirect = Redirect {
                ifb: ifb.link.index,
                probes: self.config.probe.clone(),
            };
            kind.start_incoming(&ifb.link, link, &model)
                .and_then(|engine| Enforcer::incoming(engine, link, links, redirect, &exempt))
                .with_context(cannot_schedule)?
        } else {
            let engine = kind.start(link, &model, self.config.replace_qdisc)?;
            let mut enforcer = Enforcer::new(engine, link, links);
            if !exempt.is_empty() {
                enforcer.set_exempt(exempt).context(NO_EXEMPTION)?;
            }
            enforcer
        };
        tracing::info!(
            "managing {} at {} with the {kind} engine",
            model.name,
            model.bandwidth
        );
        Ok(Running {
            index: link.index,
            kind,
            model,
            pace: Pace::default(),
            enforcer,
            ifb,
            _claim: claim,
        })
    }

    fn wait(&mut self, trouble: String) {
        if self.trouble() != Some(&trouble) {
            tracing::warn!("{trouble}; waiting for it");
        }
        self.set_trouble(trouble);
    }

    fn set_trouble(&mut self, trouble: String) {
        if self.trouble() != Some(&trouble) {
            self.change = Some(LinkChange::OutOfService(trouble.clone()));
            self.trouble = Some(trouble);
        }
    }
}
