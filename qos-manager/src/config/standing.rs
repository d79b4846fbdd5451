//! Reservations that the config file holds.

use std::{
    collections::{BTreeMap, BTreeSet},
    time::Duration,
};

use intserv::{
    Bytes, Delay, Demand, Direction, FlowError, FlowPattern, Options, ProtocolPattern, Rate, Spec,
    SpecError, Treatment, Who,
};
use qos_core::{Ledger, Request, Senders, Session, Slot};
use qos_daemon::config::{Lines, TextError, hosts::NamedEndpoint, value};
use serde::{Deserialize, Serialize};

use super::{InterfaceConfig, LinkRate, is_default};

/// A `[[reservation]]` table. Its keys are the flags of `qos reserve`.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields, rename_all = "kebab-case")]
pub struct Standing {
    pub name: String,
    pub interface: Option<String>,
    pid: Option<u32>,
    unit: Option<String>,
    cgroup: Option<String>,
    netns: Option<String>,
    proto: Option<ProtocolPattern>,
    #[serde(default)]
    to: NamedEndpoint,
    #[serde(default)]
    from: NamedEndpoint,
    #[serde(default, skip_serializing_if = "is_default")]
    incoming: bool,
    service: Option<Treatment>,
    rate: Option<Rate>,
    min_rate: Option<Rate>,
    limit: Option<Rate>,
    #[serde(default, skip_serializing_if = "is_default")]
    priority: u8,
    burst: Option<Bytes>,
    peak: Option<Rate>,
    #[serde(default, deserialize_with = "value::size")]
    min_packet: Option<u32>,
    #[serde(default, deserialize_with = "value::size")]
    max_packet: Option<u32>,
    reserved_rate: Option<Rate>,
    #[serde(default, with = "intserv::duration::option")]
    delay: Option<Duration>,
}

impl Standing {
    /// One for each address of a host name, and none without `proto`.
    fn flows(&self) -> Result<Vec<FlowPattern>, FlowError> {
        let flows = |proto| self.from.flows_to(&self.to, proto);
        self.proto.map_or(Ok(Vec::new()), flows)
    }

    fn named(&self) -> impl Iterator<Item = Who> {
        let unit = self.unit.clone().map(Who::Unit);
        let cgroup = self.cgroup.clone().map(Who::Cgroup);
        let netns = self.netns.clone().map(Who::Netns);
        [unit, cgroup, netns].into_iter().flatten()
    }

    /// Checks that it names one sender at most, and some traffic.
    fn check_traffic(&self) -> Result<(), String> {
        if self.pid.is_some() {
            return Err(
                "a process id does not last: give `unit` or `cgroup`, or use `qos reserve --pid`"
                    .into(),
            );
        }
        let has_ends = !is_default(&self.from) || !is_default(&self.to);
        match &self.named().collect::<Vec<_>>()[..] {
            [_, _, ..] => return Err("give only one of `unit`, `cgroup` and `netns`".into()),
            _ if self.proto.is_none() && has_ends => {
                return Err(
                    "the key `proto` is missing: add proto = \"udp\", \"tcp\" or \"any\"".into(),
                );
            }
            [] if self.proto.is_none() => {
                return Err(
                    "it names no traffic: give `proto`, `unit`, `cgroup` or `netns`".into(),
                );
            }
            [who] => who.validate().map_err(|e| e.to_string())?,
            [] => {}
        }
        self.flows().map(drop).map_err(|e| e.to_string())
    }

    /// Its traffic has been checked.
    pub fn request(&self) -> Result<Request, SpecError> {
        let has_sizes = self.burst.is_some()
            || self.peak.is_some()
            || self.min_packet.or(self.max_packet).is_some();
        if has_sizes && self.rate.is_none() {
            return Err(SpecError::NoRate);
        }
        let options = Options {
            service: self.service,
            bucket: self.rate.map(|rate| Spec {
                rate,
                burst: self.burst,
                peak: self.peak,
                min_packet: self.min_packet,
                max_packet: self.max_packet,
            }),
            limit: self.limit,
            priority: self.priority,
            min_rate: self.min_rate,
            reserved_rate: self.reserved_rate,
            slack: Duration::ZERO,
            delay: self.delay.map_or(Delay::Any, Delay::AtMost),
        };
        let demand = Demand::try_from(options)?;
        demand.validate()?;
        Ok(Request {
            interface: self.interface.clone(),
            direction: Direction::from_incoming(self.incoming),
            flows: self.flows().unwrap_or_default(),
            senders: Senders {
                who: self.named().next(),
                ..Senders::default()
            },
            demand,
            on_behalf_of: None,
            name: self.name.clone(),
            key: 0,
        })
    }

    /// The interface that it will be on, if that is known without the routes.
    fn place<'a>(
        request: &Request,
        all: &'a [InterfaceConfig],
    ) -> Result<Option<&'a InterfaceConfig>, String> {
        let (with, far_end) = match request.direction {
            Direction::Out => ("", "to"),
            Direction::In => (" with `download`", "from"),
        };
        let is_managed = |one: &&InterfaceConfig| one.rate(request.direction).is_some();
        let managed: Vec<_> = all.iter().filter(is_managed).collect();
        match (&request.interface, &managed[..]) {
            (Some(name), _) => match managed.iter().find(|interface| interface.name == *name) {
                None => Err(format!("there is no [[interface]]{with} called {name:?}")),
                found => Ok(found.copied()),
            },
            (None, []) => Err(format!("there is no [[interface]]{with} for it")),
            (None, [only]) => Ok(Some(only)),
            (None, _) if request.destination().is_some() => Ok(None),
            (None, _) => Err(format!(
                "give it an interface, or an address in `{far_end}`"
            )),
        }
    }
}

/// Checks each reservation, and that those whose interface is known fit on it together.
pub fn check_all(
    all: &[Standing],
    interfaces: &[InterfaceConfig],
    lines: &Lines,
) -> Result<(), TextError> {
    let (mut names, mut flows) = (BTreeSet::new(), BTreeSet::new());
    let mut ledgers = BTreeMap::new();
    for interface in interfaces {
        // What fits at the driver's speed is known only when the manager runs.
        let is_known = |&one: &Direction| interface.rate(one) != Some(LinkRate::Link);
        for direction in interface.directions().filter(is_known) {
            let model = interface
                .assumed_model(direction)
                .map_err(|e| TextError::new(e.to_string()))?;
            ledgers.insert(direction.link_name(&interface.name), Ledger::new(model));
        }
    }
    if all.len() > Slot::PRIVILEGED.len() {
        let most = Slot::PRIVILEGED.len();
        return Err(TextError::new(format!("{most} reservations are the limit")));
    }
    for ((index, standing), slot) in all.iter().enumerate().zip(Slot::ALL.map(Slot)) {
        let mut check = || -> Result<(), String> {
            qos_daemon::check_name(&standing.name)?;
            if !names.insert(&standing.name) {
                return Err("it is named twice".into());
            }
            standing.check_traffic()?;
            let request = standing.request().map_err(|e| e.to_string())?;
            let interface = Standing::place(&request, interfaces)?;
            let link = interface.map(|one| request.direction.link_name(&one.name));
            let who = request.senders.who.as_ref();
            let sender = who.map(Who::to_string);
            let whole = request.flows.is_empty().then_some(FlowPattern::ANY);
            for flow in request.flows.iter().copied().chain(whole) {
                if !flows.insert((link.clone(), request.direction, sender.clone(), flow)) {
                    return Err("another reservation has the same flow".into());
                }
            }
            if let Some(ledger) = link.and_then(|name| ledgers.get_mut(&name)) {
                // Who a name stands for is known only when the manager runs.
                let selectors = match who {
                    None => request.flows.iter().map(|&flow| flow.into()).collect(),
                    Some(_) => Vec::new(),
                };
                // An elastic one gets more only if there is room.
                let least = request.demand.shrunk_to(*request.demand.rates().start());
                let quoted = ledger.quote(slot, &least, &selectors, None, None);
                ledger.book(Session {
                    slot,
                    grant: quoted.map_err(|refusal| refusal.to_string())?,
                    selectors,
                    user: None,
                });
            }
            Ok(())
        };
        check().map_err(|fault| {
            let message = format!("reservation {:?}: {fault}", standing.name);
            lines.at(&format!("reservation.{index}"), message)
        })?;
    }
    Ok(())
}
