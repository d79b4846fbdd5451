//! The gRPC service.

use intserv::{Flow, Handle};
use qos_daemon::{Caller, EventStream};
use qos_proto::v1;
use tonic::{Request, Response, Status};

use crate::manager::{self, Shared};

type Reply<T> = Result<Response<T>, Status>;

fn flows(messages: Vec<v1::Flow>) -> Result<Vec<Flow>, Status> {
    messages.into_iter().map(Flow::try_from).collect()
}

#[tonic::async_trait]
impl v1::manager_server::Manager for Shared {
    type EventsStream = EventStream<v1::Event>;

    async fn add(&self, request: Request<v1::AddRequest>) -> Reply<v1::Reservation> {
        let (caller, message) = (Caller::of(&request)?, request.into_inner());
        let request = manager::Request {
            interface: Some(message.interface).filter(|name| !name.is_empty()),
            flows: flows(message.flows)?,
            flowspec: message.flowspec.unwrap_or_default().try_into()?,
            name: message.name,
        };
        self.lock().add(&caller, request).map(Response::new)
    }

    async fn modify(&self, request: Request<v1::ModifyRequest>) -> Reply<v1::Reservation> {
        let (caller, message) = (Caller::of(&request)?, request.into_inner());
        let flowspec = message.flowspec.map(TryInto::try_into).transpose()?;
        let flows = message.flows.map(|list| flows(list.flows)).transpose()?;
        let changed = self
            .lock()
            .modify(&caller, Handle(message.handle), flowspec, flows);
        changed.map(Response::new)
    }

    async fn delete(&self, request: Request<v1::DeleteRequest>) -> Reply<v1::DeleteResponse> {
        let handle = Handle(request.get_ref().handle);
        self.lock().delete(&Caller::of(&request)?, handle)?;
        Ok(Response::new(v1::DeleteResponse {}))
    }

    async fn status(&self, request: Request<v1::StatusRequest>) -> Reply<v1::StatusResponse> {
        Ok(Response::new(
            self.lock()
                .status(&Caller::of(&request)?, request.get_ref()),
        ))
    }

    async fn events(&self, request: Request<v1::EventsRequest>) -> Reply<Self::EventsStream> {
        Ok(Response::new(
            self.lock().events.subscribe(&Caller::of(&request)?),
        ))
    }
}
