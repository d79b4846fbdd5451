//! A router that holds many RSVP sessions, at the standard refresh of 30 s.

use std::thread;

use intserv::{Endpoint, Tspec};
use qos_proto::{Daemon, RsvpClient, v1};
use tokio::task::JoinSet;

use crate::{figures::*, harness::*};

/// State lives for 157.5 s, so whatever is not refreshed expires in this time.
const HOLD: Duration = Duration::from_secs(180);

/// What each rsvpd has that is not the default, apart from the limits for setting up quickly.
pub const CONFIG: &str = "unmanaged = 'pass'\nmetrics = '127.0.0.1:9471'\n";

pub fn metric(host: &Host, name: &str) -> u64 {
    let read = format!("curl -sf --noproxy '*' 127.0.0.1:9471/metrics | sed -n 's/^{name} //p'");
    host.shell(&read).trim().parse().unwrap()
}

pub struct Network {
    pub net: Chain,
    pub daemons: [Process; 3],
    /// The router's memory with no sessions.
    empty: u64,
    _clients: (tokio::runtime::Runtime, Vec<RsvpClient>),
}

impl Network {
    /// No hop has a manager, so that signalling alone is measured.
    fn new(sessions: u32, reduction: bool) -> Self {
        Self::on(Chain::new(1, None).unwrap(), sessions, reduction)
    }

    pub fn on(net: Chain, sessions: u32, reduction: bool) -> Self {
        let config = format!(
            "{CONFIG}refresh-reduction = {reduction}\n\
            [limits]\nneighbor-states = 250000\nneighbor-messages = 100000"
        );
        let daemons = [&net.sender, &net.routers[0], &net.receiver]
            .map(|host| host.rsvpd(&format!("--config {}", host.file("rsvpd.toml", &config))));
        let (empty, runtime) = (
            resident(&daemons[1]),
            tokio::runtime::Runtime::new().unwrap(),
        );
        let connect = |host: &Host| {
            RsvpClient::new(
                runtime
                    .block_on(Daemon::Rsvpd.connect(host.runtime_dir()))
                    .unwrap(),
            )
        };
        let (clients, address) = (
            vec![connect(&net.sender), connect(&net.receiver)],
            net.destination().v4,
        );
        let mut tasks = JoinSet::new();
        for protocol in [6, 17] {
            let [mut sender, mut receiver] = [0, 1].map(|at| clients[at].clone());
            let set_up = async move {
                for port in 1..=sessions / 2 {
                    let session = v1::Session {
                        protocol,
                        destination: Some(Endpoint::new(Some(address), port as u16).into()),
                    };
                    let open = v1::OpenRequest {
                        session: Some(session),
                        ..Default::default()
                    };
                    let id = receiver.open(open.clone()).await.unwrap().into_inner().id;
                    receiver
                        .accept(v1::AcceptRequest {
                            id,
                            ..Default::default()
                        })
                        .await
                        .unwrap();
                    let (id, tspec) = (
                        sender.open(open).await.unwrap().into_inner().id,
                        Some(Tspec::new(Rate::from_kbit(8)).into()),
                    );
                    sender
                        .sender(v1::SenderRequest {
                            id,
                            tspec,
                            ..Default::default()
                        })
                        .await
                        .unwrap();
                }
            };
            tasks.spawn_on(set_up, runtime.handle());
        }
        runtime.block_on(tasks.join_all());
        Self {
            net,
            daemons,
            empty,
            _clients: (runtime, clients),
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
        let status = self.net.routers[0].status();
        let has = |session: &Value, key: &str| session[key][0].is_object();
        status["rsvp"]["sessions"]
            .as_array()
            .unwrap()
            .iter()
            .filter(|one| has(one, "paths") && has(one, "requests"))
            .count()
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
