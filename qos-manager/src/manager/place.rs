//! Putting a reservation on an interface, within what its owner may have.

use intserv::{Bytes, Flow};
use qos_daemon::PortOwners;
use qos_proto::{Refusal, v1::refusal::Cause};
use tonic::Status;

use super::{
    Manager,
    reservation::{Owner, Request, Reservation},
};
use crate::{admission::Grant, engine::Session, interface::unknown};

fn unsupported(message: String) -> Status {
    Refusal::new(Cause::Unsupported, message).into()
}

impl Manager {
    /// The name of the interface that `request` belongs on. It may not be managed.
    pub(super) fn locate(&mut self, request: &Request) -> Result<String, Status> {
        if let Some(name) = &request.interface {
            return Ok(name.clone());
        }
        let Some(to) = request.flows.first().and_then(|flow| flow.to.address) else {
            let names: Vec<_> = self.interfaces.keys().map(String::as_str).collect();
            return match names[..] {
                [] => Err(unsupported(
                    "the manager has no interface: add one to its config".into(),
                )),
                [only] => Ok(only.into()),
                _ => Err(Status::invalid_argument(format!(
                    "several interfaces are managed ({}): name one, or give a destination address",
                    names.join(", ")
                ))),
            };
        };
        let route = self
            .netlink
            .route_to(to)
            .map_err(|e| Status::internal(e.to_string()))?;
        let index = route.map(|route| route.index);
        if index.is_some_and(|index| self.links.iter().all(|link| link.index != index)) {
            self.links = self.netlink.links().unwrap_or_default();
        }
        match self.links.iter().find(|link| Some(link.index) == index) {
            Some(link) => Ok(link.name.clone()),
            None => Err(Status::failed_precondition(format!(
                "there is no route to {to}: add one, or name an interface"
            ))),
        }
    }

    /// Puts `reservation` in force as it is now requested. A failure changes nothing.
    pub(super) fn place(&mut self, reservation: &mut Reservation) -> Result<(), Status> {
        let name = self.locate(&reservation.request)?;
        let Some(interface) = self.interfaces.get_mut(&name) else {
            return Err(self.unmanaged(&name));
        };
        let grant = interface.quote(reservation.request.flowspec)?;
        self.check_quota(reservation, &grant)?;
        let flows = reservation.request.flows.clone();
        let page = reservation.page.as_ref().map(|shared| shared.page.clone());
        let session = Session {
            slot: reservation.slot,
            grant,
            flows,
            page: page.clone(),
        };
        if let Some(interface) = self.interfaces.get_mut(&name) {
            interface.set(session)?;
        }
        if name != reservation.interface {
            self.unplace(reservation);
        }
        page.inspect(|page| page.configure(&grant.flowspec, grant.buffers));
        reservation.interface = name;
        reservation.grant = Some(grant);
        reservation.suspended = None;
        Ok(())
    }

    pub(super) fn unplace(&mut self, reservation: &Reservation) {
        if let Some(interface) = self.interfaces.get_mut(&reservation.interface) {
            interface.remove(reservation.slot);
        }
    }

    fn unmanaged(&self, name: &str) -> Status {
        if self.links.iter().all(|link| link.name != name) {
            return Status::invalid_argument(unknown(name, &self.links));
        }
        unsupported(format!(
            "the flow leaves by {name}, which is not managed: start qos-manager with \
             `--interface {name} --bandwidth RATE`, or add it to the config"
        ))
    }

    fn check_quota(&self, reservation: &Reservation, grant: &Grant) -> Result<(), Refusal> {
        if reservation.owner.privileged {
            return Ok(());
        }
        let handles = self
            .by_user
            .get(&reservation.owner.uid)
            .into_iter()
            .flatten();
        let held = handles
            .filter(|&&handle| handle != reservation.handle)
            .filter_map(|handle| self.reservations.get(handle))
            .map(|held| {
                (
                    held.request.flowspec.rate(),
                    held.grant.map_or(Bytes::ZERO, |g| g.pool),
                )
            });
        self.access
            .check_quota(held, (grant.flowspec.rate(), grant.pool))
    }

    /// Holds an ordinary user to flows from their own sockets, and fills in the source address
    /// so that no forwarded packet matches. The flows in `known` have passed before.
    pub(super) fn confine(
        &mut self,
        owner: &Owner,
        flows: &mut [Flow],
        known: &[Flow],
    ) -> Result<(), Status> {
        if owner.privileged || flows.iter().all(|flow| known.contains(flow)) {
            return Ok(());
        }
        let sources = flows
            .iter()
            .filter_map(|flow| Some((flow.protocol, flow.from.port?)));
        let ports = PortOwners::of(sources)
            .map_err(|error| Status::failed_precondition(error.to_string()))?;
        let local = self.netlink.addresses().unwrap_or_default();
        for flow in flows {
            let routed = flow
                .to
                .address
                .and_then(|to| self.netlink.route_to(to).ok()??.source);
            flow.from.address = flow.from.address.or(routed);
            let is_local = local
                .iter()
                .any(|ours| Some(ours.address) == flow.from.address);
            if !(is_local && ports.owns(owner.uid, flow.protocol, flow.from)) {
                return Err(Status::permission_denied(format!(
                    "user {} has no socket that sends {flow}: give the address and port of one \
                     that is open as the source, or use `qos run`",
                    owner.uid
                )));
            }
        }
        Ok(())
    }
}
