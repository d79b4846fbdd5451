//! Start-up, the main loop and shutdown.

use std::{
    hash::{BuildHasher, RandomState},
    path::{Path, PathBuf},
    process::ExitCode,
    time::Duration,
};

use anyhow::{Result, anyhow, bail};
use caps::Capability;
use clap::{CommandFactory, error::ErrorKind};
use qos_core::Request;
use qos_daemon::{
    Access, Changes, Instance, Listener, MAX_REQUEST, Signal, Signals, kernel, metrics::Endpoint,
};
use qos_netlink::{Changed, Netlink};
use qos_proto::{Daemon, runtime_dir, v1::manager_server::ManagerServer};
use tokio::{
    sync::watch,
    task::spawn_blocking,
    time::{MissedTickBehavior, interval},
};
use tonic::service::Routes;

use crate::{
    Args, Config,
    config::Standing,
    driver::{self, Driver, Mailbox, Urgency},
    metrics, ownership,
    senders::{Finder, follow::Follower, handed_over},
    service::Service,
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
        if let Some(warning) = kernel::warning(&kernel::release()) {
            tracing::warn!("{warning}");
        }
        let signals = Signals::new()?;
        let mut instance = Instance::claim(Daemon::Manager, &runtime_dir())?;
        let random = RandomState::new().hash_one(());
        // It is dropped before the instance, so the interfaces are free before the lock is.
        let (driver, _running) = driver::spawn(Driver::new(random)?)?;
        serve(
            driver,
            config,
            args.config.as_deref(),
            &mut instance,
            signals,
        )
        .await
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
    let names: Vec<String> = links.into_iter().map(|link| link.name).collect();
    for wanted in &config.interfaces {
        if !names.contains(&wanted.name) {
            bail!(qos_core::Error::unknown_interface(&wanted.name, &names));
        }
    }
    Ok(config)
}

/// What the config's reservations ask for, with their senders as they are now.
fn standing_requests(reservations: Vec<Standing>) -> Result<Vec<Request>> {
    let mut finder = Finder::default();
    let mut requests = Vec::with_capacity(reservations.len());
    for reservation in reservations {
        let mut request = reservation.request()?;
        request.senders.found = finder.find_or_wait(&request.senders, None);
        if let Some(why) = &request.senders.found.waiting {
            tracing::warn!(name = request.name, "{why}; waiting");
        }
        requests.push(request);
    }
    Ok(requests)
}

/// All that a config sets.
struct Settings {
    driver: Mailbox,
    access: watch::Sender<Access>,
    metrics: Endpoint,
}

impl Settings {
    /// Applies all but the address for metrics.
    async fn apply(&mut self, mut config: Config) -> Result<()> {
        for note in config.notes() {
            tracing::warn!("{note}");
        }
        // Looking up users and groups may take a directory service's time.
        let names = config.access.clone();
        let access = spawn_blocking(|| Access::new(names)).await?;
        self.access
            .send_replace(access.map_err(|fault| anyhow!(fault))?);
        // So may finding the senders, and there can be thousands of reservations.
        let (config, standing) = spawn_blocking(move || {
            let standing = standing_requests(std::mem::take(&mut config.reservations));
            (config, standing)
        })
        .await?;
        let standing = standing?;
        let configure = move |driver: &mut Driver| driver.configure(&config, standing);
        self.driver.call(Urgency::Privileged, configure).await?
    }

    async fn reload(&mut self, path: &Path) -> Result<()> {
        let theirs = PathBuf::from(path);
        let config = match spawn_blocking(move || Config::read(&theirs)).await? {
            Ok(config) => config,
            Err(error) => {
                tracing::error!("{error}; the old config stays in force");
                return Ok(());
            }
        };
        let listening = self.metrics.listen(config.metrics).await;
        match self.apply(config).await.and(listening) {
            Ok(()) => tracing::info!("reloaded {}", path.display()),
            Err(error) => tracing::error!("reloaded {}, but: {error:#}", path.display()),
        }
        Ok(())
    }
}

async fn serve(
    driver: Mailbox,
    config: Config,
    path: Option<&Path>,
    instance: &mut Instance,
    mut signals: Signals,
) -> Result<()> {
    let changes = Changes::watch()?;
    let theirs = driver.clone();
    let mut settings = Settings {
        driver: driver.clone(),
        access: watch::Sender::default(),
        metrics: Endpoint::new(move || metrics::render(theirs.clone())),
    };
    settings.metrics.listen(config.metrics).await?;
    settings.apply(config).await?;
    driver
        .call(Urgency::Privileged, handed_over::restore)
        .await?;
    let follower = Follower::spawn(&driver)?;

    let descriptors = instance.listen(qos_shape::attach::socket_path(&runtime_dir()))?;
    tokio::spawn(crate::attach::serve(
        Listener::new(descriptors)?,
        driver.clone(),
    ));
    let listener = instance.listen(Daemon::Manager.socket(&runtime_dir()))?;
    let sockets_wanted = std::sync::Arc::<tokio::sync::Notify>::default();
    let service = Service {
        sockets_wanted: sockets_wanted.clone(),
        driver: driver.clone(),
        follower: follower.clone(),
        access: settings.access.subscribe(),
    };
    let routes = Routes::new(ManagerServer::new(service).max_decoding_message_size(MAX_REQUEST));
    let theirs = driver.clone();
    let server = qos_daemon::serve(listener, routes, move |caller| {
        let connection = caller.connection;
        theirs.post(Urgency::of(caller), move |driver| {
            driver.handle_disconnect(connection)
        });
    });
    let reloads = async {
        while let (Signal::Reload, Some(path)) = (signals.next().await, path) {
            settings.reload(path).await?;
            follower.wake();
        }
        Ok(())
    };
    qos_daemon::notify_ready();
    tokio::select! {
        outcome = server => outcome,
        outcome = reloads => outcome,
        outcome = follow_kernel(&driver, &follower, changes) => outcome,
        outcome = driver::health::watch(driver.clone()) => Ok(outcome?),
        outcome = driver::autorate::watch(driver.clone()) => Ok(outcome?),
        outcome = crate::sockets::watch(driver.clone(), &sockets_wanted) => Ok(outcome?),
        outcome = ownership::watch(driver.clone()) => Ok(outcome?),
    }
}

/// Tells the driver of each second, and of each change of links and routes.
async fn follow_kernel(driver: &Mailbox, follower: &Follower, mut changes: Changes) -> Result<()> {
    let mut seconds = interval(Duration::from_secs(1));
    seconds.set_missed_tick_behavior(MissedTickBehavior::Delay);
    loop {
        tokio::select! {
            changed = changes.next() => {
                if changed == Changed::Anything {
                    follower.wake();
                }
                let job = move |driver: &mut Driver| driver.handle_network_change(&changed);
                driver.call(Urgency::Privileged, job).await?;
            }
            _ = seconds.tick() => driver.call(Urgency::Privileged, Driver::handle_tick).await?,
        }
    }
}
