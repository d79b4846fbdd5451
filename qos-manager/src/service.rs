//! The gRPC service: it checks who asks, and hands the request to the driver.

use std::sync::Arc;

use intserv::{Direction, FlowPattern, Handle};
use qos_daemon::{Access, Caller, EventStream};
use qos_proto::v1;
use tokio::sync::{Notify, watch};
use tonic::{Request, Response, Status};

use crate::{
    driver::{Driver, Mailbox, Urgency},
    message,
    ownership::{self, OwnershipError},
    senders::{Finder, follow::Follower},
};

type Reply<T> = Result<Response<T>, Status>;

pub struct Service {
    pub driver: Mailbox,
    pub follower: Follower,
    /// Wakes [`crate::sockets::watch`].
    pub sockets_wanted: Arc<Notify>,
    /// Who may reserve. A reload changes it.
    pub access: watch::Receiver<Access>,
}

impl Service {
    async fn call<T: Send + 'static>(
        &self,
        caller: &Caller,
        job: impl FnOnce(&mut Driver) -> Result<T, Status> + Send + 'static,
    ) -> Result<T, Status> {
        let answer = self.driver.call(Urgency::of(caller), job).await;
        answer.map_err(|stopped| Status::unavailable(stopped.to_string()))?
    }

    /// The new flows of a reservation, checked against its owner's sockets.
    async fn check_new_flows(
        &self,
        caller: &Caller,
        handle: Handle,
        flows: Vec<FlowPattern>,
    ) -> Result<Vec<FlowPattern>, Status> {
        let viewer = message::owner(caller);
        let look = move |driver: &mut Driver| {
            let found = driver.core().get(&viewer, handle);
            found.cloned().map_err(message::status)
        };
        let mut reservation = self.call(caller, look).await?;
        let is_known = |flow| reservation.request.flows.contains(flow);
        let Some(uid) = reservation
            .owner
            .user()
            .filter(|_| reservation.request.senders.is_anybody() && !flows.iter().all(is_known))
        else {
            return Ok(flows);
        };
        // Too many flows are refused before any is looked up.
        reservation.request.flows = flows;
        reservation.request.validate().map_err(message::status)?;
        let request = reservation.request;
        check_ownership(caller, uid, request.direction, request.flows).await
    }
}

async fn check_ownership(
    caller: &Caller,
    uid: u32,
    direction: Direction,
    flows: Vec<FlowPattern>,
) -> Result<Vec<FlowPattern>, Status> {
    if flows.is_empty() {
        return Ok(flows);
    }
    let checked = caller
        .run_blocking(move || ownership::check(uid, direction, &flows))
        .await?;
    checked.map_err(|error| match error {
        OwnershipError::NotTheirs { .. }
        | OwnershipError::NotForThem { .. }
        | OwnershipError::Crowded(_) => Status::permission_denied(error.to_string()),
        OwnershipError::Sockets(_) | OwnershipError::Netlink(_) => {
            Status::failed_precondition(error.to_string())
        }
    })
}

#[tonic::async_trait]
impl v1::manager_server::Manager for Service {
    type EventsStream = EventStream<v1::Event>;

    async fn add(&self, request: Request<v1::AddRequest>) -> Reply<v1::Reservation> {
        let caller = Caller::of(&request)?;
        self.access.borrow().permit(&caller)?;
        let owner = message::owner(&caller);
        let mut request = message::request(request.into_inner())?;
        let is_followed = request.senders.who.is_some();
        if is_followed {
            let senders = request.senders.clone();
            let user = owner.user().or(request.on_behalf_of);
            let find = move || Finder::default().find(&senders, user);
            request.senders.found = caller.run_blocking(find).await??;
        }
        // A user's own senders may have any flow.
        if let Some(uid) = owner.user().filter(|_| request.senders.is_anybody()) {
            request.flows = check_ownership(&caller, uid, request.direction, request.flows).await?;
        }
        let theirs = caller.clone();
        let added = self.call(&caller, move |driver| {
            // The connection's end may have been handled already, and nothing would end this.
            if theirs.is_closed() {
                return Err(Status::cancelled("the connection has ended"));
            }
            driver.add(owner, request).map_err(message::status)
        });
        let added = added.await?;
        if is_followed && caller.privileged {
            self.follower.wake();
        }
        Ok(Response::new(message::reservation(&added)))
    }

    async fn modify(&self, request: Request<v1::ModifyRequest>) -> Reply<v1::Reservation> {
        let caller = Caller::of(&request)?;
        self.access.borrow().permit(&caller)?;
        let owner = message::owner(&caller);
        let handle = Handle(request.get_ref().handle);
        let mut update = message::update(request.into_inner())?;
        if let Some(flows) = update.flows {
            update.flows = Some(self.check_new_flows(&caller, handle, flows).await?);
        }
        let changed = self.call(&caller, move |driver| {
            driver
                .modify(&owner, handle, update)
                .map_err(message::status)
        });
        Ok(Response::new(message::reservation(&changed.await?)))
    }

    async fn delete(&self, request: Request<v1::DeleteRequest>) -> Reply<v1::DeleteResponse> {
        let caller = Caller::of(&request)?;
        let owner = message::owner(&caller);
        let handle = Handle(request.get_ref().handle);
        let delete =
            move |driver: &mut Driver| driver.delete(&owner, handle).map_err(message::status);
        self.call(&caller, delete).await?;
        Ok(Response::new(v1::DeleteResponse {}))
    }

    async fn status(&self, request: Request<v1::StatusRequest>) -> Reply<v1::StatusResponse> {
        let caller = Caller::of(&request)?;
        let owner = message::owner(&caller);
        let request = request.into_inner();
        let status = self.call(&caller, move |driver| Ok(driver.status(&owner, &request)));
        status.await.map(Response::new)
    }

    async fn events(&self, request: Request<v1::EventsRequest>) -> Reply<Self::EventsStream> {
        let caller = Caller::of(&request)?;
        let theirs = caller.clone();
        let wanted = request.into_inner();
        let subscribe =
            move |driver: &mut Driver| driver.subscribe(&theirs, wanted).map_err(message::status);
        let stream = self.call(&caller, subscribe).await?;
        if wanted.sockets {
            self.sockets_wanted.notify_one();
        }
        Ok(Response::new(stream))
    }
}
