//! Seeded random networks, with loss, reordering, restarts and route changes.

use std::{collections::BTreeMap, net::IpAddr};

use rand::{RngExt, SeedableRng, rngs::StdRng};
use rsvp_engine::{ClientId, Host, Settings};
use rsvp_wire::Style;

use crate::net::*;

#[derive(Debug)]
struct Session {
    to: IpAddr,
    style: Style,
    senders: Vec<usize>,
    /// Each with its units.
    receivers: BTreeMap<usize, u64>,
}

fn join(net: &mut Net, sessions: &[Session], node: usize) -> Vec<ClientId> {
    let mut ids = Vec::new();
    for (port, session) in (1..).zip(sessions) {
        ids.extend(
            session
                .senders
                .contains(&node)
                .then(|| net.offer(node, session.to, port)),
        );
        let named = if session.style == Style::Wildcard {
            &[]
        } else {
            &session.senders[..]
        };
        ids.extend(
            session
                .receivers
                .get(&node)
                .map(|&units| net.ask(node, (session.to, port), session.style, &[(units, named)])),
        );
    }
    ids
}

/// For each node, link and sender: the most that a receiver beyond them asks for.
fn expected(net: &Net, session: &Session) -> BTreeMap<(usize, usize, usize), u64> {
    let mut all = BTreeMap::new();
    for (&sender, (&receiver, &units)) in session
        .senders
        .iter()
        .flat_map(|s| session.receivers.iter().map(move |r| (s, r)))
    {
        let multicast = session.to.is_multicast();
        let (tree, mut at) = if multicast {
            (net.topology.tree(sender), receiver)
        } else {
            (net.topology.tree(receiver), sender)
        };
        while let Some(&(next, link)) = tree.get(&at) {
            let most = all
                .entry((if multicast { next } else { at }, link, sender))
                .or_default();
            (*most, at) = (units.max(*most), next);
        }
    }
    all
}

#[track_caller]
fn check(net: &Net, sessions: &[Session], seed: u64) {
    for (port, session) in (1..).zip(sessions) {
        let rows = |node| {
            net.reserved(node, port)
                .into_iter()
                .flat_map(move |(link, senders, units)| {
                    senders
                        .into_iter()
                        .map(move |sender| ((node, link, sender), units))
                })
        };
        let (found, expected): (BTreeMap<_, _>, _) = (
            (0..net.nodes.len()).flat_map(rows).collect(),
            expected(net, session),
        );
        // A shared reservation is as large as the largest for any of its senders.
        let shared = session.style != Style::Fixed
            && expected
                .iter()
                .all(|(key, units)| found.get(key) >= Some(units));
        assert!(
            found == expected || (shared && found.keys().eq(expected.keys())),
            "seed {seed}: {session:?}\n{found:?}\n{expected:?}"
        );
    }
}

fn run(seed: u64) {
    let mut rng = StdRng::seed_from_u64(seed);
    let count = rng.random_range(3..9);
    // A tree, and some more links that make loops.
    let mut links: Vec<Vec<usize>> = (1..count)
        .map(|node| vec![rng.random_range(0..node), node])
        .collect();
    links.extend(
        (0..3)
            .map(|_| [0; 3].map(|_| rng.random_range(0..count)))
            .map(|three| Vec::from_iter(std::collections::BTreeSet::from(three))),
    );
    let settings = |node: usize| Settings {
        refresh_reduction: seed >> (node % 3) & 1 == 0,
        // Some know no Hello. The others' are slow, or they would be nearly all that is simulated.
        hello: (seed >> (3 + node % 3) & 1 == 0).then_some(R / 2),
        ..Settings::default()
    };
    let mut net = Net::new(
        &links.iter().map(Vec::as_slice).collect::<Vec<_>>(),
        seed,
        settings,
    );
    let session = |_| {
        let (first, multicast) = (rng.random_range(0..count), rng.random());
        let senders: Vec<_> = (0..count)
            .filter(|&node| node != first && rng.random_bool(0.4))
            .collect();
        let others: Vec<_> = (0..count)
            .filter(|_| multicast && rng.random_bool(0.4))
            .collect();
        let receivers = others
            .into_iter()
            .chain([first])
            .map(|node| (node, rng.random_range(1..9)))
            .collect();
        let style = [Style::Fixed, Style::Shared, Style::Wildcard][rng.random_range(0..3)];
        Session {
            to: if multicast { GROUP } else { net.home(first) },
            style,
            senders,
            receivers,
        }
    };
    let sessions: Vec<_> = (0..3).map(session).collect();
    let mut clients: Vec<_> = (0..count)
        .map(|node| join(&mut net, &sessions, node))
        .collect();
    net.run(R / 30);
    check(&net, &sessions, seed);

    (net.loss, net.jitter) = (0.2, R / 20);
    for _ in 0..12 {
        let (node, link) = (rng.random_range(0..count), rng.random_range(0..links.len()));
        match rng.random_range(0..3) {
            0 => {
                net.topology.links[link].1 ^= true;
                net.reroute();
            }
            1 => net.nodes[node] = net.boot(node, settings(node)),
            _ => clients[node]
                .iter()
                .for_each(|&id| net.nodes[node].close(net.now, id)),
        }
        if net.nodes[node]
            .sessions(None)
            .all(|view| view.paths.iter().all(|path| path.previous_hop.is_some()))
        {
            clients[node]
                .iter()
                .for_each(|&id| net.nodes[node].close(net.now, id));
            clients[node] = join(&mut net, &sessions, node);
        }
        net.run(R.mul_f64(2.0 * rng.random::<f64>().powi(4)));
    }
    (net.loss, net.jitter) = (0.0, R / 1000);
    net.run(R * 20);
    check(&net, &sessions, seed);

    net.loss = 0.2;
    for (node, ids) in clients.into_iter().enumerate() {
        ids.into_iter()
            .for_each(|id| net.nodes[node].close(net.now, id));
    }
    net.run(R * 6 * count as u32);
    for node in &net.nodes {
        let kept = node
            .neighbors(net.now)
            .iter()
            .map(|neighbor| neighbor.states)
            .sum();
        assert_eq!(
            (
                node.counters().sessions,
                node.host.installed.len(),
                node.next_timeout(),
                kept
            ),
            (0, 0, None, 0usize),
            "seed {seed} {:?}",
            node.host.addresses()
        );
    }
}

#[test]
fn state_converges_and_in_the_end_nothing_is_left() {
    (0..300).for_each(run);
}
