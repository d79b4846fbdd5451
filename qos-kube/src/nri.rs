//! The container runtime's side: it says which pods run, and asks before it makes a container.
//!
//! A pod's reservations are asked for when its sandbox has a network. Its first container is
//! refused until they are in force, which the kubelet shows as an event, and tries again.

mod ttrpc;

use std::{collections::BTreeMap, convert::Infallible, io, path::Path, sync::Arc, time::Duration};

use intserv::Who;
use prost::Message;
use tokio::{
    net::UnixStream,
    time::{sleep, timeout},
};
use tonic::{Code, Status};
use ttrpc::{Connection, Incoming};

use crate::{
    complaint::Complaint,
    consumers,
    node::Node,
    pod::{self, Pod},
    report::State,
};

mod v1 {
    tonic::include_proto!("nri");
}

/// After 2 s the runtime drops a plugin, and goes on without it.
const ANSWER_WITHIN: Duration = Duration::from_millis(1200);
const RETRY_PAUSE: Duration = Duration::from_millis(500);
const EVENTS: [v1::Event; 4] = [
    v1::Event::RunPodSandbox,
    v1::Event::StopPodSandbox,
    v1::Event::RemovePodSandbox,
    v1::Event::CreateContainer,
];

/// What to do when nothing answers at `socket`.
pub fn advice(socket: &Path) -> String {
    format!(
        "the container runtime does not serve NRI at {}: in containerd 1.7 or later, set \
         `disable = false` under [plugins.\"io.containerd.nri.v1.nri\"]; in CRI-O, set \
         `enable_nri = true` under [crio.nri]",
        socket.display()
    )
}

/// Serves the runtime for ever, through its restarts.
pub async fn serve(node: &Arc<Node>, socket: &Path) -> Infallible {
    let mut complaint = Complaint::default();
    loop {
        match UnixStream::connect(socket).await {
            Err(error) => complaint.raise(format_args!("{} ({error})", advice(socket))),
            Ok(stream) => {
                let Err(error) = converse(node, Connection::new(stream)).await;
                complaint.raise(format_args!("the connection to NRI has ended: {error}"));
                node.change(|facts| facts.has_runtime = false);
            }
        }
        sleep(RETRY_PAUSE).await;
    }
}

async fn converse(
    node: &Arc<Node>,
    mut connection: Connection<UnixStream>,
) -> io::Result<Infallible> {
    let plugin = v1::RegisterPluginRequest {
        plugin_name: "qos-kube".into(),
        plugin_idx: "50".into(),
    };
    let registration = ttrpc::Request {
        service: "nri.pkg.api.v1alpha1.Runtime".into(),
        method: "RegisterPlugin".into(),
        payload: plugin.encode_to_vec(),
    };
    connection.call(&registration).await?;
    let mut plugin = Plugin {
        node,
        listed: v1::SynchronizeRequest::default(),
    };
    loop {
        match connection.receive().await? {
            Incoming::Answer(response) => {
                if let Some(refusal) = response.status.filter(|status| status.code != 0) {
                    return Err(io::Error::other(refusal.message));
                }
            }
            Incoming::Call { stream, request } => {
                let mut response = ttrpc::Response::default();
                let mut status = ttrpc::Status::default();
                match plugin.handle_call(&request.method, &request.payload).await {
                    Ok(payload) => response.payload = payload,
                    Err(failure) => {
                        status.code = failure.code().into();
                        status.message = failure.message().into();
                    }
                }
                response.status = Some(status);
                connection.answer(stream, &response).await?;
            }
        }
    }
}

struct Plugin<'a> {
    node: &'a Arc<Node>,
    /// The parts so far of a list that takes several calls.
    listed: v1::SynchronizeRequest,
}

fn decode<T: Message + Default>(payload: &[u8]) -> Result<T, Status> {
    T::decode(payload).map_err(|error| Status::invalid_argument(error.to_string()))
}

impl Plugin<'_> {
    async fn handle_call(&mut self, method: &str, payload: &[u8]) -> Result<Vec<u8>, Status> {
        let event = match method {
            "Configure" => {
                let events = EVENTS.iter().map(|&event| 1 << (event as i32 - 1)).sum();
                return Ok(v1::ConfigureResponse { events }.encode_to_vec());
            }
            "Synchronize" => return Ok(self.synchronize(decode(payload)?).encode_to_vec()),
            "StateChange" => {
                let change: v1::StateChangeEvent = decode(payload)?;
                return self.handle_event(change.event(), change.pod).await;
            }
            "Shutdown" => return Ok(Vec::new()),
            "CreateContainer" => v1::Event::CreateContainer,
            // Newer runtimes have a call for each event.
            "RunPodSandbox" => v1::Event::RunPodSandbox,
            "StopPodSandbox" => v1::Event::StopPodSandbox,
            "RemovePodSandbox" => v1::Event::RemovePodSandbox,
            _ => return Err(Status::unimplemented(method)),
        };
        let request: v1::PodRequest = decode(payload)?;
        self.handle_event(event, request.pod).await
    }

    fn synchronize(&mut self, part: v1::SynchronizeRequest) -> v1::SynchronizeResponse {
        self.listed.pods.extend(part.pods);
        self.listed.containers.extend(part.containers);
        if !part.more {
            let pods = running_pods(std::mem::take(&mut self.listed));
            tracing::info!("connected to the runtime, which has {} pods", pods.len());
            self.node.change(|facts| {
                facts.pods = Some(pods);
                facts.has_runtime = true;
                facts.stale_claims = facts.claims.keys().cloned().collect();
            });
        }
        v1::SynchronizeResponse { more: part.more }
    }

    async fn handle_event(
        &self,
        event: v1::Event,
        sandbox: Option<v1::PodSandbox>,
    ) -> Result<Vec<u8>, Status> {
        let sandbox = sandbox.unwrap_or_default();
        match event {
            v1::Event::RunPodSandbox => {
                // A slow API server must not hold up pods that have no claim.
                let _ = timeout(ANSWER_WITHIN, self.add(&sandbox)).await;
            }
            v1::Event::StopPodSandbox | v1::Event::RemovePodSandbox => self.remove(&sandbox),
            v1::Event::CreateContainer => self.admit(&sandbox).await?,
            v1::Event::Unknown => {}
        }
        Ok(Vec::new())
    }

    /// The pod, if this is the sandbox that we know it by.
    fn known(&self, sandbox: &v1::PodSandbox) -> Option<Pod> {
        let facts = self.node.facts.borrow();
        let pod = facts.pods.as_ref()?.get(&sandbox.uid)?;
        (pod.sandbox == sandbox.id).then(|| pod.clone())
    }

    fn put(&self, uid: &str, pod: Option<Pod>) {
        self.node.change(|facts| {
            match (&mut facts.pods, pod) {
                (Some(pods), Some(pod)) => pods.insert(uid.into(), pod),
                (Some(pods), None) => pods.remove(uid),
                (None, _) => None,
            };
        });
    }

    async fn add(&self, sandbox: &v1::PodSandbox) {
        self.put(&sandbox.uid, Some(describe(sandbox)));
        consumers::handle_new_pod(self.node, &sandbox.namespace, &sandbox.uid).await;
    }

    fn remove(&self, sandbox: &v1::PodSandbox) {
        if self.known(sandbox).is_some() {
            self.put(&sandbox.uid, None);
        }
    }

    fn has_claim(&self, pod: &str) -> bool {
        let facts = self.node.facts.borrow();
        facts.claims.values().any(|claim| claim.pods.contains(pod))
    }

    /// Whether the last outcome has all its claims in force, as it does if it has none.
    fn is_reserved(&self, sandbox: &v1::PodSandbox) -> bool {
        let facts = self.node.facts.borrow();
        let outcome = self.node.outcome.borrow();
        let its_own = || (outcome.reservations.iter()).filter(|one| one.sandbox == sandbox.id);
        let is_judged = |uid: &String| {
            let mut sources = its_own().flat_map(|one| &one.sources);
            sources.any(|source| source.claim == *uid)
        };
        let claims = facts.claims.iter();
        let mut claims = claims.filter(|(_, claim)| claim.pods.contains(&sandbox.uid));
        claims.all(|(uid, _)| is_judged(uid))
            && its_own().all(|one| one.verdict.state == State::Reserved)
    }

    /// Fails unless the pod has all that it has claimed, or has had that before.
    async fn admit(&self, sandbox: &v1::PodSandbox) -> Result<(), Status> {
        let known = self.known(sandbox);
        if known.as_ref().is_some_and(|pod| pod.has_started) {
            return Ok(());
        }
        let settled = timeout(ANSWER_WITHIN, async {
            // Its sandbox was made while we were connecting.
            if known.is_none() {
                self.add(sandbox).await;
            }
            // While many pods start, its own may be in force long before the latest are.
            if !self.is_reserved(sandbox) {
                self.node.settled().await;
            }
        });
        let is_settled = settled.await.is_ok();
        if self.has_claim(&sandbox.uid) {
            self.check_reserved(&sandbox.uid, is_settled)?;
        }
        let started = self.known(sandbox).map(|pod| Pod {
            has_started: true,
            ..pod
        });
        self.put(&sandbox.uid, started);
        Ok(())
    }

    fn check_reserved(&self, pod: &str, is_settled: bool) -> Result<(), Status> {
        let outcome = self.node.outcome.borrow();
        let its_own = outcome.reservations.iter().filter(|one| one.pod == pod);
        let cause = match its_own.map(|one| &one.verdict).max() {
            Some(worst) if worst.state != State::Reserved => &worst.cause,
            _ if !is_settled => "the node's qos-manager has not answered yet",
            _ => return Ok(()),
        };
        let message = format!("the pod's bandwidth is not reserved: {cause}");
        Err(Status::new(Code::FailedPrecondition, message))
    }
}

fn describe(sandbox: &v1::PodSandbox) -> Pod {
    let linux = sandbox.linux.clone().unwrap_or_default();
    let network = linux.namespaces.iter().find(|one| one.r#type == "network");
    Pod {
        namespace: sandbox.namespace.clone(),
        name: sandbox.name.clone(),
        sandbox: sandbox.id.clone(),
        who: match network {
            None => pod::own_cgroup(&sandbox.uid, &linux.cgroup_parent),
            Some(made) if made.path.is_empty() => {
                Some(Who::Netns(format!("/proc/{}/ns/net", sandbox.pid)))
            }
            Some(joined) => Some(Who::Netns(joined.path.clone())),
        },
        has_started: false,
    }
}

/// The runtime also lists sandboxes that have stopped. Those have no process, and as a rule no
/// namespaces. One that runs may lack the process too, so that alone does not tell.
fn running_pods(mut listed: v1::SynchronizeRequest) -> BTreeMap<String, Pod> {
    let has_namespaces = |one: &v1::PodSandbox| {
        let linux = one.linux.as_ref();
        linux.is_some_and(|linux| !linux.namespaces.is_empty())
    };
    listed
        .pods
        .retain(|one| one.pid != 0 || has_namespaces(one));
    // Of a pod's sandboxes the last counts.
    listed.pods.sort_by_key(|one| one.pid != 0);
    let mut pods = BTreeMap::new();
    for sandbox in &listed.pods {
        let mut pod = describe(sandbox);
        pod.has_started = (listed.containers.iter()).any(|one| one.pod_sandbox_id == sandbox.id);
        pods.insert(sandbox.uid.clone(), pod);
    }
    pods
}

#[cfg(test)]
mod tests {
    use super::*;

    fn sandbox(uid: &str, id: &str, pid: u32, namespaces: &[&str]) -> v1::PodSandbox {
        let namespace = |&kind: &&str| v1::LinuxNamespace {
            r#type: kind.into(),
            path: format!("/run/netns/{id}"),
        };
        v1::PodSandbox {
            id: id.into(),
            uid: uid.into(),
            pid,
            linux: Some(v1::LinuxPodSandbox {
                cgroup_parent: format!("/kubepods/pod{uid}"),
                namespaces: namespaces.iter().map(namespace).collect(),
            }),
            ..Default::default()
        }
    }

    #[test]
    fn each_pod_is_known_by_the_sandbox_that_runs() {
        let pods = running_pods(v1::SynchronizeRequest {
            pods: vec![
                sandbox("again", "new", 7, &["mount", "network"]),
                sandbox("again", "old", 0, &["mount", "network"]),
                sandbox("ended", "gone", 0, &[]),
                sandbox("host", "plain", 8, &["mount"]),
            ],
            containers: vec![v1::Container {
                pod_sandbox_id: "plain".into(),
            }],
            more: false,
        });
        assert_eq!(pods.len(), 2);
        assert_eq!(pods["again"].who, Some(Who::Netns("/run/netns/new".into())));
        assert_eq!(
            pods["host"].who,
            Some(Who::Cgroup("/kubepods/podhost".into()))
        );
        assert!(pods["host"].has_started && !pods["again"].has_started);
    }
}
