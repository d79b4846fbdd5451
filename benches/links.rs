//! Downloads, exemptions, limits and background, on a wire of 21 Mbit/s.

use std::thread::sleep;

use crate::{figures::*, harness::*};

const ROUNDS: usize = 5;
const ENGINES: [Engine; 2] = [Engine::Kernel, Engine::User];

fn mbit(rate: Rate) -> f64 {
    rate.bps() as f64 / 1e6
}

fn a_while() {
    sleep(Duration::from_secs(4));
}

/// A flood that has run for long enough to have filled its queues.
fn flood(bed: &Bed, port: u16, connections: usize) -> Flood {
    let flood = Flood::tcp(&bed.sender, &bed.receiver, bed.to(port), connections).unwrap();
    sleep(Duration::from_secs(2));
    flood
}

pub fn incoming_call() {
    let managed = |engine| {
        let bed = Bed::new(0, 0);
        let flags = "--interface eth0 --bandwidth 20mbit --download 18900kbit";
        let manager = (bed.receiver).manager_with(&format!("{flags} --engine {engine}"));
        let held = (bed.receiver).reserve("--incoming --proto udp --to :9000 --rate 400k");
        (format!("{engine} engine"), bed, vec![held, manager])
    };
    let mut contenders = vec![("no QoS".into(), Bed::new(0, 0), Vec::new())];
    contenders.extend(ENGINES.map(managed));
    let samples = interleave(ROUNDS, &mut contenders, |(_, bed, _)| {
        let stream = Stream::voice().lasting(Duration::from_secs(6));
        let call = || stream.run(&bed.sender, &bed.receiver, bed.to(9000));
        let (trace, goodput) = flood(bed, 5001, 4).during(call);
        let trace = trace.unwrap();
        let millis = |fraction| trace.delay(fraction).as_secs_f64() * 1e3;
        [
            millis(0.5),
            millis(0.99),
            trace.loss() * 100.0,
            mbit(goodput),
        ]
    });
    heading(
        "| Median delay, ms | 99th percentile, ms | Loss, % | Downloads, Mbit/s | Median, times lower",
    );
    for (one, [median, tail, loss, goodput]) in contenders.iter().zip(&samples) {
        row(&[
            &one.0,
            median,
            tail,
            loss,
            goodput,
            &samples[0][0].over(median),
        ]);
    }
}

pub fn lan_beside_the_wan() {
    let mut contenders = [None, Some(Engine::Kernel), Some(Engine::User)].map(|engine| {
        let chain = Chain::new(1, None).unwrap();
        let flags = "--interface eth0 --bandwidth 10mbit --exempt on-link";
        let manager =
            engine.map(|one| (chain.sender).manager_with(&format!("{flags} --engine {one}")));
        let name = engine.map_or("no QoS".into(), |one| format!("{one} engine"));
        (name, chain, manager)
    });
    let samples = interleave(ROUNDS, &mut contenders, |(_, chain, _)| {
        let neighbour = (chain.hops[0][1].v4, 5001).into();
        let lan = Flood::tcp(&chain.sender, &chain.routers[0], neighbour, 1).unwrap();
        let wan = Flood::tcp(&chain.sender, &chain.receiver, chain.to(5002), 1).unwrap();
        sleep(Duration::from_secs(1));
        let ((_, wan), lan) = lan.during(|| wan.during(a_while));
        [mbit(lan), mbit(wan)]
    });
    heading("| To the LAN, Mbit/s | Through the gateway, Mbit/s | LAN, over no QoS");
    for (one, [lan, wan]) in contenders.iter().zip(&samples) {
        row(&[&one.0, lan, wan, &lan.over(&samples[0][0])]);
    }
}

pub fn limits_and_background() {
    let mut contenders = ENGINES.map(|engine| (engine, Bed::pair(engine)));
    let samples = interleave(ROUNDS, &mut contenders, |(_, bed)| {
        let held = (bed.sender).reserve("--proto tcp --to :5001 --service background");
        let background = flood(bed, 5001, 8);
        let (_, alone) = background.during(a_while);
        let other = flood(bed, 5002, 1);
        let ((_, yielding), ahead) = other.during(|| background.during(a_while));
        drop((background, other, held));
        bed.sender.wait_for_reservations(0);

        let _idle = (bed.sender).reserve("--proto udp --to :9 --rate 17M --min-packet 1000");
        let _held = bed.sender.reserve("--proto tcp --to :5003 --limit 6mbit");
        let (_, limited) = flood(bed, 5003, 1).during(a_while);
        [alone, yielding, ahead, limited].map(mbit)
    });
    heading(
        "Mbit/s | Background alone | Background beside best effort | That best effort | A limit of 6",
    );
    for (one, [alone, yielding, ahead, limited]) in contenders.iter().zip(&samples) {
        row(&[
            &format!("{} engine", one.0),
            alone,
            yielding,
            ahead,
            limited,
        ]);
    }
}
