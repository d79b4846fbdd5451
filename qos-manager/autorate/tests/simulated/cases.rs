//! Links that step, fall silent or sink, and probe addresses that misbehave.

use intserv::Direction;
use qos_autorate::{Both, Kind, Settings};
use rand::{RngExt, SeedableRng, rngs::Xoshiro256PlusPlus};

use crate::world::{DOWN, Load, Record, UP, World, address, limits};

/// TCP has filled a link of 15 Mbit/s in `direction` for a while. Both directions are 5 to 20.
fn busy(direction: Direction, addresses: usize) -> World {
    let mut world = World::new(limits(5.0, 20.0), limits(5.0, 20.0), addresses);
    world.ways[direction].capacity = 15.0;
    world.ways[direction].load = Load::Tcp;
    world.run(6.0);
    world
}

#[track_caller]
fn assert_good(what: &str, record: &Record, share: f64, delay: f64) {
    let found = format!(
        "{what}: {:.1}% of the link, {:.1} ms, {:.2} s short",
        100.0 * record.share(),
        record.delay(0.9),
        record.shortfall
    );
    println!("{found}");
    assert!(
        record.share() > share && record.delay(0.9) < delay,
        "{found}"
    );
    assert!(record.loss() < 0.01, "{found}");
    // Each step down is a shortfall for a moment, if it comes close to the floor.
    assert!(record.shortfall <= record.seconds / 40.0, "{found}");
}

/// Two minutes in which `direction` steps between 21 and 7 Mbit/s, every 10 to 15 s.
fn step(world: &mut World, direction: Direction, seed: u64) -> Both<Record> {
    let mut random = Xoshiro256PlusPlus::seed_from_u64(seed);
    let mut next = 10.0;
    world.run_with(120.0, |world, now| {
        if now >= next {
            next += random.random_range(10.0..15.0);
            let capacity = &mut world.ways[direction].capacity;
            *capacity = 28.0 - *capacity;
        }
    })
}

#[test]
fn a_link_that_steps_is_followed_in_either_direction() {
    let mut seed = 0;
    for direction in [UP, DOWN] {
        for (round_trip, floor, has_stamps) in [
            (0.0, 5.0, true),
            (0.0, 6.3, false),
            (0.040, 2.0, false),
            (0.040, 5.0, true),
        ] {
            let mut world = World::new(limits(floor, 25.0), limits(floor, 25.0), 1);
            world.round_trip = round_trip;
            world.ways[direction].load = Load::Tcp;
            if !has_stamps {
                world.only_echoes();
            }
            seed += 1;
            let record = step(&mut world, direction, seed);
            let what = format!("{direction} {round_trip} {floor}");
            assert_good(&what, &record[direction], 0.86, 15.0);
        }
    }
}

#[test]
fn slow_and_fast_links_that_step_are_followed_too() {
    for (top, share, delay) in [(6.0, 0.8, 25.0), (10.0, 0.83, 15.0), (150.0, 0.86, 15.0)] {
        let mut world = World::new(limits(top / 4.0, top), None, 2);
        world.round_trip = 0.002;
        world.ways[UP].load = Load::Tcp;
        world.ways[DOWN].capacity = 100.0;
        let record = world.run_with(48.0, |world, now| {
            world.ways[UP].capacity = if now % 24.0 < 12.0 { top } else { top / 3.0 };
        });
        assert_good(&format!("{top} Mbit/s"), &record.upload, share, delay);
    }
}

#[test]
fn a_long_round_trip_is_steady() {
    let mut world = World::new(limits(5.0, 40.0), None, 1);
    world.round_trip = 0.6;
    world.ways[UP].load = Load::Udp(50.0);
    world.run(15.0);
    assert_good("600 ms", &world.run(60.0).upload, 0.85, 40.0);
}

#[test]
fn a_second_of_silence_is_not_a_queue() {
    for (direction, buffer) in [(UP, 1e6), (DOWN, 1e6), (UP, 0.0)] {
        let mut world = busy(direction, 2);
        let before = world.rate(direction);
        world.ways[direction].capacity = 0.0;
        world.ways[direction].buffer = buffer;
        let silent = world.run(1.0);
        assert!(silent[direction].lowest_rate() > 0.9 * before);
        world.ways[direction].capacity = 15.0;
        world.ways[direction].buffer = 1e6;
        let just_after = world.run(1.0);
        assert!(just_after[direction].lowest_rate() > 7.5);
        assert_eq!(just_after[direction].shortfall, 0.0);
        assert_good("after a silence", &world.run(3.0)[direction], 0.85, 15.0);
    }
}

#[test]
fn an_idle_line_keeps_its_rate_whatever_the_delay_does() {
    let mut fresh = World::new(limits(5.0, 20.0), limits(5.0, 20.0), 1);
    fresh.run(60.0);
    assert_eq!([fresh.rate(UP), fresh.rate(DOWN)], [5.0, 5.0]);
    assert!(fresh.probes.len() <= 121, "{}", fresh.probes.len());

    let mut world = busy(UP, 1);
    world.ways[UP].load = Load::Idle;
    world.run(2.0);
    let before = world.rate(UP);
    assert!((13.0..16.5).contains(&before), "{before}");
    // A radio that dozes off answers late.
    let mut random = Xoshiro256PlusPlus::seed_from_u64(1);
    world.run_with(300.0, |world, _| {
        world.reflectors[0].detour = random.random_range(0.0..0.080);
    });
    assert_eq!(world.rate(UP), before);
}

#[test]
fn a_light_load_proves_only_a_little_more_than_itself() {
    let mut world = World::new(limits(5.0, 20.0), None, 1);
    world.ways[UP].load = Load::Udp(8.0);
    world.run(60.0);
    assert!((8.2..14.5).contains(&world.rate(UP)), "{}", world.rate(UP));
}

#[test]
fn one_address_that_dies_limits_or_moves_does_no_harm() {
    type Change = fn(&mut World);
    let changes: [(&str, Change); 5] = [
        ("dies", |world| world.reflectors[0].spacing = f64::MAX),
        ("limits", |world| world.reflectors[0].spacing = 0.5),
        ("moves", |world| world.reflectors[0].detour = 0.060),
        ("sets its clock", |world| {
            world.reflectors[0].clock_offset -= 3.0
        }),
        ("stops its clock", |world| {
            world.reflectors[0].clock = Some(0.0)
        }),
    ];
    for addresses in [2, 3] {
        for (what, change) in changes {
            let mut world = busy(UP, addresses);
            change(&mut world);
            // A far address is late with its news.
            let delay = if what == "moves" { 25.0 } else { 15.0 };
            assert_good(what, &world.run(10.0).upload, 0.88, delay);
            assert_eq!(world.controller.is_silent(address(0)), what == "dies");
            world.ways[UP].capacity = 7.0;
            world.run(3.0);
            assert_good(what, &world.run(10.0).upload, 0.85, delay);
        }
    }
}

#[test]
fn the_only_address_may_limit_its_answers_or_drift() {
    let mut world = busy(UP, 1);
    world.reflectors[0].spacing = 0.2;
    assert_good("limits", &world.run(30.0).upload, 0.85, 30.0);

    let mut world = World::new(limits(5.0, 30.0), None, 1);
    world.ways[UP].load = Load::Tcp;
    world.reflectors[0].clock = Some(1.0005);
    world.reflectors[0].clock_offset = 86_380.0;
    assert_good("drifts past midnight", &world.run(90.0).upload, 0.88, 15.0);
}

#[test]
fn a_longer_path_to_every_address_is_not_a_queue() {
    for (direction, load) in [(UP, Load::Tcp), (UP, Load::Udp(30.0)), (DOWN, Load::Tcp)] {
        for detour in [0.008, 0.040, 0.250] {
            for has_stamps in [true, false] {
                let mut world = busy(direction, 1);
                world.ways[direction].load = load;
                if !has_stamps {
                    world.only_echoes();
                }
                world.run(2.0);
                world.reflectors[0].detour = detour;
                let change = world.run(4.0);
                let what = format!("{direction} {detour} {has_stamps}");
                // It takes three seconds to call a reservation broken.
                let short = change.upload.shortfall.max(change.download.shortfall);
                assert!(short < 1.5, "{what}: {short}");
                assert_good(&what, &world.run(10.0)[direction], 0.85, 25.0);
            }
        }
    }
}

#[test]
fn a_link_below_the_floor_is_reported_for_as_long_as_it_lasts() {
    for direction in [UP, DOWN] {
        for load in [Load::Tcp, Load::Udp(30.0)] {
            for buffer in [30e3, 1e6] {
                let mut world = busy(direction, 1);
                world.ways[direction].load = load;
                world.ways[direction].buffer = buffer;
                world.ways[direction].capacity = 2.5;
                world.run(5.0);
                let other = Direction::from_incoming(direction == UP);
                let record = world.run(60.0);
                let short = record[direction].shortfall;
                assert!(short > 45.0, "{direction} {buffer}: {short}");
                assert_eq!(record[other].shortfall, 0.0);

                world.ways[direction].capacity = 15.0;
                world.ways[direction].load = Load::Tcp;
                world.run(5.0);
                assert_good("mended", &world.run(5.0)[direction], 0.85, 15.0);
            }
        }
    }
}

#[test]
fn a_busy_download_does_not_hide_an_upload_below_its_floor_from_echoes() {
    let mut world = busy(UP, 1);
    world.only_echoes();
    world.ways[DOWN].load = Load::Udp(5.0);
    world.ways[UP].load = Load::Udp(30.0);
    world.ways[UP].buffer = 100e3;
    world.run(5.0);
    world.ways[UP].capacity = 2.5;
    world.run(5.0);
    let shortfall = world.run(30.0).upload.shortfall;
    assert!(shortfall > 22.0, "{shortfall}");
}

#[test]
fn a_new_address_does_not_hide_a_standing_queue() {
    let mut world = busy(UP, 1);
    world.ways[UP].load = Load::Udp(30.0);
    world.ways[UP].buffer = 100e3;
    world.ways[UP].capacity = 2.5;
    world.run(5.0);
    world.reflectors[0].spacing = f64::MAX;
    world.run(6.0);
    world.reflectors[1].detour = 0.030;
    world.controller.reconfigure(Settings {
        addresses: vec![address(1)],
        ..world.controller.settings().clone()
    });
    let record = world.run(20.0).upload;
    assert!(record.shortfall > 15.0, "{}", record.shortfall);
    assert!(record.bulk_rate() > 2.0 && world.rate(UP) < 5.5);
}

#[test]
fn a_queue_that_stands_at_the_start_is_not_taken_for_the_path() {
    for (direction, load) in [(UP, Load::Tcp), (UP, Load::Udp(30.0)), (DOWN, Load::Tcp)] {
        for capacity in [7.0, 3.0] {
            let mut world = World::new(limits(5.0, 20.0), limits(5.0, 20.0), 2);
            world.ways[direction].capacity = capacity;
            world.ways[direction].buffer = 400e3;
            world.ways[direction].load = load;
            world.start_after(10.0);
            world.run(6.0);
            let record = &world.run(10.0)[direction];
            if capacity > 5.0 {
                assert_good("started under load", record, 0.85, 15.0);
            } else {
                assert!(record.shortfall > 7.0, "{direction}: {}", record.shortfall);
            }
        }
    }
}

#[test]
fn with_no_answers_the_rate_is_the_floor_until_they_return() {
    let mut world = busy(UP, 2);
    world
        .reflectors
        .iter_mut()
        .for_each(|one| one.spacing = f64::MAX);
    world.run(5.0);
    assert!(world.controller.is_blind());
    assert_eq!(world.rate(UP), 5.0);
    world.reflectors[1].spacing = 0.0;
    world.run(3.0);
    assert_good("back", &world.run(5.0).upload, 0.85, 15.0);
    let last = &world.probes[world.probes.len() - 50..];
    let stamps = last.iter().filter(|one| one.kind == Kind::Timestamp);
    assert!(stamps.count() > 45);
}

#[test]
fn a_queue_in_one_direction_does_not_throttle_the_other() {
    for has_stamps in [true, false] {
        for stepping in [UP, DOWN] {
            let steady = Direction::from_incoming(stepping == UP);
            let mut world = World::new(limits(5.0, 20.0), limits(5.0, 20.0), 1);
            if !has_stamps {
                world.only_echoes();
            }
            world.ways[UP].load = Load::Tcp;
            world.ways[DOWN].load = Load::Tcp;
            let record = step(&mut world, stepping, 7);
            // Echoes alone tell the directions apart only by trial.
            let share = if has_stamps { 0.9 } else { 0.8 };
            assert_good("the steady one", &record[steady], share, 15.0);
            assert_good("the stepping one", &record[stepping], 0.8, 15.0);
        }
    }
}

#[test]
fn a_download_that_nobody_schedules_does_not_throttle_the_upload() {
    for has_stamps in [true, false] {
        for load in [Load::Tcp, Load::Udp(30.0)] {
            let mut world = World::new(limits(5.0, 20.0), None, 1);
            if !has_stamps {
                world.only_echoes();
            }
            world.ways[UP].load = Load::Udp(30.0);
            world.run(5.0);
            world.ways[DOWN].load = load;
            world.ways[DOWN].buffer = 300e3;
            let record = world.run(40.0).upload;
            assert!(record.bulk_rate() > if has_stamps { 18.5 } else { 15.0 });
            assert!(record.shortfall < 2.0, "{}", record.shortfall);
        }
    }
}

#[test]
fn both_directions_may_be_bottlenecks_at_once() {
    for has_stamps in [true, false] {
        let mut world = World::new(limits(2.0, 20.0), limits(5.0, 60.0), 2);
        if !has_stamps {
            world.only_echoes();
        }
        for (direction, capacity) in [(UP, 8.0), (DOWN, 40.0)] {
            world.ways[direction].capacity = capacity;
            world.ways[direction].load = Load::Tcp;
        }
        world.run(8.0);
        let record = world.run(40.0);
        // The download's acknowledgements take a ninth of the upload.
        assert_good("up", &record.upload, 0.75, 15.0);
        assert_good("down", &record.download, 0.9, 15.0);
    }
}
