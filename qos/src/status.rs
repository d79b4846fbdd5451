//! `qos status`.

mod json;
mod rsvp;
mod text;
pub mod words;

use std::time::Duration;

use anyhow::{Context, Result, anyhow};
use qos_proto::{
    Daemon, ManagerClient, RsvpClient, full_rsvp_status, full_status, runtime_dir, v1,
};
use tokio::time::timeout;

use crate::{exit::block_on, table};

const PATIENCE: Duration = Duration::from_secs(10);

/// Show interfaces, queues, reservations and RSVP state
#[derive(Debug, clap::Args)]
pub struct Args {
    /// Write JSON
    #[arg(long)]
    json: bool,
}

/// What the daemons that are running say.
pub struct Status {
    pub manager: Option<v1::StatusResponse>,
    pub rsvp: Option<v1::RsvpStatusResponse>,
}

/// Fails if the daemon takes too long over `call`.
pub async fn within<T>(daemon: Daemon, call: impl Future<Output = Result<T>>) -> Result<T> {
    timeout(PATIENCE, call).await.with_context(|| {
        format!("{daemon} does not answer: it may be stopped or hung, so restart it")
    })?
}

/// Whether `error` is that a daemon has not been started.
pub fn is_not_running(error: &anyhow::Error) -> bool {
    let cause = error.downcast_ref();
    cause.is_some_and(qos_proto::ConnectError::is_not_running)
}

/// The inner error is that the daemon is not running.
async fn ask<T>(
    daemon: Daemon,
    call: impl Future<Output = Result<T>>,
) -> Result<Result<T, anyhow::Error>> {
    match within(daemon, call).await {
        Err(error) if !is_not_running(&error) => Err(error),
        outcome => Ok(outcome),
    }
}

pub async fn manager() -> Result<v1::StatusResponse> {
    let mut client = ManagerClient::new(Daemon::Manager.connect(&runtime_dir()).await?);
    full_status(&mut client)
        .await
        .map_err(|status| anyhow!("qos-manager: {}", status.message()))
}

pub async fn rsvp() -> Result<v1::RsvpStatusResponse> {
    let mut client = RsvpClient::new(Daemon::Rsvpd.connect(&runtime_dir()).await?);
    full_rsvp_status(&mut client)
        .await
        .map_err(|status| anyhow!("rsvpd: {}", status.message()))
}

pub fn main(args: &Args) -> Result<()> {
    let status = block_on(async {
        match (
            ask(Daemon::Manager, manager()).await?,
            ask(Daemon::Rsvpd, rsvp()).await?,
        ) {
            (Err(error), Err(_)) => Err(error),
            (manager, rsvp) => Ok(Status {
                manager: manager.ok(),
                rsvp: rsvp.ok(),
            }),
        }
    })?;
    if args.json {
        emit!("{:#}", json::status(&status));
    } else {
        say!("{}", text::status(&status, table::width()));
    }
    Ok(())
}
