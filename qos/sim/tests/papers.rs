//! The papers' results, in virtual time.

use std::{ops::RangeInclusive, time::Duration};

use qos_daemon::config::parse_toml;
use qos_sim::{BuiltIn, Interval, Outcome, Record, Scenario, run};

fn text(name: &str) -> &'static str {
    BuiltIn::named(name).unwrap().text
}

fn outcome(text: &str, seed: u64) -> Outcome {
    let mut scenario: Scenario = parse_toml(text).unwrap();
    scenario.seed = seed;
    run(&scenario).unwrap()
}

fn mbit(interval: Interval) -> f64 {
    interval.throughput().bps() as f64 / 1e6
}

#[track_caller]
fn within(what: impl std::fmt::Debug, value: f64, range: RangeInclusive<f64>) {
    assert!(
        range.contains(&value),
        "{what:?}: {value} is not within {range:?}"
    );
}

/// The steps in which the TCP sources of the QoSbox experiment are greedy, but for each first.
fn loaded(record: &Record) -> impl Iterator<Item = Interval> {
    record
        .series
        .iter()
        .enumerate()
        .filter(|(at, _)| (1..20).contains(&(at % 40)))
        .map(|(_, &interval)| interval)
}

fn check_qosbox(outcome: &Outcome) {
    check_jobs(outcome, Duration::from_millis(8), 0.01);
}

/// `delay` and `loss` are the bounds of class 1.
fn check_jobs(outcome: &Outcome, delay: Duration, loss: f64) {
    for (link, classes) in &outcome.links {
        let first = &classes[0];
        assert!(
            first.total.packets > 0 && first.total.longest <= delay,
            "{link}"
        );
        within((link, "lost"), first.total.loss(), 0.0..=loss);
        loaded(&classes[1])
            .for_each(|interval| within((link, "class 2"), mbit(interval), 35.0..=100.0));
        let sums: Vec<Interval> = classes.iter().map(|class| loaded(class).sum()).collect();
        for pair in sums[1..].windows(2) {
            within(
                (link, "delays"),
                pair[1].mean_delay().div_duration_f64(pair[0].mean_delay()),
                1.8..=2.2,
            );
            within((link, "losses"), pair[1].loss() / pair[0].loss(), 1.8..=2.2);
        }
        within(
            (link, "use"),
            sums.into_iter().map(mbit).sum(),
            99.5..=100.01,
        );
    }
}

#[test]
fn jobs_meets_the_qosbox_tables() {
    (0..3).for_each(|seed| check_qosbox(&outcome(text("jobs"), seed)));
}

#[test]
fn jobs_meets_the_tables_of_the_quantitative_af_paper() {
    for (name, millis, loss) in [("qaf-1", 3, 0.001), ("qaf-2", 3, 0.001), ("qaf-3", 8, 0.01)] {
        check_jobs(&outcome(text(name), 0), Duration::from_millis(millis), loss);
    }
}

#[test]
fn jobs_still_does_with_a_sampled_update_and_a_bounded_history() {
    check_qosbox(&outcome(
        &text("jobs").replace(
            "qlimit = 200",
            "qlimit = 200\nsample = 8\nloss-history = '2s'",
        ),
        0,
    ));
}

/// A link of 10 Mbit/s, and a constant source for each class, which may start late.
fn one_link(discipline: &str, sources: &[(&str, &str)]) -> Vec<Record> {
    let mut text = format!(
        "duration = '30s'\nwarm-up = '10s'\n[[link]]\nname = 'l'\nbandwidth = '10M'\ndelay = '1ms'\ndiscipline.{discipline}\n"
    );
    for (at, (class, keys)) in sources.iter().enumerate() {
        text += &format!(
            "[[source]]\nname = '{at}'\nclass = '{class}'\n{}\n",
            keys.replace("; ", "\n")
        );
    }
    outcome(&text, 0).sources
}

const FLOOD: &str = "kind = 'constant'; rate = '10M'";

#[test]
fn jobs_relaxes_its_bounds_in_the_order_given() {
    let classes = "class = [{ name = 'a', max-delay = '5ms', max-loss = 0.01 }, { name = 'b', min-rate = '4M', default = true }]";
    let with = |order| {
        one_link(
            &format!("jobs = {{ relax = {order}, {classes} }}"),
            &[("a", "kind = 'constant'; rate = '8M'"), ("b", FLOOD)],
        )
    };
    let (tight, bound) = (Duration::from_micros(5000 + 1200 + 1000), 0.01);
    let kept = |all: Vec<Record>| {
        [
            mbit(all[1].total) >= 3.99,
            all[0].late(tight) < 0.01,
            all[0].total.loss() <= bound,
        ]
    };
    assert_eq!(kept(with("['rate', 'delay', 'loss']")), [false, true, true]);
    assert_eq!(kept(with("['loss', 'delay', 'rate']")), [true, true, false]);
    assert_eq!(kept(with("['delay', 'loss', 'rate']"))[..2], [true, false]);
}

#[test]
fn a_bounded_history_lets_the_loss_ratio_recover_within_a_long_busy_period() {
    let ratio = |history| {
        let policy = format!(
            "jobs = {{ {history} class = [{{ name = 'a', loss-ratio = 2 }}, {{ name = 'b', default = true }}] }}"
        );
        let mild = "kind = 'constant'; rate = '5.5M'";
        let all = one_link(
            &policy,
            &[
                ("a", "kind = 'constant'; rate = '40M'; stop = '9s'"),
                ("a", mild),
                ("b", "kind = 'constant'; rate = '5.5M'; start = '5s'"),
            ],
        );
        let after = |record: &Record| {
            record.series[24..28]
                .iter()
                .copied()
                .sum::<Interval>()
                .loss()
        };
        after(&all[2]) / after(&all[1])
    };
    within("bounded", ratio("loss-history = '500ms',"), 1.8..=2.2);
    assert!(!(1.5..=2.5).contains(&ratio("")));
}

fn cbq(options: &str, borrow: bool, shares: &[f64]) -> String {
    let class = |(at, share)| {
        format!("{{ name = 'c{at}', parent = 'root', share = {share:?}, borrow = {borrow} }}")
    };
    let classes: Vec<_> = shares.iter().enumerate().map(class).collect();
    format!(
        "cbq = {{ {options} class = [{{ name = 'root', share = 100, default = true }}, {}] }}",
        classes.join(", ")
    )
}

#[test]
fn cbq_shares_depend_on_neither_packet_size_nor_protocol() {
    for sizes in [
        [64; 3],
        [540; 3],
        [1500; 3],
        [64, 540, 1500],
        [1500, 64, 540],
    ] {
        for (kind, borrow) in [FLOOD, "kind = 'tcp'"]
            .into_iter()
            .flat_map(|kind| [(kind, false), (kind, true)])
        {
            let (keys, shares) = (
                sizes.map(|size| format!("{kind}; size = {size}")),
                [10.0, 25.0, 45.0],
            );
            let all = one_link(
                &cbq("", borrow, &shares),
                &[("c0", &keys[0]), ("c1", &keys[1]), ("c2", &keys[2])],
            );
            for (record, share) in all.iter().zip(shares) {
                within(
                    (sizes, kind, borrow, share),
                    mbit(record.total) / (share / if borrow { 8.0 } else { 10.0 }),
                    0.99..=1.01,
                );
            }
        }
    }
}

#[test]
fn a_lone_cbq_class_fills_the_link_only_if_it_may() {
    for (options, borrow, expected) in [
        ("", true, 10.0),
        ("", false, 1.0),
        ("efficient = true,", false, 1.0),
    ] {
        within(
            (options, borrow),
            mbit(one_link(&cbq(options, borrow, &[10.0]), &[("c0", FLOOD)])[0].total) / expected,
            0.999..=1.001,
        );
    }
}

#[test]
fn efficient_gives_an_idle_link_to_a_borrower_whose_parent_has_no_more() {
    let rate = |efficient: bool| {
        let policy = format!(
            "cbq = {{ efficient = {efficient}, class = [\
             {{ name = 'root', share = 100, default = true }}, \
             {{ name = 'agency', parent = 'root', share = 20 }}, \
             {{ name = 'a', parent = 'agency', share = 10, borrow = true }}] }}"
        );
        mbit(one_link(&policy, &[("a", FLOOD)])[0].total)
    };
    within("not efficient", rate(false), 1.99..=2.01);
    within("efficient", rate(true), 9.99..=10.01);
}

#[test]
fn a_tiny_cbq_class_is_served_and_packet_round_robin_shares_excess_equally() {
    let small = format!("{FLOOD}; size = 64");
    within(
        "tiny",
        mbit(
            one_link(
                &cbq("", true, &[0.1, 99.9]),
                &[("c0", &small), ("c1", FLOOD)],
            )[0]
            .total,
        ),
        0.0099..=0.0101,
    );
    let all = one_link(
        &cbq("packet-round-robin = true,", true, &[10.0, 30.0]),
        &[("c0", FLOOD), ("c1", FLOOD)],
    );
    within("round robin", mbit(all[0].total), 3.96..=4.04);
}

#[test]
fn cbq_lends_to_siblings_first() {
    let all = outcome(text("cbq"), 0).sources;
    for (steps, expected) in [
        (4..20, [4.0, 3.0, 2.0, 1.0]),
        (24..40, [7.0, 0.0, 2.0, 1.0]),
        (44..60, [0.0, 0.0, 9.0, 1.0]),
    ] {
        for (record, expected) in all.iter().zip(expected) {
            within(
                (&steps, &record.name),
                mbit(record.series[steps.clone()].iter().copied().sum()),
                expected * 0.99..=expected * 1.01,
            );
        }
    }
}

#[test]
fn red_keeps_a_queue_short_and_ecn_loses_nothing() {
    let with = |flags| {
        let policy = format!(
            "cbq.class = [{{ name = 'all', share = 100, default = true, qlimit = 120, {flags} }}]"
        );
        one_link(&policy, &[("all", "kind = 'tcp'; count = 3; ecn = true")])
            .remove(0)
            .total
    };
    let (tail, red, ecn) = (with("red = false"), with("red = true"), with("ecn = true"));
    assert!(
        red.mean_delay() * 2 < tail.mean_delay() && ecn.mean_delay() * 2 < tail.mean_delay(),
        "{tail:?} {red:?} {ecn:?}"
    );
    assert!(
        red.dropped > 0 && ecn.dropped == 0 && mbit(red) > 9.9 && mbit(ecn) > 9.9,
        "{red:?} {ecn:?}"
    );
}

#[test]
fn priq_serves_the_higher_class_first() {
    let policy = "priq.class = [{ name = 'low', default = true }, { name = 'high', priority = 9 }]";
    let all = one_link(
        policy,
        &[("low", FLOOD), ("high", "kind = 'constant'; rate = '7M'")],
    );
    assert_eq!(all[1].total.dropped, 0);
    within("low", mbit(all[0].total), 2.99..=3.01);
}

/// What one of the three networks of `csfq-fig5` or `csfq-fig6` gives in one run.
struct Bottleneck {
    tcp_mbit: f64,
    udp_lost: u64,
}

/// The original estimator, the modified one and tail drop, each with the seeds 0 to 9.
fn bottlenecks(scenario: &str) -> [Vec<Bottleneck>; 3] {
    let runs: Vec<_> = (0..10).map(|seed| outcome(text(scenario), seed)).collect();
    ["original", "modified", "tail-drop"].map(|network| {
        let of_run = |run: &Outcome| {
            let total = |protocol| {
                let name = format!("{network}-{protocol}");
                run.sources
                    .iter()
                    .find(|one| one.name == name)
                    .unwrap()
                    .total
            };
            Bottleneck {
                tcp_mbit: mbit(total("tcp")),
                udp_lost: total("udp").dropped,
            }
        };
        runs.iter().map(of_run).collect()
    })
}

/// With either window, TCP gets the 2.25 Mbit/s that are left, and only tail drop hurts UDP.
fn check_baselines(modified: &[Bottleneck], tail_drop: &[Bottleneck]) {
    for (modified, tail_drop) in modified.iter().zip(tail_drop) {
        within("tail drop", tail_drop.tcp_mbit, 2.25..=2.26);
        within("modified", modified.tcp_mbit, 2.2..=tail_drop.tcp_mbit);
        assert_eq!(modified.udp_lost, 0);
        assert!(tail_drop.udp_lost > 0);
    }
}

#[test]
fn with_a_short_window_the_original_estimator_holds_tcp_to_about_a_udp_flow() {
    let [original, modified, tail_drop] = bottlenecks("csfq-fig6");
    check_baselines(&modified, &tail_drop);
    for run in &original {
        within("original", run.tcp_mbit, 0.1..=1.0);
        assert!(run.udp_lost > 0);
    }
    let sum: f64 = original.iter().map(|run| run.tcp_mbit).sum();
    within("its mean", sum / original.len() as f64, 0.3..=0.6);
}

#[test]
fn with_a_long_window_the_original_estimator_seldom_does() {
    let [original, modified, tail_drop] = bottlenecks("csfq-fig5");
    check_baselines(&modified, &tail_drop);
    let is_sound = |run: &&Bottleneck| run.tcp_mbit > 2.2 && run.udp_lost == 0;
    assert_eq!(original.iter().filter(is_sound).count(), 9);
}

#[test]
fn the_single_bottleneck_spares_udp_and_lets_tcp_take_the_rest() {
    let [tcp, udp] = &outcome(text("csfq-single"), 0).sources[..] else {
        panic!("it has two sources");
    };
    within("tcp", mbit(tcp.total), 2.2..=2.26);
    assert!(udp.series.iter().all(|step| step.dropped == 0));
}

#[test]
fn tail_drop_keeps_no_guarantee_and_favours_short_round_trips() {
    let sources = outcome(text("csfq-gfc-fifo"), 0).sources;
    for [short, long] in sources.as_chunks().0 {
        within(&long.name, mbit(short.total) / mbit(long.total), 1.5..=3.1);
        let crosses_two_links = long.name.starts_with(['A', 'B']);
        assert_eq!(mbit(long.total) < 3.0, crosses_two_links, "{}", long.name);
    }
}

#[test]
fn csfq_shares_by_weight() {
    let policy = "csfq.class = [{ name = 'heavy', weight = 3 }, { name = 'light' }]";
    let all = one_link(
        policy,
        &[
            ("heavy", FLOOD),
            ("light", FLOOD),
            ("flows", "kind = 'constant'; rate = '1M'; count = 2"),
        ],
    );
    for (record, expected) in all.iter().zip([6.0, 2.0, 2.0]) {
        within(&record.name, mbit(record.total) / expected, 0.95..=1.05);
    }
}

#[test]
fn each_gfc_flow_gets_its_guarantee_and_its_fair_share() {
    for record in outcome(text("csfq-gfc"), 0).sources {
        let ideal = match &record.name[..1] {
            "B" | "X" => 3.9,
            "A" | "Y" => 5.7,
            _ => 8.4,
        };
        within(
            &record.name,
            mbit(record.total),
            (0.9f64 * ideal).max(3.0)..=1.1 * ideal,
        );
    }
}

#[test]
fn the_three_queues_keep_each_reservation() {
    let all = outcome(text("reservations"), 0).sources;
    let late = |record: &Record| mbit(record.series[24..].iter().copied().sum());
    assert!(all[0].total.dropped == 0 && all[0].delay(1.0) < Duration::from_millis(7));
    within("overrunning", late(&all[1]), 1.99..=2.01);
    within("replication", late(&all[2]), 8.0..=11.0);
}
