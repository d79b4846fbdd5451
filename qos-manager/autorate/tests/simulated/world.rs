//! A host that runs the controller, a modem, and the far end. Times are in seconds, rates in
//! Mbit/s, and sizes in bytes.

use std::{
    collections::VecDeque,
    net::{IpAddr, Ipv4Addr},
    time::Duration,
};

use intserv::{Bytes, Direction, Rate, Time};
use qos_autorate::{Autorate, Both, Counts, Kind, Limits, Probe, Reply, Settings};

use crate::{modem::Fifo, tcp::Tcp};

pub const STEP: f64 = 0.0005;
pub const UP: Direction = Direction::Out;
pub const DOWN: Direction = Direction::In;
const FRAME: f64 = 1500.0;
const VOICE: f64 = 214.0;
const VOICE_STEPS: u64 = 20;
const PROBE: f64 = 54.0;
/// One acknowledgement serves two packets.
const HALF_AN_ACK: f64 = 33.0;
/// Best effort's queue, and its part of the floor in a pause.
const OWN_QUEUE: f64 = 0.040;
const PAUSED_PART: f64 = 0.05;

#[derive(Clone, Copy)]
enum Content {
    Data { flow: usize, number: u64 },
    Ack { flow: usize, number: u64 },
    Flood,
    Voice { sent: f64 },
    Probe(Probe),
    Reply(Reply),
}

#[derive(Clone, Copy)]
pub struct Packet {
    pub size: f64,
    content: Content,
}

#[derive(Clone, Copy, Default, PartialEq)]
pub enum Load {
    #[default]
    Idle,
    Tcp,
    /// Datagrams at this rate, whatever becomes of them.
    Udp(f64),
}

/// What happened in one direction while the world ran.
#[derive(Default)]
pub struct Record {
    pub seconds: f64,
    offered: f64,
    bulk: f64,
    voice_sent: u64,
    voice_delays: Vec<f64>,
    pub rates: Vec<f64>,
    /// For how long a shortfall was reported.
    pub shortfall: f64,
}

impl Record {
    /// The part of the link's capacity that bulk traffic had.
    pub fn share(&self) -> f64 {
        self.bulk / self.offered
    }

    pub fn bulk_rate(&self) -> f64 {
        self.bulk * 8e-6 / self.seconds
    }

    /// In milliseconds, less the path's own.
    pub fn delay(&self, fraction: f64) -> f64 {
        let mut delays = self.voice_delays.clone();
        delays.sort_by(f64::total_cmp);
        1000.0 * delays[((delays.len() - 1) as f64 * fraction) as usize]
    }

    pub fn loss(&self) -> f64 {
        1.0 - self.voice_delays.len() as f64 / self.voice_sent as f64
    }

    pub fn lowest_rate(&self) -> f64 {
        self.rates.iter().copied().fold(f64::MAX, f64::min)
    }
}

/// One direction of the link.
#[derive(Default)]
pub struct Way {
    pub capacity: f64,
    /// In place of a capacity: the bytes that may cross in each millisecond, over and over.
    pub trace: Vec<f64>,
    /// The size of the modem's queue.
    pub buffer: f64,
    pub load: Load,
    modem: Fifo,
    ours: Fifo,
    flows: [Tcp; 4],
    owed: f64,
    scheduled: f64,
    /// What is between the modem and the far end, by when it is through.
    on_the_way: VecDeque<(f64, Packet)>,
    record: Record,
}

/// A probe address.
#[derive(Clone, Copy)]
pub struct Reflector {
    /// How fast its clock runs, if it answers timestamp requests.
    pub clock: Option<f64>,
    pub clock_offset: f64,
    /// What its path adds to the round trip.
    pub detour: f64,
    /// The least time between its answers.
    pub spacing: f64,
    answered_at: f64,
}

pub fn address(number: usize) -> IpAddr {
    Ipv4Addr::new(192, 0, 2, number as u8).into()
}

pub fn limits(floor: f64, ceiling: f64) -> Option<Limits> {
    Some(Limits {
        floor: Rate::from_bps((floor * 1e6) as u64),
        ceiling: Rate::from_bps((ceiling * 1e6) as u64),
        frame: Bytes::new(FRAME as u64),
        best_effort: 1.0,
    })
}

pub struct World {
    pub controller: Autorate,
    pub ways: Both<Way>,
    pub reflectors: [Reflector; 4],
    pub round_trip: f64,
    pub has_voice: bool,
    pub probes: Vec<Probe>,
    limits: Both<Option<Limits>>,
    steps: u64,
    received: f64,
    detoured: Vec<(f64, Packet)>,
    replies: Vec<Reply>,
}

fn time(seconds: f64) -> Time {
    Time::ZERO + Duration::from_secs_f64(1000.0 + seconds)
}

fn bytes_in_step(mbit: f64) -> f64 {
    mbit * 1e6 / 8.0 * STEP
}

impl World {
    /// An idle link of 21 Mbit/s each way with a megabyte of queue, and this many probe addresses.
    pub fn new(upload: Option<Limits>, download: Option<Limits>, addresses: usize) -> Self {
        let settings = Settings {
            upload: upload.unwrap(),
            download,
            addresses: (0..addresses).map(address).collect(),
            spacing: Duration::ZERO,
        };
        let reflector = Reflector {
            clock: Some(1.0),
            clock_offset: 4321.0,
            detour: 0.0,
            spacing: 0.0,
            answered_at: -1.0,
        };
        Self {
            controller: Autorate::new(time(0.0), settings),
            ways: Both::from_fn(|_| Way {
                capacity: 21.0,
                buffer: 1e6,
                ..Way::default()
            }),
            reflectors: [reflector; 4],
            round_trip: 0.020,
            has_voice: true,
            probes: Vec::new(),
            limits: Both { upload, download },
            steps: 0,
            received: 0.0,
            detoured: Vec::new(),
            replies: Vec::new(),
        }
    }

    /// Runs with nothing scheduled, and then starts a new controller.
    pub fn start_after(&mut self, seconds: f64) {
        let limits = std::mem::take(&mut self.limits);
        self.run(seconds);
        self.limits = limits;
        let settings = self.controller.settings().clone();
        self.controller = Autorate::new(time(self.now()), settings);
    }

    pub fn only_echoes(&mut self) {
        self.reflectors.iter_mut().for_each(|one| one.clock = None);
    }

    pub fn rate(&self, direction: Direction) -> f64 {
        self.controller.decision(direction).rate.bps() as f64 / 1e6
    }

    pub fn run(&mut self, seconds: f64) -> Both<Record> {
        self.run_with(seconds, |_, _| {})
    }

    /// `change` is called before each step, with the time since the start of this run.
    pub fn run_with(
        &mut self,
        seconds: f64,
        mut change: impl FnMut(&mut Self, f64),
    ) -> Both<Record> {
        for step in 0..(seconds / STEP) as u64 {
            change(self, step as f64 * STEP);
            self.steps += 1;
            for direction in [UP, DOWN] {
                self.send(direction);
                self.carry(direction);
            }
            self.tick();
        }
        Both::from_fn(|direction| std::mem::take(&mut self.ways[direction].record))
    }

    fn now(&self) -> f64 {
        self.steps as f64 * STEP
    }

    fn tick(&mut self) {
        let now = time(self.now());
        if now < self.controller.next_tick() {
            return;
        }
        let counts = Counts {
            scheduled: Both::from_fn(|direction| Bytes::new(self.ways[direction].scheduled as u64)),
            received: Bytes::new(self.received as u64),
        };
        self.controller.handle_tick(now, counts);
        for reply in std::mem::take(&mut self.replies) {
            self.controller.handle_reply(&reply);
        }
        if let Some(probe) = self.controller.poll_probe() {
            self.probes.push(probe);
            self.start(UP, PROBE, Content::Probe(probe));
        }
    }

    fn send(&mut self, direction: Direction) {
        let now = self.now();
        if self.has_voice && self.steps.is_multiple_of(VOICE_STEPS) {
            self.ways[direction].record.voice_sent += 1;
            self.start(direction, VOICE, Content::Voice { sent: now });
        }
        match self.ways[direction].load {
            Load::Idle => {}
            Load::Tcp => {
                for flow in 0..self.ways[direction].flows.len() {
                    while let Some(number) = self.ways[direction].flows[flow].poll(now) {
                        self.start(direction, FRAME, Content::Data { flow, number });
                    }
                }
            }
            Load::Udp(rate) => {
                self.ways[direction].owed += bytes_in_step(rate);
                while self.ways[direction].owed >= FRAME {
                    self.ways[direction].owed -= FRAME;
                    self.start(direction, FRAME, Content::Flood);
                }
            }
        }
    }

    /// Up, a packet passes our queue, the modem and the path. Down, it passes them in reverse.
    fn start(&mut self, direction: Direction, size: f64, content: Content) {
        let packet = Packet { size, content };
        match direction {
            UP => self.schedule(UP, packet),
            DOWN => self.travel(DOWN, packet),
        }
    }

    fn travel(&mut self, direction: Direction, packet: Packet) {
        let through = self.now() + self.round_trip / 2.0;
        self.ways[direction].on_the_way.push_back((through, packet));
    }

    fn schedule(&mut self, direction: Direction, packet: Packet) {
        let is_scheduled = self.limits[direction].is_some();
        let limit = (bytes_in_step(self.rate(direction)) * OWN_QUEUE / STEP).max(8.0 * FRAME);
        let ours = &mut self.ways[direction].ours;
        if is_scheduled && matches!(packet.content, Content::Data { .. } | Content::Flood) {
            return ours.push(packet, limit);
        }
        if is_scheduled {
            ours.charge(packet.size);
        }
        self.release(direction, packet);
    }

    fn release(&mut self, direction: Direction, packet: Packet) {
        let way = &mut self.ways[direction];
        way.scheduled += packet.size;
        match direction {
            UP => way.modem.push(packet, way.buffer),
            DOWN => self.deliver(DOWN, packet),
        }
    }

    fn carry(&mut self, direction: Direction) {
        let now = self.now();
        let rate = self.rate(direction);
        let allowed = match self.limits[direction] {
            Some(limits) if self.controller.decision(direction).is_paused => {
                PAUSED_PART * limits.floor.bps() as f64 / 1e6
            }
            _ => rate,
        };
        for packet in self.ways[direction].ours.serve(bytes_in_step(allowed)) {
            self.release(direction, packet);
        }

        let is_short = self.controller.shortfall(direction).is_some();
        let way = &mut self.ways[direction];
        let offered = match way.trace.len() {
            0 => bytes_in_step(way.capacity),
            _ if self.steps % 2 == 1 => 0.0,
            length => way.trace[self.steps as usize / 2 % length],
        };
        way.record.seconds += STEP;
        way.record.offered += offered;
        way.record.rates.push(rate);
        way.record.shortfall += if is_short { STEP } else { 0.0 };
        for packet in way.modem.serve(offered) {
            match direction {
                UP => self.travel(UP, packet),
                DOWN => {
                    self.received += packet.size;
                    self.schedule(DOWN, packet);
                }
            }
        }

        let is_through = |(through, _): &mut (f64, Packet)| *through <= now + STEP / 2.0;
        while let Some((_, packet)) = self.ways[direction].on_the_way.pop_front_if(is_through) {
            let way = &mut self.ways[direction];
            match direction {
                UP => self.deliver(UP, packet),
                DOWN => way.modem.push(packet, way.buffer),
            }
        }
        let detoured: Vec<_> = self.detoured.extract_if(.., is_through).collect();
        for (_, packet) in detoured {
            self.travel(DOWN, packet);
        }
    }

    fn deliver(&mut self, direction: Direction, packet: Packet) {
        let now = self.now();
        let back = Direction::from_incoming(direction == UP);
        let record = &mut self.ways[direction].record;
        match packet.content {
            Content::Data { flow, number } => {
                record.bulk += packet.size;
                self.start(back, HALF_AN_ACK, Content::Ack { flow, number });
            }
            Content::Ack { flow, number } => self.ways[back].flows[flow].handle_ack(now, number),
            Content::Flood => record.bulk += packet.size,
            Content::Voice { sent } => record.voice_delays.push(now - sent - self.round_trip / 2.0),
            Content::Probe(probe) => self.answer(probe),
            Content::Reply(reply) => self.replies.push(Reply {
                received: time(now),
                ..reply
            }),
        }
    }

    fn answer(&mut self, probe: Probe) {
        let now = self.now();
        let number = (0..self.reflectors.len()).find(|&number| address(number) == probe.address);
        let reflector = &mut self.reflectors[number.unwrap()];
        let stamp = match (probe.kind, reflector.clock) {
            (Kind::Echo, _) => None,
            (Kind::Timestamp, None) => return,
            (Kind::Timestamp, Some(speed)) => {
                Some(((reflector.clock_offset + now * speed) * 1000.0) as u32 % 86_400_000)
            }
        };
        if now - reflector.answered_at < reflector.spacing {
            return;
        }
        reflector.answered_at = now;
        let content = Content::Reply(Reply {
            address: probe.address,
            sequence: probe.sequence,
            received: Time::ZERO,
            stamp,
        });
        let packet = Packet {
            size: PROBE,
            content,
        };
        self.detoured.push((now + reflector.detour, packet));
    }
}
