//! Each hop's health, and hops that do not match the data.

use rsvp_engine::{Accept, Event, Health, Settings};
use rsvp_wire::{Conditions, Gap, Kind};

use crate::{call::*, net::*};

impl Net {
    /// Has the traffic control of `nodes` report `health`.
    fn judge(&mut self, nodes: &[usize], health: &Health) {
        let session = self.session();
        for &node in nodes {
            let handle = *self.nodes[node].host.installed.keys().next().unwrap();
            self.nodes[node].health_changed(self.now, session, handle, health.clone());
        }
        self.run(MOMENT);
    }

    /// Takes a node's health events, and leaves the others.
    fn healths(&mut self, node: usize) -> Vec<Health> {
        let mut healths = Vec::new();
        self.nodes[node].host.events.retain(|event| match event {
            Event::Health { health, .. } => {
                healths.push(health.clone());
                false
            }
            _ => true,
        });
        healths
    }
}

/// A call over three hops, whose ends have read their events.
fn connected(refresh_reduction: bool) -> Net {
    let mut net = row(4, |_| Settings {
        refresh_reduction,
        ..Settings::default()
    });
    net.connect();
    net.run(10 * SECOND);
    net.told(0);
    net.told(3);
    net
}

#[test]
fn both_ends_learn_of_hops_that_miss_the_data_until_those_match_it() {
    for refresh_reduction in [true, false] {
        let mut net = connected(refresh_reduction);
        net.judge(&[0], &Health::Kept);
        net.run(2 * SECOND);
        let healths = net.healths(0);
        assert!(
            matches!(&healths[..], [Health::Kept, Health::Broken(cause)] if cause.starts_with("at 10.0.1.1,")),
            "{healths:?}"
        );
        for end in [0, 3] {
            let (_, coverage) = net.granted(end);
            assert_eq!((coverage.hops, coverage.gap), (1, Some(Gap::Unmatched)));
            assert_eq!(coverage.delay_bound, None);
        }
        for health in [Health::Idle, Health::Kept, Health::Idle, Health::Kept] {
            net.judge(&[0], &health);
            net.run(3 * R);
        }
        assert_eq!([net.told(0), net.told(3)], [[], []]);

        net.judge(&[1, 2], &Health::Kept);
        assert_eq!(net.healths(0).last(), Some(&Health::Kept));
        for end in [0, 3] {
            let (_, coverage) = net.granted(end);
            assert_eq!((coverage.hops, coverage.gap), (3, None));
            assert!(coverage.delay_bound.is_some());
        }
    }
}

#[test]
fn a_hop_that_stops_matching_a_running_flow_is_found() {
    let mut net = connected(true);
    net.judge(&[0, 1, 2], &Health::Kept);
    net.run(3 * R);
    net.judge(&[2], &Health::Idle);
    net.run(6 * SECOND);
    net.healths(0);
    let (_, coverage) = net.granted(0);
    assert_eq!((coverage.hops, coverage.gap), (2, Some(Gap::Unmatched)));
}

#[test]
fn a_flow_that_starts_and_stops_raises_no_alarm_whichever_hop_sees_that_first() {
    for loses_paths in [false, true] {
        let mut net = connected(false);
        for order in [[0, 1, 2], [2, 1, 0], [1, 0, 2]] {
            for health in [Health::Kept, Health::Idle] {
                if loses_paths {
                    net.drops = |_, message| message.body.kind() == Kind::Path;
                }
                for node in order {
                    net.judge(&[node], &health);
                    net.run(SECOND / 2);
                }
                net.run(10 * SECOND);
                net.drops = |_, _| false;
                net.run(2 * R);
                assert_eq!(net.healths(0), [health]);
            }
        }
        assert_eq!([net.told(0), net.told(3)], [[], []]);
    }
}

#[test]
fn a_reservation_that_is_made_again_after_the_last_packet_raises_no_alarm() {
    for is_declared_first in [true, false] {
        let mut net = connected(true);
        net.judge(&[1], &Health::Kept);
        if is_declared_first {
            net.judge(&[0], &Health::Kept);
        }
        net.nodes[2] = net.boot(2, Settings::default());
        net.run(SECOND / 2);
        assert_eq!(net.holders(), [0, 1, 2]);
        net.judge(&[0], &Health::Kept);
        net.run(5 * SECOND);
        net.judge(&[0, 1], &Health::Idle);
        net.run(R);
        assert_eq!(net.healths(0), [Health::Kept, Health::Idle]);
    }
}

#[test]
fn a_flow_that_starts_while_a_router_is_down_is_whole_again_as_soon_as_that_is_back() {
    let mut net = connected(true);
    net.silence(1);
    net.judge(&[0, 2], &Health::Kept);
    net.run(4 * SECOND);
    net.healths(0);
    assert_eq!(net.granted(0).1.gap, Some(Gap::Silent));
    net.nodes[1] = net.boot(1, Settings::default());
    net.run(2 * SECOND);
    assert_eq!(net.granted(0).1.gap, None);
}

#[test]
fn a_hop_whose_traffic_control_is_slow_to_report_raises_no_alarm() {
    let mut net = connected(true);
    net.nodes[2].host.has_unreported_traffic = true;
    net.judge(&[0, 1], &Health::Kept);
    net.run(R);
    assert_eq!(net.healths(0), [Health::Kept]);
    assert_eq!(net.told(0), []);
}

#[test]
fn a_healthy_flow_is_refreshed_by_summaries_alone() {
    let mut net = connected(true);
    net.judge(&[0, 1, 2], &Health::Kept);
    net.run(3 * R);
    net.log.clear();
    net.run(10 * R);
    let mut kinds = net.log.iter().map(|(.., message)| message.body.kind());
    assert!(kinds.clone().any(|kind| kind == Kind::Srefresh));
    assert!(kinds.all(|kind| matches!(kind, Kind::Srefresh | Kind::Hello)));
}

#[test]
fn a_sender_that_needs_the_whole_path_is_refused_while_a_hop_misses_its_data() {
    let mut net = plain_row(3);
    net.answer(Accept::default());
    let conditions = Conditions {
        whole_path: true,
        ..Conditions::default()
    };
    net.call(0, conditions);
    net.judge(&[0], &Health::Kept);
    net.run(2 * SECOND);
    assert!(net.refusal(0).detail.contains("does not match"));
    net.run(3 * R);
    assert_eq!(net.told(0), []);
    net.judge(&[1], &Health::Kept);
    net.healths(0);
    assert_eq!(net.granted(0).1.gap, None);
}

#[test]
fn the_sender_hears_the_worst_health_of_any_hop_with_its_cause() {
    let mut net = connected(true);
    net.judge(&[0, 1, 2], &Health::Kept);
    net.judge(&[0], &Health::Overrun("too fast".into()));
    net.judge(&[2], &Health::Broken("too slow".into()));
    net.judge(&[2, 0], &Health::Kept);
    net.judge(&[0, 1, 2], &Health::Idle);
    let expected = [
        Health::Kept,
        Health::Overrun("too fast".into()),
        Health::Broken("at 10.0.2.2, too slow".into()),
        Health::Kept,
        Health::Idle,
    ];
    assert_eq!(net.healths(0), expected);
    assert_eq!(net.told(0), []);
}

#[test]
fn a_receivers_download_queue_is_watched_and_is_no_hop() {
    let mut net = plain_row(3);
    net.nodes[2].host.has_download = true;
    net.connect();
    net.judge(&[0, 1], &Health::Kept);
    net.run(2 * SECOND);
    net.healths(0);
    let (_, coverage) = net.granted(0);
    assert_eq!((coverage.hops, coverage.gap), (2, Some(Gap::Unmatched)));
    let broken = Health::Broken("too slow".into());
    net.judge(&[2], &broken);
    assert_eq!(net.healths(2), [broken]);
}
