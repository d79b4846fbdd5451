//! One direction of a managed interface: its engine, and whether it is in service.

use anyhow::{Context, Result};
use intserv::Direction;
use qos_core::{Error, LinkChange};
use qos_netlink::Link;

use super::{claim::Claim, enforcer::Enforcer};
use crate::{
    config::InterfaceConfig,
    engine::{Engine, EngineKind, LinkModel},
};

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
    enforcer: Enforcer,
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
        let range = self.config.assumed_range(self.direction);
        let model = (self.config).link_model(self.direction, range, link.mtu, link.header_len());
        let was_in_service = self.trouble.is_none();
        self.running
            .take_if(|running| running.index != link.index || running.kind != kind);
        if let Some(enforcer) = self.enforcer() {
            enforcer.set_links(links);
        }
        if was_in_service && self.link_model() == Some(&model) {
            return Ok(None);
        }
        let admission = kind.model(&model).with_context(|| link.name.clone())?;
        let Some(running) = &mut self.running else {
            let claim = Claim::take(link)?;
            let engine = kind.start(link, &model, self.config.replace_qdisc)?;
            tracing::info!(
                "managing {} at {} with the {kind} engine",
                link.name,
                model.bandwidth
            );
            self.running = Some(Running {
                index: link.index,
                kind,
                model,
                enforcer: Enforcer::new(engine, link, links),
                _claim: claim,
            });
            return Ok(Some(LinkChange::Started(admission)));
        };
        if running.model != model {
            running.enforcer.engine.retune(&model)?;
            running.model = model;
        }
        Ok(Some(if was_in_service {
            LinkChange::Retuned(admission)
        } else {
            LinkChange::Started(admission)
        }))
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
