//! `qos-kube`: a driver for Kubernetes' Dynamic Resource Allocation, and a client of the node's
//! manager.
//!
//! [`dra`] learns claims from the kubelet, and [`nri`] pods from the container runtime. From those,
//! [`reserver`] keeps the manager's reservations as [`plan`] wants them. [`slice`] and [`status`]
//! tell the API server how that went. They share only the [`node::Node`].

mod api;
mod capacity;
mod checkpoint;
mod claim;
mod complaint;
mod consumers;
mod dra;
mod node;
mod nri;
mod parameters;
mod plan;
mod pod;
mod quantity;
mod report;
mod reserver;
mod slice;
mod status;

use std::{path::PathBuf, process::ExitCode, sync::Arc};

use clap::Parser;
use qos_daemon::{LogArgs, Signal, Signals};

use crate::{checkpoint::Checkpoint, node::Node};

/// The driver's name in slices, classes and claims.
const DRIVER: &str = "qos.internal";

/// Lets Kubernetes pods claim bandwidth of this node's qos-manager
///
/// It takes its credentials from KUBECONFIG, or else from its pod. It finds the manager in
/// QOS_RUNTIME_DIR, or else in /run/qos.
#[derive(Debug, Parser)]
#[command(name = "qos-kube", version, arg_required_else_help = true)]
struct Args {
    /// This node's name in the cluster
    #[arg(long, value_name = "NAME", value_parser = node_name)]
    node: String,
    /// The kubelet's --root-dir
    #[arg(long, value_name = "DIR", default_value = "/var/lib/kubelet")]
    kubelet_dir: PathBuf,
    /// Where the container runtime serves NRI
    #[arg(long, value_name = "PATH", default_value = "/var/run/nri/nri.sock")]
    nri_socket: PathBuf,
    #[command(flatten)]
    log: LogArgs,
}

fn node_name(text: &str) -> Result<String, &'static str> {
    let is_allowed = |c: char| c.is_ascii_lowercase() || c.is_ascii_digit() || ".-".contains(c);
    let is_valid = (1..=253).contains(&text.len()) && text.chars().all(is_allowed);
    let name = is_valid.then(|| text.into());
    name.ok_or("give the name as `kubectl get nodes` shows it")
}

fn main() -> ExitCode {
    let args = Args::parse();
    args.log.init();
    qos_daemon::run("qos-kube", run(args))
}

async fn run(args: Args) -> anyhow::Result<()> {
    let mut signals = Signals::new()?;
    let client = api::connect().await?;
    let checkpoint = Checkpoint::open(&args.kubelet_dir.join("plugins").join(DRIVER))?;
    let node = Arc::new(Node::new(args.node, client, checkpoint));
    let stop = async { while signals.next().await != Signal::Stop {} };
    // The reservations and the slice stay when we end, for the next agent to take over.
    tokio::select! {
        failure = dra::serve(&node, &args.kubelet_dir, &args.nri_socket) => failure,
        never = nri::serve(&node, &args.nri_socket) => match never {},
        never = reserver::run(&node) => match never {},
        never = consumers::run(&node) => match never {},
        never = slice::run(&node) => match never {},
        never = status::run(&node) => match never {},
        () = stop => Ok(()),
    }
}
