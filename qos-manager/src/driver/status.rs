//! The status call.

use std::collections::BTreeSet;

use intserv::{Direction, Handle, Rate, Service};
use qos_core::{Ledger, Owner};
use qos_proto::v1;

use super::{Driver, interface::Interface};
use crate::{config::LinkRate, message};

/// A page ends once it has this many reservations and flows together.
const PAGE: usize = 2000;

impl Driver {
    pub fn status(&mut self, caller: &Owner, request: &v1::StatusRequest) -> v1::StatusResponse {
        let mut response = v1::StatusResponse::default();
        if request.page == 0 {
            // It takes a search, which those who poll for one figure need not wait for.
            let is_whole = !request.interfaces_only && request.handles.is_empty();
            for (name, interface) in &mut self.interfaces {
                if let Some(engine) = interface.engine().filter(|_| is_whole) {
                    engine.refresh_totals();
                }
                let grantable =
                    |service| is_whole.then(|| self.core.grantable(caller, name, service));
                let mut status = describe(interface, self.core.ledger(name), grantable);
                if let Some(probing) = self.probing.get(name) {
                    let silent = probing.silent_addresses();
                    status.silent_probes = silent.map(ToString::to_string).collect();
                }
                // A download's name sorts right after that of its interface.
                match (interface.direction(), response.interfaces.last_mut()) {
                    (Direction::In, Some(outgoing)) => outgoing.download = Some(status.into()),
                    _ => response.interfaces.push(status),
                }
            }
        }
        if request.interfaces_only {
            return response;
        }
        let first = Handle(request.page);
        let wanted: BTreeSet<Handle> = request.handles.iter().copied().map(Handle).collect();
        let find = |&handle: &Handle| self.core.get(caller, handle).ok();
        let listed = match wanted.is_empty() {
            true => self.core.list(caller, first),
            false => Box::new(wanted.range(first..).filter_map(find)),
        };
        let mut weight = 0;
        for reservation in listed {
            if weight >= PAGE {
                response.next_page = reservation.handle.0;
                break;
            }
            weight += 1 + reservation.request.flows.len();
            let interface = self.interfaces.get_mut(&reservation.interface);
            let engine = interface.and_then(Interface::engine);
            let mut described = v1::Reservation {
                counters: engine.and_then(|engine| engine.counters(reservation.slot)),
                ..message::reservation(reservation)
            };
            self.health.describe(reservation, &mut described);
            response.reservations.push(described);
        }
        response
    }
}

fn describe(
    interface: &mut Interface,
    booked: Option<&Ledger>,
    grantable: impl Fn(Service) -> Option<Rate>,
) -> v1::Interface {
    let config = interface.config();
    let discipline = config.discipline.as_ref().map(|policy| policy.name());
    let given = config.rate(interface.direction()).and_then(LinkRate::range);
    let floor = interface.link_model().map(|link| link.bandwidth);
    let floor = floor.or(given.map(|range| range.floor)).unwrap_or_default();
    let mut status = v1::Interface {
        name: config.name.clone(),
        engine: config.engine().to_string(),
        discipline: discipline.unwrap_or("three-queue").into(),
        bandwidth_bps: floor.bps(),
        rate_bps: interface.rate().unwrap_or(floor).bps(),
        ceiling_bps: given.map_or(floor, |range| range.ceiling).bps(),
        memory_bytes: config.memory.get(),
        suspended: interface.trouble().unwrap_or_default().into(),
        ..Default::default()
    };
    // A link that is down keeps its engine, with nothing booked.
    let idle = (interface.link_model())
        .filter(|_| booked.is_none())
        .and_then(|link| config.engine().model(link).ok())
        .map(Ledger::new);
    if let Some(enforcer) = interface.enforcer() {
        status.exempt = enforcer.exempt().iter().map(ToString::to_string).collect();
    }
    let (Some(ledger), Some(engine)) = (booked.or(idle.as_ref()), interface.engine()) else {
        return status;
    };
    let report = engine.report();
    let model = ledger.model();
    let capacity = model.capacity();
    status.mtu = capacity.mtu;
    status.framing_bytes = capacity.framing;
    status.error_terms = Some(model.error_terms().into());
    status.memory_used_bytes = ledger.memory_used().get();
    status.intake_dropped_packets = report.intake_drops;
    status.queues = report.queues;
    for queue in &mut status.queues {
        queue.reserved_bps = match queue.name.as_str() {
            "control" => capacity.control.bps(),
            "best-effort" => capacity.shares.best_effort.min.bps(),
            _ => 0,
        };
    }
    for service in [Service::Guaranteed, Service::ControlledLoad] {
        let Ok(name) = model.queue_of(service) else {
            continue;
        };
        status.services.push(v1::Service::from(service).into());
        if let Some(queue) = status.queues.iter_mut().find(|queue| queue.name == name) {
            queue.reserved_bps = ledger.held(service).bps();
            queue.free_bps = ledger.free(service).bps();
            queue.grantable_bps = grantable(service).map(Rate::bps);
        }
    }
    status
}
