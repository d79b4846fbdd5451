//! The connection to `qos-manager`. It has a thread of its own, so that the state machine can
//! wait for an answer.

mod calls;

use std::{collections::HashMap, thread, time::Duration};

use calls::{CALL_TIMEOUT, Calls, Change};
use intserv::{Delay, Demand, Flow, Handle};
use qos_proto::{
    Daemon, ManagerClient, Refusal, runtime_dir,
    v1::{self, event::Kind, refusal::Cause},
};
use rsvp_engine::{Denial, Health, Installed, Request, Shortfall};
use rsvp_wire::{Fault, Session};
use tokio::{
    runtime,
    sync::mpsc::UnboundedSender,
    time::{MissedTickBehavior, interval, sleep, timeout},
};
use tonic::{Code, Status};

const RETRY: Duration = Duration::from_millis(200);
/// A manager that is silent for this long is treated as gone.
const SILENCE: Duration = Duration::from_secs(15);
const POLL: Duration = Duration::from_secs(2);

/// What the connection's thread reports.
pub enum Update {
    Connected(ManagerClient, Vec<v1::Interface>),
    Interfaces(Vec<v1::Interface>),
    /// A reservation has ended, and why.
    Deleted(Handle, String),
    /// It may have been shrunk, suspended or made whole, and why.
    Changed(Box<v1::Reservation>, String),
    /// Its health is another state.
    Health(Session, Handle, Health),
    /// A call that had timed out has been answered.
    Answering,
    /// There is no manager, and why.
    Lost(String),
}

/// What of a request bears on the rate that it is given.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
struct Asked {
    rate_bps: u64,
    min_rate_bps: u64,
    priority: u32,
}

impl Asked {
    fn of(reservation: &v1::Reservation) -> Self {
        let requested = reservation.requested.unwrap_or_default();
        Self {
            rate_bps: requested.tspec.unwrap_or_default().rate_bps,
            min_rate_bps: requested.min_rate_bps,
            priority: requested.priority,
        }
    }
}

/// One of our reservations at the manager.
pub struct Held {
    user: Option<u32>,
    interface: u32,
    asked: Asked,
    is_short: bool,
}

fn shortfall(reservation: &v1::Reservation, cause: &str) -> Option<Shortfall> {
    if !reservation.suspended.is_empty() {
        return Some(Shortfall {
            in_force: None,
            detail: reservation.suspended.clone(),
        });
    }
    let in_force = Demand::try_from(reservation.flowspec?).ok()?.flowspec;
    (in_force.tspec().rate.bps() < Asked::of(reservation).rate_bps).then(|| Shortfall {
        in_force: Some(in_force),
        detail: cause.into(),
    })
}

fn health_update(mut reservation: v1::Reservation) -> Option<Update> {
    // All its flows go to the one session.
    let flow = Flow::try_from(reservation.flows.pop()?).ok()?;
    let session = Session {
        protocol: flow.protocol,
        address: flow.to.address?,
        port: flow.to.port.unwrap_or(0),
    };
    let health = match reservation.health() {
        v1::Health::Unspecified => return None,
        v1::Health::Idle => Health::Idle,
        v1::Health::Kept => Health::Kept,
        v1::Health::Overrun => Health::Overrun(reservation.health_cause),
        v1::Health::Broken => Health::Broken(reservation.health_cause),
    };
    Some(Update::Health(session, Handle(reservation.handle), health))
}

pub struct Manager {
    runtime: runtime::Handle,
    /// Or why there is none.
    pub calls: Result<Calls, String>,
    pub handles: HashMap<Handle, Held>,
    updates: UnboundedSender<Update>,
}

async fn interfaces(client: &mut ManagerClient) -> anyhow::Result<Vec<v1::Interface>> {
    let request = v1::StatusRequest {
        interfaces_only: true,
        ..Default::default()
    };
    Ok(timeout(SILENCE, client.status(request))
        .await??
        .into_inner()
        .interfaces)
}

/// Follows one run of the manager.
async fn follow(updates: &UnboundedSender<Update>) -> anyhow::Result<()> {
    let mut client = ManagerClient::new(Daemon::Manager.connect(&runtime_dir()).await?);
    let wanted = v1::EventsRequest {
        health: true,
        ..Default::default()
    };
    let mut events = timeout(CALL_TIMEOUT, client.events(wanted))
        .await??
        .into_inner();
    let first = timeout(CALL_TIMEOUT, interfaces(&mut client)).await??;
    let _ = updates.send(Update::Connected(client.clone(), first));
    let mut polls = interval(POLL);
    polls.set_missed_tick_behavior(MissedTickBehavior::Delay);
    loop {
        let update = tokio::select! {
            _ = polls.tick() => Update::Interfaces(interfaces(&mut client).await?),
            event = events.message() => match event {
                Ok(Some(event)) => match (event.kind(), event.reservation) {
                    (Kind::Deleted, Some(gone)) => Update::Deleted(Handle(gone.handle), event.detail),
                    (Kind::Changed | Kind::Suspended | Kind::Resumed, Some(reservation)) => {
                        Update::Changed(reservation.into(), event.detail)
                    }
                    (Kind::Health, Some(reservation)) => match health_update(reservation) {
                        Some(update) => update,
                        None => continue,
                    },
                    _ => continue,
                },
                Ok(None) | Err(_) => return Ok(()),
            },
        };
        let _ = updates.send(update);
    }
}

fn denial(status: &Status) -> Denial {
    let fault = match (
        Refusal::from_status(status).map(|refusal| refusal.cause),
        status.code(),
    ) {
        (Some(Cause::Bandwidth), _) => Fault::BANDWIDTH,
        (Some(Cause::Delay), _) => Fault::DELAY,
        (Some(Cause::Unsupported), _) => Fault::UNSUPPORTED,
        (Some(_), _) => Fault::ADMISSION,
        (None, Code::InvalidArgument) => Fault::BAD_FLOWSPEC,
        (None, Code::PermissionDenied) => Fault::POLICY,
        (None, _) => Fault::TRAFFIC_CONTROL,
    };
    Denial::new(fault, status.message())
}

impl Manager {
    /// Starts to connect, again and again.
    pub fn start(updates: UnboundedSender<Update>) -> anyhow::Result<Self> {
        let runtime = runtime::Builder::new_current_thread()
            .enable_all()
            .build()?;
        let manager = Self {
            runtime: runtime.handle().clone(),
            calls: Err("qos-manager has not answered yet".into()),
            handles: HashMap::new(),
            updates: updates.clone(),
        };
        thread::Builder::new()
            .name("manager".into())
            .spawn(move || {
                runtime.block_on(async {
                    loop {
                        let why = match follow(&updates).await {
                            Err(error) if error.is::<qos_proto::ConnectError>() => {
                                error.to_string()
                            }
                            _ => "qos-manager has stopped, or does not answer".into(),
                        };
                        if updates.send(Update::Lost(why)).is_err() {
                            return;
                        }
                        sleep(RETRY).await;
                    }
                });
            })?;
        Ok(manager)
    }

    pub fn handle_connected(&mut self, client: ManagerClient) {
        self.calls = Ok(Calls::new(
            client,
            self.runtime.clone(),
            self.updates.clone(),
        ));
    }

    fn change(&mut self, change: Change) -> Result<v1::Reservation, Denial> {
        match &mut self.calls {
            Ok(calls) => calls.change(change).map_err(|status| denial(&status)),
            Err(why) => Err(Denial::new(Fault::TRAFFIC_CONTROL, why.clone())),
        }
    }

    pub fn reserve(
        &mut self,
        old: Option<Handle>,
        interface: &str,
        request: &Request,
        user: Option<u32>,
    ) -> Result<Installed, Denial> {
        // A receiver works out its bound from the terms that each hop has advertised.
        let demand = Demand {
            delay: Delay::Advertised,
            priority: request.priority,
            min_rate: request.min_rate,
            reshaping: request.reshaping,
            ..Demand::from(request.flowspec)
        };
        let flowspec = Some(demand.into());
        let flows = request.flows.iter().map(|&flow| flow.into()).collect();
        // Whose it is and where cannot be changed, so such a one is made again.
        let has_moved = |had: &Held| had.user != user || had.interface != request.interface;
        let replaced = old.filter(|old| self.handles.get(old).is_some_and(has_moved));
        let reservation = match old.filter(|_| replaced.is_none()) {
            Some(Handle(handle)) => {
                let request = v1::ModifyRequest {
                    handle,
                    flowspec,
                    flows: Some(v1::FlowList { flows }),
                };
                self.change(Change::Modify(request))?
            }
            None => {
                let request = v1::AddRequest {
                    interface: interface.into(),
                    flows,
                    flowspec,
                    name: "rsvp".into(),
                    on_behalf_of_uid: user,
                    incoming: request.is_incoming,
                    ..Default::default()
                };
                self.change(Change::Add(request))?
            }
        };
        let handle = Handle(reservation.handle);
        let shortfall = shortfall(&reservation, "there is no room for more");
        let held = Held {
            user,
            interface: request.interface,
            asked: Asked::of(&reservation),
            is_short: shortfall.is_some(),
        };
        self.handles.insert(handle, held);
        if let Some(replaced) = replaced {
            self.release(replaced);
        }
        Ok(Installed { handle, shortfall })
    }

    /// What an event changes of what is in force: `Some(None)` if all of it is back.
    pub fn follow_change(
        &mut self,
        reservation: &v1::Reservation,
        cause: &str,
    ) -> Option<Option<Shortfall>> {
        let held = self.handles.get_mut(&Handle(reservation.handle))?;
        // The answer to a change can overtake the events from before it.
        if held.asked != Asked::of(reservation) {
            return None;
        }
        let shortfall = shortfall(reservation, cause);
        let was_short = std::mem::replace(&mut held.is_short, shortfall.is_some());
        (was_short || held.is_short).then_some(shortfall)
    }

    /// A status has what was sent up to now, which the events may be seconds behind.
    pub fn is_idle(&mut self, handle: Handle) -> bool {
        let status = self
            .calls
            .as_mut()
            .ok()
            .and_then(|calls| calls.status(handle));
        status.is_some_and(|one| one.health() == v1::Health::Idle)
    }

    pub fn release(&mut self, handle: Handle) {
        if self.handles.remove(&handle).is_some()
            && let Ok(calls) = &mut self.calls
        {
            calls.delete(handle);
        }
    }
}
