//! One managed interface: its ledger, its engine, and whether it is in service.

mod claim;

use std::collections::HashMap;

use anyhow::{Context, Result, anyhow};
use intserv::{Flow, Flowspec, Service};
use qos_netlink::Link;
use qos_proto::{Refusal, v1, v1::refusal::Cause};
use tonic::Status;

use crate::{
    admission::{Grant, Ledger, LinkModel},
    config::InterfaceConfig,
    engine::{self, Engine, Session, Slot},
};

pub struct Interface {
    config: InterfaceConfig,
    running: Option<Running>,
    /// Why it takes no reservations now.
    pub trouble: Option<String>,
}

struct Running {
    index: u32,
    engine: Box<dyn Engine>,
    ledger: Ledger,
    sessions: HashMap<Slot, Session>,
    flows: HashMap<Flow, Slot>,
    _claim: claim::Claim,
}

/// Says that there is no interface `name`, and which there are.
pub fn unknown(name: &str, links: &[Link]) -> String {
    let names: Vec<_> = links
        .iter()
        .take(20)
        .map(|link| link.name.as_str())
        .collect();
    format!(
        "there is no interface called {name:?}: use one of {}",
        names.join(", ")
    )
}

impl Interface {
    pub fn new(config: InterfaceConfig) -> Self {
        Self {
            config,
            running: None,
            trouble: None,
        }
    }

    pub fn name(&self) -> &str {
        &self.config.name
    }

    pub fn reconfigure(&mut self, config: InterfaceConfig) {
        self.config = config;
    }

    /// Brings the engine in line with the config and with the kernel's `links`. Sessions that
    /// no longer fit are dropped, the last in `order` first. A missing or down link is no error.
    pub fn refresh(&mut self, links: &[Link], order: &[(Slot, Flowspec)]) -> Result<()> {
        let link = links.iter().find(|link| link.name == self.config.name);
        let outcome = link.map_or(Ok(()), |link| self.run_on(link, order));
        let trouble = match (link, &outcome) {
            (None, _) => Some(unknown(self.name(), links)),
            (_, Err(error)) => Some(format!("{error:#}")),
            (Some(link), _) => (!link.up).then(|| {
                format!(
                    "{0} is down: check its cable, or run `ip link set {0} up`",
                    link.name
                )
            }),
        };
        if link.is_none() || outcome.is_err() {
            self.running = None;
        }
        if trouble != self.trouble && outcome.is_ok() {
            match &trouble {
                Some(trouble) => tracing::warn!("{trouble}; waiting for it"),
                None => tracing::info!(interface = self.name(), "in service"),
            }
        }
        self.trouble = trouble;
        outcome
    }

    fn run_on(&mut self, link: &Link, order: &[(Slot, Flowspec)]) -> Result<()> {
        let model = LinkModel::new(&self.config, link.mtu, link.header_len())
            .map_err(|fault| anyhow!("{}: {fault}", link.name))?;
        let same = |running: &Running| {
            running.index == link.index && running.ledger.model.engine == model.engine
        };
        match &mut self.running {
            Some(running) if same(running) && running.ledger.model == model => {}
            Some(running) if same(running) => running.retune(model, order)?,
            _ => {
                self.running = None;
                let claim = claim::Claim::take(link)?;
                self.running = Some(Running {
                    index: link.index,
                    engine: engine::start(&self.config, link, &model)?,
                    ledger: Ledger::new(model),
                    sessions: HashMap::new(),
                    flows: HashMap::new(),
                    _claim: claim,
                });
                let (name, bandwidth, engine) =
                    (&link.name, self.config.bandwidth, self.config.engine());
                tracing::info!("managing {name} at {bandwidth} with the {engine} engine");
            }
        }
        Ok(())
    }

    /// Does the engine's chores, and says whether a refresh is called for.
    pub fn tend(&mut self) -> bool {
        if let Some(Err(error)) = self.running.as_mut().map(|running| running.engine.tend()) {
            tracing::warn!(interface = self.name(), "{error:#}; setting it up again");
            self.running = None;
        }
        self.running.is_none()
    }

    fn in_service(&mut self) -> Result<&mut Running, Refusal> {
        match (&self.trouble, &mut self.running) {
            (None, Some(running)) => Ok(running),
            (trouble, _) => {
                let message = trouble
                    .as_deref()
                    .unwrap_or("the interface is being set up");
                Err(Refusal::new(Cause::Unsupported, message))
            }
        }
    }

    /// What `asked` would take here.
    pub fn quote(&mut self, asked: Flowspec) -> Result<Grant, Status> {
        let grant = self.in_service()?.ledger.quote(asked);
        Ok(grant)
    }

    /// The session in `slot`, if it is in force.
    pub fn session(&self, slot: Slot) -> Option<&Session> {
        let running = self.running.as_ref().filter(|_| self.trouble.is_none())?;
        running.sessions.get(&slot)
    }

    /// Admits and installs a session, in place of the one in its slot.
    pub fn set(&mut self, session: Session) -> Result<(), Status> {
        self.in_service()?.set(session)
    }

    pub fn remove(&mut self, slot: Slot) {
        if let Some(running) = &mut self.running {
            running.remove(slot);
        }
    }

    pub fn counters(&mut self, slot: Slot) -> Option<v1::Counters> {
        self.running.as_mut()?.engine.counters(slot)
    }

    pub fn status(&mut self) -> v1::Interface {
        let mut status = v1::Interface {
            name: self.config.name.clone(),
            engine: self.config.engine().to_string(),
            discipline: self
                .config
                .discipline
                .as_ref()
                .map_or("three-queue", |policy| policy.name())
                .into(),
            bandwidth_bps: self.config.bandwidth.bps(),
            memory_bytes: self.config.memory.get(),
            suspended: self.trouble.clone().unwrap_or_default(),
            ..Default::default()
        };
        if let Some(running) = &mut self.running {
            running.describe(&mut status);
        }
        status
    }
}

impl Running {
    fn set(&mut self, session: Session) -> Result<(), Status> {
        let slot = session.slot;
        let taken = |flow: &&Flow| self.flows.get(flow).is_some_and(|&owner| owner != slot);
        if let Some(flow) = session.flows.iter().find(taken) {
            let message =
                format!("another reservation covers {flow} already: `qos status` lists it");
            return Err(Refusal::new(Cause::Conflict, message).into());
        }
        let old = self.sessions.get(&slot).map(|old| old.grant);
        self.ledger.admit(&session.grant, old.as_ref())?;
        if let Err(error) = self.engine.set(&session).context("the engine refused") {
            match old {
                Some(old) => self.ledger.admit(&old, Some(&session.grant))?,
                None => self.ledger.release(&session.grant),
            }
            return Err(Status::internal(format!("{error:#}")));
        }
        self.forget(slot);
        self.flows
            .extend(session.flows.iter().map(|&flow| (flow, slot)));
        self.sessions.insert(slot, session);
        Ok(())
    }

    fn forget(&mut self, slot: Slot) -> Option<Session> {
        let session = self.sessions.remove(&slot)?;
        for flow in &session.flows {
            self.flows.remove(flow);
        }
        Some(session)
    }

    fn remove(&mut self, slot: Slot) {
        if let Some(session) = self.forget(slot) {
            self.ledger.release(&session.grant);
            self.engine.remove(slot);
        }
    }

    fn retune(&mut self, model: LinkModel, order: &[(Slot, Flowspec)]) -> Result<()> {
        self.engine.retune(&model)?;
        self.ledger = Ledger::new(model);
        for &(slot, asked) in order {
            if let Some(old) = self.forget(slot) {
                let grant = self.ledger.quote(asked);
                if self.set(Session { grant, ..old }).is_err() {
                    self.engine.remove(slot);
                }
            }
        }
        Ok(())
    }

    fn describe(&mut self, status: &mut v1::Interface) {
        let (ledger, report) = (&self.ledger, self.engine.report());
        let services = [Service::Guaranteed, Service::ControlledLoad];

        status.mtu = ledger.model.mtu;
        status.error_terms = Some(ledger.model.terms.into());
        let offered = services
            .into_iter()
            .filter(|&service| ledger.model.queue_of(service).is_some());
        status.services = offered
            .map(|service| v1::Service::from(service).into())
            .collect();
        status.memory_used_bytes = ledger.memory_used().get();
        status.intake_dropped_packets = report.intake_drops;
        status.queues = report.queues;
        for queue in &mut status.queues {
            let service = services
                .into_iter()
                .find(|&one| ledger.model.queue_of(one).as_ref() == Some(&queue.name));
            (queue.reserved_bps, queue.free_bps) = match (service, queue.name.as_str()) {
                (Some(service), _) => (ledger.held(service).bps(), ledger.free(service).bps()),
                (_, "control") => (ledger.model.control.bps(), 0),
                (_, "best-effort") => (ledger.model.shares[2].0.bps(), 0),
                _ => (0, 0),
            };
        }
    }
}
