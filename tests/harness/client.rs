//! A gRPC client of a host's manager.

use intserv::{Flow, Flowspec};
use qos_lab::Host;
use qos_proto::{Daemon, ManagerClient, v1};
use tokio::runtime::Runtime;
use tonic::Status;

/// One connection. Dropping it ends what it holds.
pub struct Client {
    pub grpc: ManagerClient,
    pub runtime: Runtime,
}

impl Client {
    pub fn to(host: &Host) -> Self {
        let runtime = tokio::runtime::Builder::new_current_thread()
            .enable_all()
            .build()
            .unwrap();
        let grpc = ManagerClient::new(
            runtime
                .block_on(Daemon::Manager.connect(host.runtime_dir()))
                .unwrap(),
        );
        Self { grpc, runtime }
    }

    pub fn add(&mut self, flow: Flow, flowspec: Flowspec) -> Result<u64, Status> {
        let request = v1::AddRequest {
            flows: vec![flow.into()],
            flowspec: Some(flowspec.into()),
            ..Default::default()
        };
        Ok(self
            .runtime
            .block_on(self.grpc.add(request))?
            .into_inner()
            .handle)
    }

    pub fn modify(&mut self, handle: u64, flowspec: Flowspec) -> Result<(), Status> {
        let request = v1::ModifyRequest {
            handle,
            flowspec: Some(flowspec.into()),
            flows: None,
        };
        self.runtime.block_on(self.grpc.modify(request)).map(drop)
    }

    pub fn delete(&mut self, handle: u64) -> Result<(), Status> {
        self.runtime
            .block_on(self.grpc.delete(v1::DeleteRequest { handle }))
            .map(drop)
    }
}
