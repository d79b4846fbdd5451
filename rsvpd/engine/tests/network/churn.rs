//! Seeded calls to real receivers and through proxies, at the default settings, while nodes
//! restart and routes change.

use rand::{RngExt, SeedableRng, rngs::StdRng};
use rsvp_engine::{Accept, Event, Settings, Wish};
use rsvp_wire::Style;

use crate::{call::*, net::*, proxies::proxy};

/// The sender, two stages with two routers to choose from, the last router and the receiver.
const LINKS: [&[usize]; 10] = [
    &[0, 1],
    &[1, 2],
    &[2, 4],
    &[1, 3],
    &[3, 4],
    &[4, 5],
    &[5, 7],
    &[4, 6],
    &[6, 7],
    &[7, 8],
];
/// The first link of the way that each stage prefers.
const SWITCHED: [usize; 2] = [1, 5];
const LAST_ROUTER: usize = 7;
const RECEIVER: usize = 8;

/// Starts a node, with the programs that run on it.
fn start(net: &mut Net, node: usize, has_proxy: bool, settings: Settings) {
    net.nodes[node] = net.boot(node, settings);
    match node {
        0 => drop(net.call(0, Default::default())),
        LAST_ROUTER if has_proxy => drop(proxy(net, node, "10.0.9.0/24")),
        RECEIVER if has_proxy => net.silence(node),
        RECEIVER => {
            let id = net.open(node, net.home(node), PORT);
            let wish = Wish::Accept(Style::Fixed, Accept::default());
            net.nodes[node].wish(net.now, id, Some(wish));
        }
        _ => {}
    }
}

#[track_caller]
fn check(net: &Net, has_proxy: bool, seed: u64) {
    let [first, second] = SWITCHED.map(|link| usize::from(!net.topology.links[link].1));
    assert_eq!(
        net.holders(),
        [0, 1, 2 + first, 4, 5 + second, 7],
        "seed {seed}"
    );
    assert!(net.nodes.iter().all(|node| node.host.installed.len() <= 1));
    let last = net.nodes[0].host.events.last();
    let is_told = matches!(last, Some(Event::Reserved { coverage, .. })
        if coverage.hops == 6 && coverage.gap.is_none() && coverage.proxy.is_some() == has_proxy);
    assert!(is_told, "seed {seed}: {last:?}");
}

fn run(seed: u64) {
    let mut rng = StdRng::seed_from_u64(seed);
    let has_proxy = seed & 1 == 1;
    let settings = || Settings {
        refresh_reduction: seed & 2 == 0,
        ..Settings::default()
    };
    let mut net = Net::new(&LINKS, seed, |_| settings());
    for node in (0..=RECEIVER).rev() {
        start(&mut net, node, has_proxy, settings());
    }
    let mut disturb = |net: &mut Net| {
        if rng.random() {
            net.topology.links[SWITCHED[rng.random_range(0..2)]].1 ^= true;
            net.reroute();
        } else {
            start(net, rng.random_range(0..=RECEIVER), has_proxy, settings());
        }
    };
    // With no loss, the flow is whole again within two seconds of each change.
    for _ in 0..6 {
        net.run(3 * SECOND);
        disturb(&mut net);
        net.run(2 * SECOND - MOMENT);
        let way = net.topology.tree(RECEIVER);
        let hops = std::iter::successors(Some(0), |node| Some(way.get(node)?.0));
        let holders = net.holders();
        assert!(
            hops.take(6).all(|node| holders.contains(&node)),
            "seed {seed}: {holders:?}"
        );
    }
    (net.loss, net.jitter) = (0.2, SECOND / 2);
    for _ in 0..8 {
        disturb(&mut net);
        net.run(SECOND);
    }
    (net.loss, net.jitter) = (0.0, MOMENT / 100);
    net.run(8 * R);
    check(&net, has_proxy, seed);
}

#[test]
fn a_call_ends_on_the_hops_of_its_route_and_its_sender_knows() {
    (0..24).for_each(run);
}
