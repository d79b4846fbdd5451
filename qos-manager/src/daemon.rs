//! Start-up, the main loop and shutdown.

use std::{path::Path, process::ExitCode, time::Duration};

use anyhow::{Result, bail};
use caps::Capability;
use clap::{CommandFactory, error::ErrorKind};
use qos_daemon::{Changes, Instance, MAX_REQUEST, Signal, Signals, metrics::Endpoint};
use qos_netlink::Netlink;
use qos_proto::{Daemon, runtime_dir, v1::manager_server::ManagerServer};
use tokio::time::{MissedTickBehavior, interval};
use tonic::service::Routes;

use crate::{
    Args, Config, interface,
    manager::{Manager, Shared},
    metrics,
};

/// Runs the daemon until it is told to stop.
pub fn main(args: Args) -> ExitCode {
    args.log.init();
    qos_daemon::run("qos-manager", async {
        let config = match &args.config {
            Some(path) => Config::read(path)?,
            None => from_flags(&args)?,
        };
        qos_daemon::require_capability(Capability::CAP_NET_ADMIN, "to set up qdiscs")?;
        let signals = Signals::new()?;
        let instance = Instance::claim(Daemon::Manager, &runtime_dir())?;
        let manager = Manager::start()?;
        let outcome = serve(&manager, config, args.config.as_deref(), instance, signals).await;
        manager.lock().stop();
        outcome
    })
}

/// An interface in a config file is waited for; one on the command line is more likely a slip.
fn from_flags(args: &Args) -> Result<Config> {
    let usage = |fault| {
        Args::command()
            .error(ErrorKind::ValueValidation, fault)
            .exit()
    };
    let config = args.to_config().unwrap_or_else(usage);
    let links = Netlink::open()?.links()?;
    for wanted in &config.interfaces {
        if links.iter().all(|link| link.name != wanted.name) {
            bail!(interface::unknown(&wanted.name, &links));
        }
    }
    Ok(config)
}

async fn serve(
    manager: &Shared,
    config: Config,
    path: Option<&Path>,
    mut instance: Instance,
    mut signals: Signals,
) -> Result<()> {
    let mut changes = Changes::watch()?;
    let theirs = manager.clone();
    let mut endpoint = Endpoint::new(move || metrics::render(&theirs));
    endpoint.listen(config.metrics).await?;
    config
        .notes()
        .iter()
        .for_each(|note| tracing::warn!("{note}"));
    manager.lock().configure(&config)?;

    let descriptors = instance.listen(qos_shape::attach::socket_path(&runtime_dir()))?;
    tokio::spawn(crate::attach::serve(descriptors, manager.clone()));
    let listener = instance.listen(Daemon::Manager.socket(&runtime_dir()))?;
    let service = ManagerServer::new(manager.clone()).max_decoding_message_size(MAX_REQUEST);
    let theirs = manager.clone();
    let server = qos_daemon::serve(listener, Routes::new(service), move |caller| {
        theirs.lock().disconnect(caller.connection);
    });
    let mut server = std::pin::pin!(server);
    let mut seconds = interval(Duration::from_secs(1));
    seconds.set_missed_tick_behavior(MissedTickBehavior::Delay);
    qos_daemon::notify_ready();
    loop {
        tokio::select! {
            outcome = &mut server => return outcome,
            () = changes.next() => manager.lock().reconcile(),
            _ = seconds.tick() => manager.lock().tend(),
            signal = signals.next() => match (signal, path) {
                (Signal::Reload, Some(path)) => reload(manager, path, &mut endpoint).await,
                (Signal::Reload, None) | (Signal::Stop, _) => return Ok(()),
            },
        }
    }
}

async fn reload(manager: &Shared, path: &Path, endpoint: &mut Endpoint) {
    let config = match Config::read(path) {
        Ok(config) => config,
        Err(error) => return tracing::error!("{error}; the old config stays in force"),
    };
    config
        .notes()
        .iter()
        .for_each(|note| tracing::warn!("{note}"));
    let listening = endpoint.listen(config.metrics).await;
    match manager.lock().configure(&config).and(listening) {
        Ok(()) => tracing::info!("reloaded {}", path.display()),
        Err(error) => tracing::error!("reloaded {}, but: {error:#}", path.display()),
    }
}
