//! The event loop.

mod build;

use std::{cmp::Reverse, collections::BinaryHeap, time::Duration};

use intserv::{Rate, Time};
use qos_sched::{Header, Scheduler, SessionId};
use rand::{RngExt, rngs::Xoshiro256PlusPlus};

use crate::{
    Fault, Outcome, Record, Scenario,
    scenario::{Kind, LinkConfig, SourceConfig},
    source::Flow,
};

/// A packet between queues.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct Flight {
    flow: u32,
    hop: u8,
    sent: Time,
    label: Option<u16>,
    marked: bool,
}

#[derive(Debug, PartialEq, Eq, PartialOrd, Ord)]
enum Event {
    Send(u32),
    Arrive(Flight),
    Serve(usize),
    /// Its sender learns of its fate: whether it was lost.
    Hear(Flight, bool),
}

struct Hop {
    scheduler: Scheduler,
    trusts: bool,
    reserved: Rate,
    /// When the last packet is off the wire, and when the next `Serve` is.
    free: Time,
    wake: Option<Time>,
    records: Vec<Record>,
}

/// A source's link, class and session at one step of its path.
type Step = (usize, u16, Option<SessionId>);

struct Network<'a> {
    scenario: &'a Scenario,
    now: Time,
    events: BinaryHeap<Reverse<(Time, u64, Event)>>,
    scheduled: u64,
    hops: Vec<Hop>,
    paths: Vec<Vec<Step>>,
    /// Each flow's source, its state, and when its next `Send` is.
    flows: Vec<(usize, Flow, Option<Time>)>,
    /// The packets that are in a queue, by `Header::note`.
    queued: (Vec<Flight>, Vec<u64>),
    records: Vec<Record>,
    rng: Xoshiro256PlusPlus,
}

impl<'a> Network<'a> {
    fn schedule(&mut self, time: Time, event: Event) {
        self.scheduled += 1;
        self.events.push(Reverse((time, self.scheduled, event)));
    }

    fn source(&self, flight: Flight) -> (usize, &'a SourceConfig) {
        let index = self.flows[flight.flow as usize].0;
        (index, &self.scenario.sources[index])
    }

    fn send(&mut self, flow: u32) {
        let flight = Flight {
            flow,
            hop: 0,
            sent: self.now,
            label: None,
            marked: false,
        };
        let config = self.source(flight).1;
        loop {
            let (_, state, wake) = &mut self.flows[flow as usize];
            match state.send(self.now, config) {
                Ok(()) => {
                    let jitter = config.jitter.0.mul_f64(self.rng.random());
                    self.schedule(
                        self.now + config.delay.0 / 2 + jitter,
                        Event::Arrive(flight),
                    );
                }
                Err(Some(time)) if wake.is_none_or(|wake| wake <= self.now || time < wake) => {
                    *wake = Some(time);
                    return self.schedule(time, Event::Send(flow));
                }
                Err(_) => return,
            }
        }
    }

    /// The packet has reached its receiver, or is lost.
    fn finish(&mut self, flight: Flight, lost: bool) {
        let (index, config) = self.source(flight);
        self.records[index].count(
            self.now,
            config.size(),
            (!lost).then_some(self.now - flight.sent),
        );
        if config.kind == Kind::Tcp {
            let back = self.paths[index]
                .iter()
                .map(|step| self.scenario.links[step.0].delay.0)
                .sum::<Duration>()
                + config.delay.0;
            // Without some jitter, a full queue would always drop the packets of the same flows.
            let back = back + Duration::from_nanos(self.rng.random_range(0..200_000));
            let noticed = flight.sent + self.flows[flight.flow as usize].1.round_trip;
            self.schedule(
                if lost {
                    noticed.max(self.now + back)
                } else {
                    self.now + back
                },
                Event::Hear(flight, lost),
            );
        }
    }

    fn unqueue(&mut self, header: &Header) -> Flight {
        self.queued.1.push(header.note);
        self.queued.0[header.note as usize]
    }

    fn lose(&mut self, link: usize, dropped: Vec<Header>) {
        for header in dropped {
            self.hops[link].records[usize::from(header.class)].count(self.now, header.len, None);
            let flight = self.unqueue(&header);
            self.finish(flight, true);
        }
    }

    fn arrive(&mut self, flight: Flight) {
        let (index, config) = self.source(flight);
        let Some(&(link, class, session)) = self.paths[index].get(usize::from(flight.hop)) else {
            return self.finish(flight, false);
        };
        let note = self.queued.1.pop().unwrap_or_else(|| {
            self.queued.0.push(flight);
            self.queued.0.len() as u64 - 1
        });
        self.queued.0[note as usize] = flight;
        let header = Header {
            len: config.size(),
            wire: config.size(),
            flow: flight.flow,
            session,
            class,
            tcp: config.kind == Kind::Tcp,
            markable: config.ecn,
            trusted: self.hops[link].trusts && flight.hop > 0,
            label: flight.label,
            note,
            ..Header::default()
        };
        let mut dropped = Vec::new();
        self.hops[link]
            .scheduler
            .offer(self.now, header, &[], |header| dropped.push(*header));
        self.lose(link, dropped);
        self.serve(link);
    }

    fn serve(&mut self, link: usize) {
        let (now, config, mut dropped) = (self.now, &self.scenario.links[link], Vec::new());
        while let Some(packet) = self.hops[link]
            .scheduler
            .poll(now, |header| dropped.push(*header))
        {
            let (hop, header) = (&mut self.hops[link], packet.header);
            let start = hop.free.max(now);
            hop.free = start + config.bandwidth.time_for(header.wire.into());
            hop.records[usize::from(header.class)].count(
                now,
                header.len,
                Some(start - packet.arrived),
            );
            hop.scheduler.recycle(packet);
            let (arrives, flight) = (hop.free + config.delay.0, self.unqueue(&header));
            let (index, source) = self.source(flight);
            let is_last = usize::from(flight.hop) + 1 == self.paths[index].len();
            let next = Flight {
                hop: flight.hop + 1,
                label: header.label,
                marked: flight.marked || header.marked,
                ..flight
            };
            self.schedule(
                arrives
                    + if is_last {
                        source.delay.0 / 2
                    } else {
                        Duration::ZERO
                    },
                Event::Arrive(next),
            );
        }
        self.lose(link, dropped);
        let hop = &mut self.hops[link];
        if let Some(time) = hop
            .scheduler
            .next_wake(now)
            .filter(|&time| hop.wake.is_none_or(|wake| wake <= now || time < wake))
        {
            hop.wake = Some(time.max(now + Duration::from_nanos(1)));
            self.schedule(time.max(now + Duration::from_nanos(1)), Event::Serve(link));
        }
    }
}

/// Runs a scenario. The same scenario and seed give the same outcome.
pub fn run(scenario: &Scenario) -> Result<Outcome, Fault> {
    let mut network = Network::new(scenario)?;
    (0..network.flows.len()).for_each(|flow| network.send(flow as u32));
    while let Some(Reverse((time, _, event))) = network
        .events
        .pop()
        .filter(|next| next.0.0 < Time::ZERO + scenario.duration.0)
    {
        network.now = time;
        match event {
            Event::Send(flow) => network.send(flow),
            Event::Arrive(flight) => network.arrive(flight),
            Event::Serve(link) => network.serve(link),
            Event::Hear(flight, lost) => {
                let config = network.source(flight).1;
                network.flows[flight.flow as usize].1.hear(
                    time,
                    flight.sent,
                    lost,
                    flight.marked,
                    config,
                );
                network.send(flight.flow);
            }
        }
    }
    let link = |(config, mut hop): (&LinkConfig, Hop)| {
        hop.records
            .iter_mut()
            .enumerate()
            .for_each(|(at, record)| record.relaxed = hop.scheduler.discipline().relaxed(at));
        (config.name.clone(), hop.records)
    };
    Ok(Outcome {
        links: scenario.links.iter().zip(network.hops).map(link).collect(),
        sources: network.records,
    })
}
