//! The kubelet's side: it registers us, and says which claims its pods have.

mod authority;

use std::{
    convert::Infallible,
    fs,
    future::pending,
    path::{Path, PathBuf},
    sync::Arc,
    time::Duration,
};

use anyhow::{Context, anyhow, ensure};
use k8s_openapi::api::resource::v1::ResourceClaim;
use kube::Api;
use tokio::{
    net::UnixListener,
    time::{sleep, timeout},
};
use tokio_stream::{StreamExt, wrappers::UnixListenerStream};
use tonic::{Request, Response, Status, transport::Server};

use crate::{DRIVER, api, claim::Claim, node::Node, nri};

mod v1 {
    tonic::include_proto!("k8s.io.kubelet.pkg.apis.dra.v1");
}

mod registration {
    tonic::include_proto!("pluginregistration");
}

/// How long a claim waits for the runtime or the API server. The kubelet waits for 45 s, and after
/// a failure it may not ask again for over a minute.
const PREPARE_WAIT: Duration = Duration::from_secs(15);
const RETRY_PAUSE: Duration = Duration::from_millis(500);
const RELEASE_WAIT: Duration = Duration::from_secs(2);
const REGISTRATION_WAIT: Duration = Duration::from_secs(15);

type Reply<T> = Result<Response<T>, Status>;

/// Serves the kubelet, and returns only if that fails.
pub async fn serve(node: &Arc<Node>, kubelet_dir: &Path, nri_socket: &Path) -> anyhow::Result<()> {
    let registry = kubelet_dir.join("plugins_registry");
    let socket = Socket(registry.join(format!("{DRIVER}.sock")));
    let _ = fs::remove_file(&socket.0);
    let listener = fs::create_dir_all(&registry).and_then(|()| UnixListener::bind(&socket.0));
    let listener = listener.with_context(|| format!("cannot listen on {}", socket.0.display()))?;
    let plugin = Plugin {
        node: node.clone(),
        nri_socket: nri_socket.into(),
    };
    let connections = UnixListenerStream::new(listener).map(|one| one.map(authority::replaced));
    let server = Server::builder()
        .add_service(registration::registration_server::RegistrationServer::new(
            plugin.clone(),
        ))
        .add_service(v1::dra_plugin_server::DraPluginServer::new(plugin))
        .serve_with_incoming(connections);
    tokio::select! {
        ended = server => ended.context("cannot serve the kubelet"),
        never = warn_unless_registered(node, &registry) => match never {},
    }
}

async fn warn_unless_registered(node: &Node, registry: &Path) -> Infallible {
    sleep(REGISTRATION_WAIT).await;
    if !node.facts.borrow().has_kubelet {
        tracing::warn!(
            "no kubelet has found us in {}, so nothing is published: it must be 1.34 or later, \
             with the feature gate DynamicResourceAllocation on, and --kubelet-dir must be its \
             --root-dir",
            registry.display()
        );
    }
    pending().await
}

/// The kubelet takes its removal for our end.
struct Socket(PathBuf);

impl Drop for Socket {
    fn drop(&mut self) {
        let _ = fs::remove_file(&self.0);
    }
}

#[derive(Clone)]
struct Plugin {
    node: Arc<Node>,
    nri_socket: PathBuf,
}

impl Plugin {
    /// Checks a claim and notes it. Its pod has no network yet, so nothing can be reserved.
    async fn prepare(&self, named: &v1::Claim) -> anyhow::Result<()> {
        let object = self.fetch(named).await?;
        let is_same = object.metadata.uid.as_ref() == Some(&named.uid);
        ensure!(is_same, "it has been replaced by another of that name");
        let claim = Claim::read(&object)?;
        // Without the runtime, the pod would start with nothing reserved.
        let mut facts = self.node.facts.subscribe();
        let connected = timeout(PREPARE_WAIT, facts.wait_for(|facts| facts.has_runtime));
        if connected.await.is_err() {
            return Err(anyhow!(nri::advice(&self.nri_socket)));
        }
        let saved = self.node.set_claim(&named.uid, Some(claim));
        saved.context("cannot save it")
    }

    async fn fetch(&self, named: &v1::Claim) -> Result<ResourceClaim, api::Error> {
        let claims = Api::namespaced(self.node.client.clone(), &named.namespace);
        let deadline = tokio::time::Instant::now() + PREPARE_WAIT;
        loop {
            match api::call(claims.get(&named.name)).await {
                Err(error) if !error.is_not_found() && tokio::time::Instant::now() < deadline => {
                    sleep(RETRY_PAUSE).await;
                }
                answer => return answer,
            }
        }
    }
}

#[tonic::async_trait]
impl v1::dra_plugin_server::DraPlugin for Plugin {
    async fn node_prepare_resources(&self, request: Request<v1::Claims>) -> Reply<v1::Results> {
        let mut results = v1::Results::default();
        for claim in request.into_inner().claims {
            let mut prepared = v1::Prepared::default();
            if let Err(error) = self.prepare(&claim).await {
                // The kubelet makes an event of it.
                prepared.error = format!("{error:#}");
                tracing::warn!("claim {}/{}: {error:#}", claim.namespace, claim.name);
            }
            results.claims.insert(claim.uid, prepared);
        }
        Ok(Response::new(results))
    }

    async fn node_unprepare_resources(
        &self,
        request: Request<v1::Claims>,
    ) -> Reply<v1::UnprepareResults> {
        let mut results = v1::UnprepareResults::default();
        for claim in request.into_inner().claims {
            let failure = self.node.set_claim(&claim.uid, None).err();
            let error = failure.map(|error| error.to_string()).unwrap_or_default();
            results.claims.insert(claim.uid, v1::Unprepared { error });
        }
        // The scheduler may give the room to another pod once we have answered.
        let _ = timeout(RELEASE_WAIT, self.node.settled()).await;
        Ok(Response::new(results))
    }
}

#[tonic::async_trait]
impl registration::registration_server::Registration for Plugin {
    async fn get_info(&self, _: Request<registration::Empty>) -> Reply<registration::PluginInfo> {
        Ok(Response::new(registration::PluginInfo {
            r#type: "DRAPlugin".into(),
            name: DRIVER.into(),
            supported_versions: vec!["v1.DRAPlugin".into()],
        }))
    }

    async fn notify_registration_status(
        &self,
        request: Request<registration::RegistrationStatus>,
    ) -> Reply<registration::Empty> {
        let status = request.into_inner();
        if status.plugin_registered {
            tracing::info!("registered with the kubelet");
        } else {
            let error = status.error;
            tracing::warn!("the kubelet, which must be 1.34 or later, refuses us: {error}");
        }
        (self.node).change(|facts| facts.has_kubelet = status.plugin_registered);
        Ok(Response::new(registration::Empty {}))
    }
}
