//! The gRPC service.

use std::{
    sync::{Arc, Mutex, PoisonError},
    time::Duration,
};

use qos_daemon::{Caller, EventStream, PortOwners};
use qos_proto::v1;
use tokio::sync::Notify;
use tonic::{Request, Response, Status};

use crate::api::{LocalPort, Rsvp};

type Reply<T> = Result<Response<T>, Status>;

/// The daemon's state, as its tasks hold it.
#[derive(Clone)]
pub struct Shared {
    rsvp: Arc<Mutex<Rsvp>>,
    /// Wakes the main loop, whose next timeout has moved.
    pub rescheduled: Arc<Notify>,
}

impl Shared {
    pub fn new(rsvp: Rsvp) -> Self {
        Self {
            rsvp: Arc::new(rsvp.into()),
            rescheduled: Arc::default(),
        }
    }

    pub fn with<T>(&self, work: impl FnOnce(&mut Rsvp) -> T) -> T {
        let mut rsvp = self.rsvp.lock().unwrap_or_else(PoisonError::into_inner);
        let before = rsvp.node.next_timeout();
        let result = work(&mut rsvp);
        if rsvp.node.next_timeout() != before {
            self.rescheduled.notify_one();
        }
        result
    }

    fn call<Q, T>(
        &self,
        request: Request<Q>,
        work: impl FnOnce(&mut Rsvp, &Caller, Q) -> Result<T, Status>,
    ) -> Reply<T> {
        let caller = Caller::of(&request)?;
        self.with(|rsvp| work(rsvp, &caller, request.into_inner()))
            .map(Response::new)
    }

    /// As [`Self::call`], after asking the kernel who has the port that `port_of` names.
    async fn call_with_port<Q, T>(
        &self,
        request: Request<Q>,
        port_of: impl FnOnce(&Rsvp, &Caller, &Q) -> Option<LocalPort>,
        work: impl FnOnce(&mut Rsvp, &Caller, Q, &PortOwners) -> Result<T, Status>,
    ) -> Reply<T> {
        let caller = Caller::of(&request)?;
        let owners = match self.with(|rsvp| port_of(rsvp, &caller, request.get_ref())) {
            Some(port) => (caller.run_blocking(move || PortOwners::of([port])).await?)
                .map_err(|error| Status::failed_precondition(error.to_string()))?,
            None => PortOwners::default(),
        };
        self.call(request, |rsvp, caller, request| {
            work(rsvp, caller, request, &owners)
        })
    }
}

#[tonic::async_trait]
impl v1::rsvp_server::Rsvp for Shared {
    type EventsStream = EventStream<v1::RsvpEvent>;

    async fn open(&self, request: Request<v1::OpenRequest>) -> Reply<v1::OpenResponse> {
        self.call_with_port(
            request,
            Rsvp::port_to_open,
            |rsvp, caller, request, owners| {
                let id = rsvp.open(caller, request, owners)?.0;
                Ok(v1::OpenResponse { id })
            },
        )
        .await
    }

    async fn sender(&self, request: Request<v1::SenderRequest>) -> Reply<v1::SenderResponse> {
        // A manager that has only just started is found at the next try.
        for _ in 0..10 {
            if self.with(|rsvp| rsvp.node.host.awaits_manager()) {
                tokio::time::sleep(Duration::from_millis(40)).await;
            }
        }
        let source_port = |rsvp: &Rsvp, caller: &Caller, request: &v1::SenderRequest| {
            let (protocol, _) = rsvp.session_port(caller, request.id)?;
            Some((protocol, request.source.as_ref()?.port.try_into().ok()?))
        };
        self.call_with_port(request, source_port, |rsvp, caller, request, owners| {
            let source = Some(rsvp.sender(caller, request, owners)?.into());
            Ok(v1::SenderResponse { source })
        })
        .await
    }

    async fn reserve(&self, request: Request<v1::ReserveRequest>) -> Reply<v1::ReserveResponse> {
        self.call_with_port(
            request,
            |rsvp, caller, request| rsvp.session_port(caller, request.id),
            |rsvp, caller, request, owners| {
                rsvp.reserve(caller, request, owners)?;
                Ok(v1::ReserveResponse {})
            },
        )
        .await
    }

    async fn accept(&self, request: Request<v1::AcceptRequest>) -> Reply<v1::AcceptResponse> {
        self.call_with_port(
            request,
            |rsvp, caller, request| rsvp.session_port(caller, request.id),
            |rsvp, caller, request, owners| {
                rsvp.accept(caller, request, owners)?;
                Ok(v1::AcceptResponse {})
            },
        )
        .await
    }

    async fn release(&self, request: Request<v1::ReleaseRequest>) -> Reply<v1::ReleaseResponse> {
        self.call(request, |rsvp, caller, request| {
            rsvp.release(caller, request.id)
                .map(|()| v1::ReleaseResponse {})
        })
    }

    async fn events(&self, request: Request<v1::RsvpEventsRequest>) -> Reply<Self::EventsStream> {
        self.call(request, |rsvp, caller, request| {
            let host = &mut rsvp.node.host;
            // The connection's end may have been handled already, and nothing would forget it.
            match request.health && !caller.is_closed() {
                true => host.health_listeners.insert(caller.connection),
                false => host.health_listeners.remove(&caller.connection),
            };
            Ok(host.events.subscribe(caller))
        })
    }

    async fn status(
        &self,
        request: Request<v1::RsvpStatusRequest>,
    ) -> Reply<v1::RsvpStatusResponse> {
        self.call(request, |rsvp, caller, request| {
            Ok(rsvp.status(caller, request.page))
        })
    }
}
