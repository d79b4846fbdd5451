//! What was asked for, by whom, and what came of it.

use std::{os::fd::OwnedFd, sync::Arc};

use intserv::{Flow, Flowspec, Handle};
use qos_daemon::{Caller, check_name};
use qos_proto::{micros, v1};
use qos_shape::Mapping;
use tonic::Status;

use crate::{admission::Grant, config::Standing, engine::Slot};

const MAX_FLOWS: usize = 256;

#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Request {
    /// `None` follows the route.
    pub interface: Option<String>,
    pub flows: Vec<Flow>,
    pub flowspec: Flowspec,
    pub name: String,
}

impl Request {
    /// Fails if it is not valid, and removes repeated flows.
    pub fn check(&mut self) -> Result<(), Status> {
        check_name(&self.name).map_err(Status::invalid_argument)?;
        check_name(self.interface.as_deref().unwrap_or_default())
            .map_err(Status::invalid_argument)?;
        if self.flows.len() > MAX_FLOWS {
            let message = format!("a reservation may have {MAX_FLOWS} flows at most");
            return Err(Status::invalid_argument(message));
        }
        let mut seen = std::collections::HashSet::new();
        self.flows.retain(|flow| seen.insert(*flow));
        // Its sizes are fitted to a link later; any link will do to check the rest.
        let fitted = self
            .flowspec
            .with_tspec(self.flowspec.tspec().clamp_to_link(65_535));
        fitted
            .validate()
            .map_err(|error| Status::invalid_argument(error.to_string()))
    }
}

impl From<&Standing> for Request {
    fn from(standing: &Standing) -> Self {
        Self {
            interface: standing.interface.clone(),
            flows: vec![standing.flow()],
            flowspec: standing.flowspec(),
            name: standing.name.clone(),
        }
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Owner {
    pub connection: u64,
    pub uid: u32,
    pub pid: u32,
    pub privileged: bool,
}

impl Owner {
    /// The owner of standing reservations.
    pub const CONFIG: Self = Self {
        connection: 0,
        uid: 0,
        pid: 0,
        privileged: true,
    };

    /// `None` if it is privileged.
    pub fn user(&self) -> Option<u32> {
        (!self.privileged).then_some(self.uid)
    }

    pub fn is_visible_to(&self, caller: &Caller) -> bool {
        caller.privileged || caller.uid == self.uid
    }
}

impl From<&Caller> for Owner {
    fn from(caller: &Caller) -> Self {
        Self {
            connection: caller.connection,
            uid: caller.uid,
            pid: caller.pid,
            privileged: caller.privileged,
        }
    }
}

#[derive(Debug, Clone)]
pub struct SharedPage {
    pub file: Arc<OwnedFd>,
    pub page: Arc<Mapping>,
    pub from_owner: bool,
}

#[derive(Debug, Clone)]
pub struct Reservation {
    pub handle: Handle,
    pub slot: Slot,
    pub owner: Owner,
    pub request: Request,
    /// Where it is, or last was.
    pub interface: String,
    /// What it has, or last had.
    pub grant: Option<Grant>,
    /// Why it is out of force.
    pub suspended: Option<String>,
    /// What its senders shape by.
    pub page: Option<SharedPage>,
    /// While this is open, a cgroup's packets are tagged.
    pub cgroup: Option<Arc<OwnedFd>>,
}

impl Reservation {
    pub fn new(handle: Handle, slot: Slot, owner: Owner, request: Request) -> Self {
        let interface = request.interface.clone().unwrap_or_default();
        Self {
            handle,
            slot,
            owner,
            request,
            interface,
            grant: None,
            suspended: None,
            page: None,
            cgroup: None,
        }
    }

    pub fn message(&self) -> v1::Reservation {
        let in_force = self.grant.filter(|_| self.suspended.is_none());
        v1::Reservation {
            handle: self.handle.0,
            interface: self.interface.clone(),
            flows: self.request.flows.iter().map(|&flow| flow.into()).collect(),
            flowspec: Some(
                self.grant
                    .map_or(self.request.flowspec, |g| g.flowspec)
                    .into(),
            ),
            name: self.request.name.clone(),
            delay_bound_us: in_force.map_or(0, |grant| micros(grant.delay_bound)),
            pool_bytes: in_force.map_or(0, |grant| grant.pool.get()),
            owner_uid: self.owner.uid,
            owner_pid: self.owner.pid,
            suspended: self.suspended.clone().unwrap_or_default(),
            counters: None,
        }
    }
}
