//! The connection to `qos-manager`. It has a thread of its own, so that the state machine can
//! wait for an answer.

use std::{
    collections::HashMap,
    sync::{Arc, mpsc},
    thread,
    time::Duration,
};

use intserv::{Delay, Demand, Flow, Flowspec, Handle};
use qos_proto::{
    Daemon, ManagerClient, Refusal, runtime_dir,
    v1::{self, event::Kind, refusal::Cause},
};
use rsvp_engine::Denial;
use rsvp_wire::Fault;
use tokio::{
    runtime,
    sync::{Notify, mpsc::UnboundedSender},
    time::{interval, sleep, timeout},
};
use tonic::{Code, Status};

const RETRY: Duration = Duration::from_millis(200);
/// A manager that takes longer is treated as gone.
const PATIENCE: Duration = Duration::from_secs(3);
const POLL: Duration = Duration::from_secs(2);

/// What the connection's thread reports.
pub enum Update {
    Connected(ManagerClient, Vec<v1::Interface>),
    Interfaces(Vec<v1::Interface>),
    /// A reservation is no longer in force, and why.
    Dropped(Handle, String),
    /// There is no manager, and why.
    Lost(String),
}

pub struct Manager {
    runtime: runtime::Handle,
    /// Or why there is none.
    pub client: Result<ManagerClient, String>,
    pub handles: HashMap<Handle, Option<u32>>,
    hang_up: Arc<Notify>,
}

async fn interfaces(client: &mut ManagerClient) -> anyhow::Result<Vec<v1::Interface>> {
    let request = v1::StatusRequest {
        interfaces_only: true,
        ..Default::default()
    };
    Ok(timeout(PATIENCE, client.status(request))
        .await??
        .into_inner()
        .interfaces)
}

/// Follows one run of the manager.
async fn follow(updates: &UnboundedSender<Update>, hang_up: &Notify) -> anyhow::Result<()> {
    let mut client = ManagerClient::new(Daemon::Manager.connect(&runtime_dir()).await?);
    let mut events = timeout(PATIENCE, client.events(v1::EventsRequest::default()))
        .await??
        .into_inner();
    let first = interfaces(&mut client).await?;
    let _ = updates.send(Update::Connected(client.clone(), first));
    let mut polls = interval(POLL);
    loop {
        let update = tokio::select! {
            () = hang_up.notified() => return Ok(()),
            _ = polls.tick() => Update::Interfaces(interfaces(&mut client).await?),
            event = events.message() => match event {
                Ok(Some(event)) if matches!(event.kind(), Kind::Suspended | Kind::Deleted) => {
                    Update::Dropped(Handle(event.reservation.unwrap_or_default().handle), event.detail)
                }
                Ok(Some(_)) => continue,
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
            client: Err("qos-manager has not answered yet".into()),
            handles: HashMap::new(),
            hang_up: Arc::default(),
        };
        let hang_up = manager.hang_up.clone();
        thread::Builder::new()
            .name("manager".into())
            .spawn(move || {
                runtime.block_on(async {
                    loop {
                        let why = match follow(&updates, &hang_up).await {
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

    fn call<T: Send + 'static, F>(
        &mut self,
        call: impl FnOnce(ManagerClient) -> F,
    ) -> Result<T, Denial>
    where
        F: Future<Output = Result<tonic::Response<T>, Status>> + Send + 'static,
    {
        let call = call(
            self.client
                .clone()
                .map_err(|why| Denial::new(Fault::TRAFFIC_CONTROL, why))?,
        );
        let (sender, receiver) = mpsc::sync_channel(1);
        let task = self
            .runtime
            .spawn(async move { sender.send(call.await).is_ok() });
        let Ok(outcome) = receiver.recv_timeout(PATIENCE) else {
            // It may yet carry the call out. Hanging up undoes that, with all else that we hold.
            task.abort();
            self.hang_up.notify_one();
            let why = "qos-manager does not answer";
            self.client = Err(why.into());
            return Err(Denial::new(Fault::TRAFFIC_CONTROL, why));
        };
        outcome
            .map(tonic::Response::into_inner)
            .map_err(|status| denial(&status))
    }

    pub fn reserve(
        &mut self,
        old: Option<Handle>,
        interface: &str,
        flowspec: Flowspec,
        flows: &[Flow],
        user: Option<u32>,
    ) -> Result<Handle, Denial> {
        // A receiver works out its bound from the terms that each hop has advertised.
        let demand = Demand {
            delay: Delay::Advertised,
            ..Demand::from(flowspec)
        };
        let flowspec = Some(demand.into());
        let flows = flows.iter().map(|&flow| flow.into()).collect();
        // Whose a reservation is cannot be changed, so one that changes hands is made again.
        let replaced = old.filter(|old| self.handles.get(old).is_some_and(|&had| had != user));
        let reservation = match old.filter(|_| replaced.is_none()) {
            Some(Handle(handle)) => {
                let request = v1::ModifyRequest {
                    handle,
                    flowspec,
                    flows: Some(v1::FlowList { flows }),
                };
                self.call(|mut client| async move { client.modify(request).await })?
            }
            None => {
                let request = v1::AddRequest {
                    interface: interface.into(),
                    flows,
                    flowspec,
                    name: "rsvp".into(),
                    on_behalf_of_uid: user,
                    ..Default::default()
                };
                self.call(|mut client| async move { client.add(request).await })?
            }
        };
        self.handles.insert(Handle(reservation.handle), user);
        if let Some(replaced) = replaced {
            self.release(replaced);
        }
        Ok(Handle(reservation.handle))
    }

    pub fn release(&mut self, handle: Handle) {
        if self.handles.remove(&handle).is_some() {
            // If it fails, the reservation is gone already, or goes with the connection.
            let _ = self.call(|mut client| async move {
                client.delete(v1::DeleteRequest { handle: handle.0 }).await
            });
        }
    }
}
