//! Reservations that the config file holds.

use std::{
    collections::{BTreeMap, BTreeSet},
    time::Duration,
};

use intserv::{
    Bytes, Delay, Demand, EndpointPattern, FlowPattern, Options, ProtocolPattern, Rate, Service,
    Spec, SpecError,
};
use qos_core::{Ledger, Request, Session, Slot};
use serde::{Deserialize, Serialize};

use super::InterfaceConfig;

/// A `[[reservation]]` table. Its keys are the flags of `qos reserve`.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields, rename_all = "kebab-case")]
pub struct Standing {
    pub name: String,
    pub interface: Option<String>,
    proto: ProtocolPattern,
    #[serde(default)]
    to: EndpointPattern,
    #[serde(default)]
    from: EndpointPattern,
    service: Option<Service>,
    rate: Rate,
    burst: Option<Bytes>,
    peak: Option<Rate>,
    min_packet: Option<u32>,
    max_packet: Option<u32>,
    reserved_rate: Option<Rate>,
    #[serde(default, with = "intserv::duration::option")]
    delay: Option<Duration>,
}

impl Standing {
    pub fn flow(&self) -> FlowPattern {
        FlowPattern::new(self.proto, self.from, self.to)
    }

    pub fn request(&self) -> Result<Request, SpecError> {
        let options = Options {
            service: self.service,
            bucket: Spec {
                rate: self.rate,
                burst: self.burst,
                peak: self.peak,
                min_packet: self.min_packet,
                max_packet: self.max_packet,
            },
            reserved_rate: self.reserved_rate,
            slack: Duration::ZERO,
            delay: self.delay.map_or(Delay::Any, Delay::AtMost),
        };
        let demand = Demand::try_from(options)?;
        demand.validate()?;
        Ok(Request {
            interface: self.interface.clone(),
            flows: vec![self.flow()],
            demand,
            on_behalf_of: None,
            name: self.name.clone(),
        })
    }

    /// The interface that it will be on, if that is known without the routes.
    fn place<'a>(&self, all: &'a [InterfaceConfig]) -> Result<Option<&'a InterfaceConfig>, String> {
        match (&self.interface, all) {
            (Some(name), _) => match all.iter().find(|interface| interface.name == *name) {
                None => Err(format!("there is no [[interface]] called {name:?}")),
                found => Ok(found),
            },
            (None, []) => Err("there is no [[interface]] for it".into()),
            (None, [only]) => Ok(Some(only)),
            (None, _) if qos_core::route_key(&self.flow()).is_some() => Ok(None),
            (None, _) => Err("give it an interface, or an address in `to`".into()),
        }
    }
}

/// Checks each reservation, and that those whose interface is known fit on it together.
pub fn check_all(all: &[Standing], interfaces: &[InterfaceConfig]) -> Result<(), String> {
    let (mut names, mut flows) = (BTreeSet::new(), BTreeSet::new());
    let mut ledgers = BTreeMap::new();
    for interface in interfaces {
        let model = interface.assumed_model().map_err(|e| e.to_string())?;
        ledgers.insert(&interface.name, Ledger::new(model));
    }
    if all.len() > Slot::ALL.len() {
        return Err(format!("{} reservations are the limit", Slot::ALL.len()));
    }
    for (standing, slot) in all.iter().zip(Slot::ALL.map(Slot)) {
        let mut check = || -> Result<(), String> {
            qos_daemon::check_name(&standing.name)?;
            if !names.insert(&standing.name) {
                return Err("it is named twice".into());
            }
            standing.flow().validate().map_err(|e| e.to_string())?;
            let request = standing.request().map_err(|e| e.to_string())?;
            let interface = standing.place(interfaces)?.map(|interface| &interface.name);
            if !flows.insert((interface, standing.flow())) {
                return Err("another reservation has the same flow".into());
            }
            if let Some(ledger) = interface.and_then(|name| ledgers.get_mut(name)) {
                let selectors = vec![standing.flow().into()];
                let quoted = ledger.quote(slot, &request.demand, &selectors, None, None);
                ledger.book(Session {
                    slot,
                    grant: quoted.map_err(|refusal| refusal.to_string())?,
                    selectors,
                    user: None,
                });
            }
            Ok(())
        };
        check().map_err(|fault| format!("reservation {:?}: {fault}", standing.name))?;
    }
    Ok(())
}
