//! The time that a router takes to have its reservations back, after its rsvpd is killed and started
//! again at once. Meanwhile its manager releases those of the run before.

use std::{thread, time::Instant};

use crate::{
    figures::*,
    harness::*,
    sessions::{CONFIG, Network, metric},
};

const ROUNDS: usize = 3;
/// Three quarters of the default `neighbor-messages`.
const PACE: f64 = 1500.0;
const POLL: Duration = Duration::from_millis(100);
const LIMIT: Duration = Duration::from_secs(100);

fn wait_for_all(router: &Host, sessions: u32) {
    let start = Instant::now();
    while metric(router, "rsvp_reservations") < sessions.into() {
        assert!(start.elapsed() < LIMIT, "the reservations do not come");
        thread::sleep(POLL);
    }
}

fn measure(sessions: u32, engine: Engine) {
    let network = Network::new(sessions, true);
    let (net, router) = (&network.net, &network.net.routers[0]);
    // It comes last, since the sessions are set up faster than it could admit them.
    let link = format!("name = 'eth1'\nbandwidth = '1gbit'\nmemory = '2GB'\nengine = '{engine}'");
    let config = router.file("manager.toml", &format!("[[interface]]\n{link}\n"));
    let _manager = router
        .manager_command(&format!("--config {config}"))
        .start();
    wait_for_all(router, sessions);
    let hosts = [&net.sender, router, &net.receiver];
    for (host, daemon) in hosts.into_iter().zip(&network.daemons) {
        host.file("rsvpd.toml", CONFIG);
        daemon.signal(Signal::SIGHUP);
        daemon.wait_for("reloaded").unwrap();
    }
    // Its state at the receiver lives for a second, so it would expire if that fell behind.
    let bystander = net.lab.host("bystander").unwrap();
    let [_, beside] = net.lab.link(&bystander, &net.receiver).unwrap();
    let config = bystander.file("rsvpd.toml", CONFIG);
    let _daemon = bystander.rsvpd(&format!("--config {config} --refresh 200ms"));
    let _receiver = net.receiver.accept("--proto udp --port 60000");
    let flow = format!("--proto udp --to {}:60000", beside.v4);
    let _sender = bystander.reserve(&format!("--rsvp {flow} --rate 8k"));

    let mut seconds = Sample::default();
    let mut restarted = None;
    for _ in 0..ROUNDS {
        let running = restarted.as_ref().unwrap_or(&network.daemons[1]);
        running.kill().unwrap();
        let start = Instant::now();
        let config = router.file("rsvpd.toml", CONFIG);
        restarted = Some(router.rsvpd(&format!("--config {config}")));
        wait_for_all(router, sessions);
        seconds.0.push(start.elapsed().as_secs_f64());
    }
    let paced = format!("{:.2}", f64::from(sessions) / PACE);
    row(&[&sessions, &engine, &seconds, &paced, &network.expired()]);
}

pub fn of_a_router() {
    heading("Sessions | Engine | All reserved again, s | Of which pacing, s | Expired");
    measure(2, Engine::Kernel);
    for engine in [Engine::Kernel, Engine::User] {
        measure(10_000, engine);
    }
}
