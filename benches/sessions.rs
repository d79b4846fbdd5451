//! A router that holds many RSVP sessions, at the standard refresh of 30 s.

use std::thread;

use intserv::{Endpoint, Tspec};
use qos_proto::{Daemon, RsvpClient, v1};
use tokio::{
    runtime::{Builder, Runtime},
    task::JoinSet,
};

use crate::{figures::*, harness::*};

/// State lives for 157.5 s, so whatever is not refreshed expires in this time.
const HOLD: Duration = Duration::from_secs(180);

/// What each rsvpd has that is not the default, apart from the limits for setting up quickly.
pub const CONFIG: &str = "unmanaged = 'pass'\nmetrics = '127.0.0.1:9471'\n";

pub fn metric(host: &Host, name: &str) -> u64 {
    let read = format!("curl -sf --noproxy '*' 127.0.0.1:9471/metrics | sed -n 's/^{name} //p'");
    host.shell(&read).trim().parse().unwrap()
}

/// Sessions that are being set up at one time, for each protocol.
const AT_ONCE: usize = 6;

pub struct Network {
    pub net: Chain,
    pub daemons: [Process; 3],
    /// The router's memory with no sessions.
    empty: u64,
    runtime: Runtime,
    /// The sessions last as long as these connections.
    _ends: Ends,
}

#[derive(Clone)]
struct Ends {
    sender: RsvpClient,
    receiver: RsvpClient,
}

impl Ends {
    async fn set_up(&mut self, protocol: u32, destination: Endpoint) {
        let session = v1::Session {
            protocol,
            destination: Some(destination.into()),
        };
        let open = v1::OpenRequest {
            session: Some(session),
            ..Default::default()
        };
        let opened = self.receiver.open(open.clone()).await.unwrap();
        let accept = v1::AcceptRequest {
            id: opened.get_ref().id,
            ..Default::default()
        };
        self.receiver.accept(accept).await.unwrap();
        let opened = self.sender.open(open).await.unwrap();
        let offer = v1::SenderRequest {
            id: opened.get_ref().id,
            tspec: Some(Tspec::new(Rate::from_kbit(8)).into()),
            ..Default::default()
        };
        self.sender.sender(offer).await.unwrap();
    }
}

fn connect(runtime: &Runtime, host: &Host) -> RsvpClient {
    let channel = runtime.block_on(Daemon::Rsvpd.connect(host.runtime_dir()));
    RsvpClient::new(channel.unwrap())
}

impl Network {
    /// No hop has a manager, so that signalling alone is measured.
    pub fn new(sessions: u32, reduction: bool) -> Self {
        let net = Chain::new(1, None).unwrap();
        let config = format!(
            "{CONFIG}refresh-reduction = {reduction}\n\
            [limits]\nneighbor-states = 250000\nneighbor-messages = 100000"
        );
        let daemons = [&net.sender, &net.routers[0], &net.receiver]
            .map(|host| host.rsvpd(&format!("--config {}", host.file("rsvpd.toml", &config))));
        let empty = resident(&daemons[1]);
        // One thread sends many calls in one write, and leaves a core to the daemons.
        let mut builder = Builder::new_multi_thread();
        let runtime = builder.worker_threads(1).enable_all().build().unwrap();
        let ends = Ends {
            sender: connect(&runtime, &net.sender),
            receiver: connect(&runtime, &net.receiver),
        };
        let address = Some(net.destination().v4);
        let mut tasks = JoinSet::new();
        for protocol in [6, 17] {
            for first in 1..=AT_ONCE as u32 {
                let mut ends = ends.clone();
                let set_up = async move {
                    for port in (first..=sessions / 2).step_by(AT_ONCE) {
                        let destination = Endpoint::new(address, port as u16);
                        ends.set_up(protocol, destination).await;
                    }
                };
                tasks.spawn_on(set_up, runtime.handle());
            }
        }
        runtime.block_on(tasks.join_all());
        Self {
            net,
            daemons,
            empty,
            runtime,
            _ends: ends,
        }
    }

    /// States that have timed out, on all three hosts.
    pub fn expired(&self) -> u64 {
        let hosts = [&self.net.sender, &self.net.routers[0], &self.net.receiver];
        let counts = hosts.map(|host| metric(host, "rsvp_expired_states_total"));
        counts.iter().sum()
    }

    /// The router's sessions that have both path and reservation state.
    fn held(&self) -> usize {
        let mut router = connect(&self.runtime, &self.net.routers[0]);
        let is_whole =
            |one: &&v1::SessionState| !one.paths.is_empty() && !one.reservations.is_empty();
        let mut request = v1::RsvpStatusRequest::default();
        let mut held = 0;
        loop {
            let page = self.runtime.block_on(router.status(request)).unwrap();
            held += page.get_ref().sessions.iter().filter(is_whole).count();
            request.page = page.get_ref().next_page;
            if request.page == 0 {
                return held;
            }
        }
    }
}

pub fn held_by_a_router() {
    let cases = [(10_000, true), (100_000, true), (100_000, false)];
    let networks = cases.map(|(sessions, reduction)| Network::new(sessions, reduction));
    let mut used = [(); 3].map(|()| Sample::default());
    for _ in 0..6 {
        let before = networks
            .each_ref()
            .map(|network| cpu_time(&network.daemons[1]));
        thread::sleep(HOLD / 6);
        for ((network, before), used) in networks.iter().zip(before).zip(&mut used) {
            used.0
                .push(100.0 * (cpu_time(&network.daemons[1]) - before).div_duration_f64(HOLD / 6));
        }
    }
    heading(
        "Sessions | Refresh reduction | Bytes a session | Processor, % of one core | Held after 180 s | Expired",
    );
    for (((sessions, reduction), network), used) in cases.iter().zip(&networks).zip(&used) {
        let bytes = (resident(&network.daemons[1]) - network.empty) / u64::from(*sessions);
        row(&[
            sessions,
            &if *reduction { "on" } else { "off" },
            &bytes,
            used,
            &network.held(),
            &network.expired(),
        ]);
    }
}
