//! Start-up, the main loop and shutdown.

use std::{
    collections::{BTreeMap, HashMap, HashSet},
    future::pending,
    path::PathBuf,
    process::ExitCode,
    time::Duration,
};

use anyhow::{Result, anyhow};
use caps::Capability;
use intserv::Handle;
use qos_daemon::{
    Changes, Instance, LogArgs, MAX_REQUEST, PortOwners, Signal, Signals, metrics::Endpoint,
};
use qos_proto::{Daemon, runtime_dir, v1::rsvp_server::RsvpServer};
use rsvp_engine::{Denial, Health, Node, Settings};
use rsvp_wire::Fault;
use tokio::{
    sync::mpsc,
    task::{spawn_blocking, yield_now},
    time::{interval, sleep},
};
use tonic::service::Routes;

use crate::{
    Config,
    api::Rsvp,
    config::check_refresh,
    host::{Linux, Network},
    manager::{Manager, Update},
    metrics,
    ports::{Taps, listen},
    service::Shared,
    socket::Role,
};

/// The pause between two checks that ordinary users still have their sessions' ports.
const OWNERSHIP_PERIOD: Duration = Duration::from_millis(500);

/// How often to read what the kernel sends no notice of.
const POLL_PERIOD: Duration = Duration::from_secs(1);

/// Signals reservations between hosts and routers with RSVP
#[derive(Debug, clap::Parser)]
#[command(name = "rsvpd", version)]
pub struct Args {
    /// Take settings from this file, and read it again on SIGHUP
    #[arg(long, value_name = "FILE")]
    config: Option<PathBuf>,
    /// The mean time between refreshes; state lives 5.25 times as long [default: 30s]
    #[arg(long, value_name = "DURATION", value_parser = refresh)]
    refresh: Option<Duration>,
    #[command(flatten)]
    log: LogArgs,
}

fn refresh(text: &str) -> Result<Duration, String> {
    check_refresh(intserv::duration::parse(text).map_err(|error| error.to_string())?)
}

impl Args {
    fn load(&self) -> Result<Config> {
        let mut config = self
            .config
            .as_deref()
            .map(Config::read)
            .transpose()?
            .unwrap_or_default();
        for warning in &config.warnings {
            tracing::warn!("{warning}");
        }
        config.refresh = self.refresh.or(config.refresh);
        Ok(config)
    }
}

/// Runs the daemon until it is told to stop.
pub fn main(args: Args) -> ExitCode {
    args.log.init();
    qos_daemon::run("rsvpd", serve(args))
}

async fn serve(args: Args) -> Result<()> {
    let config = args.load()?;
    qos_daemon::require_capability(Capability::CAP_NET_RAW, "to send and receive RSVP")?;
    let mut signals = Signals::new()?;
    let mut instance = Instance::claim(Daemon::Rsvpd, &runtime_dir())?;
    let mut changes = Changes::watch()?;
    let (sender, mut updates) = mpsc::unbounded_channel();
    let host = Linux {
        network: Network::new()?,
        manager: Manager::start(sender)?,
        ports: Vec::new(),
        events: Default::default(),
        health_listeners: HashSet::new(),
        connections: Default::default(),
        local_senders: Default::default(),
        sources: HashMap::new(),
        send_failures: 0,
    };
    let shared = Shared::new(Rsvp::new(Node::new(
        host,
        Settings::default(),
        rand::random(),
    )));
    let theirs = shared.clone();
    let mut endpoint = Endpoint::new(move || std::future::ready(theirs.with(metrics::render)));
    configure(&shared, config, &mut endpoint).await?;
    let mut batch = Vec::new();
    updates.recv_many(&mut batch, 1).await;
    shared.with(|rsvp| follow_manager(rsvp, &mut batch));
    [Role::V4, Role::AlertV4, Role::ForwardV4]
        .into_iter()
        .try_for_each(|role| listen(&shared, role))?;
    if let Err(error) = [Role::V6, Role::AlertV6, Role::ForwardV6]
        .into_iter()
        .try_for_each(|role| listen(&shared, role))
    {
        tracing::warn!("{error:#}; going on without IPv6");
    }
    let mut taps = Taps::default();
    taps.update(&shared);

    let listener = instance.listen(Daemon::Rsvpd.socket(&runtime_dir()))?;
    let service = RsvpServer::new(shared.clone()).max_decoding_message_size(MAX_REQUEST);
    let theirs = shared.clone();
    let server = qos_daemon::serve(listener, Routes::new(service), move |caller| {
        theirs.with(|rsvp| rsvp.disconnect(caller.connection));
    });
    let mut server = std::pin::pin!(server);
    tokio::spawn(watch_ports(shared.clone()));
    let mut polls = interval(POLL_PERIOD);
    tracing::info!("listening");
    qos_daemon::notify_ready();
    loop {
        let wait = shared.with(|rsvp| rsvp.node.next_timeout().map(|due| due - rsvp.now()));
        tokio::select! {
            outcome = &mut server => return outcome,
            () = shared.rescheduled.notified() => {}
            () = pause(wait) => shared.with(|rsvp| rsvp.node.handle_timeout(rsvp.now())),
            _ = changes.next() => {
                shared.with(follow_network);
                taps.update(&shared);
            }
            _ = polls.tick() => if shared.with(|rsvp| rsvp.node.host.network.poll()) {
                shared.with(follow_network);
                taps.update(&shared);
            },
            1.. = updates.recv_many(&mut batch, 1 << 16) => shared.with(|rsvp| follow_manager(rsvp, &mut batch)),
            signal = signals.next() => match signal {
                Signal::Stop => break,
                Signal::Reload => reload(&args, &shared, &mut endpoint, &mut taps).await,
            },
        }
    }
    shared.with(Rsvp::stop);
    Ok(())
}

async fn watch_ports(shared: Shared) {
    loop {
        sleep(OWNERSHIP_PERIOD).await;
        let claimants = shared.with(|rsvp| rsvp.claimants());
        if claimants.is_empty() {
            continue;
        }
        let ports: Vec<_> = claimants.iter().flat_map(|one| one.ports()).collect();
        let owners = spawn_blocking(|| PortOwners::of(ports)).await;
        match owners.map_err(std::io::Error::from).flatten() {
            Ok(owners) => shared.with(|rsvp| rsvp.check_ownership(&claimants, &owners)),
            Err(error) => tracing::warn!(%error, "cannot check who has the sessions' ports"),
        }
    }
}

async fn pause(wait: Option<Duration>) {
    match wait {
        None => pending().await,
        Some(Duration::ZERO) => yield_now().await,
        Some(wait) => sleep(wait).await,
    }
}

async fn reload(args: &Args, shared: &Shared, endpoint: &mut Endpoint, taps: &mut Taps) {
    match async { configure(shared, args.load()?, endpoint).await }.await {
        Ok(()) => {
            taps.update(shared);
            tracing::info!("reloaded");
        }
        Err(error) => tracing::error!("{error:#}; the old config stays in force"),
    }
}

async fn configure(shared: &Shared, config: Config, endpoint: &mut Endpoint) -> Result<()> {
    let (settings, access) = config.resolve().map_err(|fault| anyhow!(fault))?;
    if !config.udp_interfaces.is_empty() {
        listen(shared, Role::Udp)?;
    }
    endpoint.listen(config.metrics).await?;
    shared.with(|rsvp| {
        rsvp.set_access(access);
        rsvp.set_standing_proxies(&config.proxies);
        rsvp.node.host.network.config = config;
        rsvp.node.configure(rsvp.now(), settings);
        follow_network(rsvp);
    });
    Ok(())
}

fn follow_network(rsvp: &mut Rsvp) {
    if let Err(error) = rsvp.node.host.network.reload() {
        tracing::warn!("cannot read the kernel's interfaces: {error:#}");
    }
    rsvp.follow_sources();
    rsvp.node.host_changed(rsvp.now());
}

fn follow_manager(rsvp: &mut Rsvp, updates: &mut Vec<Update>) {
    let (now, node) = (rsvp.now(), &mut rsvp.node);
    let mut dropped: BTreeMap<String, HashSet<_>> = BTreeMap::new();
    let mut shortfalls = HashMap::new();
    let mut changed = false;
    for update in updates.drain(..) {
        match update {
            Update::Connected(client, interfaces) => {
                tracing::info!("connected to qos-manager");
                node.host.manager.handle_connected(client);
                node.host.network.set_managed(&interfaces);
                changed = true;
            }
            Update::Interfaces(interfaces) => changed |= node.host.network.set_managed(&interfaces),
            Update::Deleted(handle, why) if node.host.manager.handles.contains_key(&handle) => {
                dropped.entry(why).or_default().insert(handle);
            }
            Update::Deleted(..) => {}
            Update::Changed(reservation, cause) => {
                if let Some(shortfall) = node.host.manager.follow_change(&reservation, &cause) {
                    shortfalls.insert(Handle(reservation.handle), shortfall);
                }
            }
            Update::Health(session, handle, health) => {
                if let Health::Overrun(cause) | Health::Broken(cause) = &health {
                    tracing::warn!(%handle, "{session}: {cause}");
                }
                node.health_changed(now, session, handle, health);
            }
            Update::Answering => {
                if let Ok(calls) = &mut node.host.manager.calls {
                    calls.is_stalled = false;
                }
                // What has failed meanwhile is tried again.
                changed = true;
            }
            Update::Lost(why) => {
                if std::mem::replace(&mut node.host.manager.calls, Err(why.clone())).is_ok() {
                    tracing::warn!("{why}; its reservations are lost until it is back");
                }
                dropped.clear();
                shortfalls.clear();
                changed |= node.host.network.set_managed(&[]);
                let handles: HashSet<_> = node
                    .host
                    .manager
                    .handles
                    .drain()
                    .map(|(handle, _)| handle)
                    .collect();
                if !handles.is_empty() {
                    node.reservations_lost(
                        now,
                        &handles,
                        &Denial::new(Fault::TRAFFIC_CONTROL, why),
                    );
                }
            }
        }
    }
    for (why, handles) in dropped {
        handles
            .iter()
            .for_each(|&handle| node.host.manager.release(handle));
        node.reservations_lost(now, &handles, &Denial::new(Fault::PREEMPTED, why));
    }
    if !shortfalls.is_empty() {
        node.reservations_changed(now, &shortfalls);
    }
    if changed {
        node.host_changed(now);
        // A sender may have moved to a link whose manager has come only now.
        rsvp.follow_sources();
    }
}
