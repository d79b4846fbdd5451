//! Replies and counts that make no sense.

use std::time::Duration;

use intserv::{Bytes, Time};
use proptest::{collection::vec, prelude::*, test_runner::RngSeed};
use qos_autorate::{Autorate, Both, Counts, Reply, Settings};

use crate::world::{DOWN, UP, address, limits};

#[derive(Debug)]
struct Tick {
    micros: u64,
    /// `None` starts the counts again.
    added: Option<u32>,
    /// How many probes ago the one that is answered was sent.
    age: usize,
    stamp: Option<u32>,
}

fn tick() -> impl Strategy<Value = Tick> {
    let micros = prop_oneof![1 => Just(0), 20 => 0..60_000u64, 1 => 0..20_000_000u64];
    let bytes = prop_oneof![Just(0), 0..100_000u32, any::<u32>()];
    let added = prop::option::weighted(0.98, bytes);
    (micros, added, 0..6usize, any::<Option<u32>>()).prop_map(|(micros, added, age, stamp)| Tick {
        micros,
        added,
        age,
        stamp,
    })
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), cases: 128, ..Default::default() })]

    #[test]
    fn the_rate_stays_in_its_range_and_probes_keep_their_spacing(ticks in vec(tick(), 0..600)) {
        let range = limits(2.0, 20.0).unwrap();
        let settings = Settings {
            upload: range,
            download: Some(range),
            addresses: (0..3).map(address).collect(),
            spacing: Duration::from_millis(40),
        };
        let mut now = Time::ZERO;
        let mut controller = Autorate::new(now, settings.clone());
        let mut count = 0;
        let mut probes = Vec::new();
        let mut probed_at = None;
        for tick in ticks {
            now += Duration::from_micros(tick.micros);
            count = tick.added.map_or(0, |added| count + u64::from(added));
            let received = Bytes::new(count);
            let scheduled = Both::from_fn(|_| received);
            controller.handle_tick(now, Counts { scheduled, received });
            if let Some(probe) = controller.poll_probe() {
                prop_assert!(settings.addresses.contains(&probe.address));
                let last = probed_at.replace(now);
                prop_assert!(last.is_none_or(|last| now - last >= settings.spacing));
                probes.push(probe);
            }
            if let Some(probe) = probes.iter().rev().nth(tick.age) {
                controller.handle_reply(&Reply {
                    address: probe.address,
                    sequence: probe.sequence,
                    received: now,
                    stamp: tick.stamp,
                });
            }
            for direction in [UP, DOWN] {
                let rate = controller.decision(direction).rate;
                prop_assert!((range.floor..=range.ceiling).contains(&rate));
                let wait = controller.shortfall(direction);
                prop_assert!(wait.is_none_or(|wait| wait <= now - Time::ZERO));
            }
            prop_assert!(controller.next_tick() > now);
        }
    }
}
