//! A link as admission control and the engines see it, and the C and D terms that follow.

use std::{
    hash::{BuildHasher, RandomState},
    time::Duration,
};

use intserv::{Bytes, ErrorTerms, Flowspec, Rate, Service, duration};
use qos_proto::{Refusal, v1::refusal::Cause};

use qos_sched::{Discipline, Policy, ThreeQueue};

use crate::config::{EngineKind, InterfaceConfig};

/// From this rate on, a super-packet takes about half a millisecond or less, and is left whole.
const OFFLOAD_RATE: Rate = Rate::from_mbit(1000);
const SUPER_PACKET: u32 = 68 * 1024;
/// What the user engine's default D allows for its thread to wake.
const LATE_TIMER: Duration = Duration::from_millis(2);
/// The longest that HTB saves tokens for.
const LONGEST_BUCKET: Duration = Duration::from_secs(60);

/// An interface's settings, with its real MTU and framing.
#[derive(Debug, Clone, PartialEq)]
pub struct LinkModel {
    /// `None` is the three queues.
    pub policy: Option<Policy>,
    pub name: String,
    pub engine: EngineKind,
    pub bandwidth: Rate,
    pub mtu: u32,
    /// The link's header, as qdiscs see it.
    pub header: u32,
    /// That header and the configured overhead.
    pub framing: u32,
    /// What is set aside for RSVP, ARP, neighbour discovery and group membership.
    pub control: Rate,
    /// The least and the most bandwidth of Q1, Q2 and Q3.
    pub shares: [(Rate, Rate); 3],
    pub dscp: [Option<u8>; 3],
    pub memory: Bytes,
    pub terms: ErrorTerms,
    /// Kernel engine: the longest that a round of Q1 takes while a fast session is admitted.
    round: Duration,
}

/// A guaranteed session's place in the kernel engine's round robin.
pub struct Turn {
    /// The link time that it takes.
    pub length: Duration,
    /// How long the round may be, if it is to get its rate.
    pub patience: Duration,
}

impl LinkModel {
    pub fn new(config: &InterfaceConfig, mtu: u32, header: u32) -> Result<Self, String> {
        let bandwidth = config.bandwidth;
        let mut model = Self {
            name: config.name.clone(),
            engine: config.engine(),
            policy: config.discipline.clone(),
            bandwidth,
            mtu,
            header,
            framing: header + u32::from(config.overhead),
            control: (bandwidth.scale(1, 100).max(Rate::from_kbit(32))).min(bandwidth.scale(1, 10)),
            shares: config.shares(),
            dscp: config.queues().map(|queue| queue.dscp),
            memory: config.memory,
            terms: ErrorTerms::default(),
            round: Duration::ZERO,
        };
        let least = (model.shares.iter()).fold(model.control, |sum, s| sum.saturating_add(s.0));
        if least > model.usable() {
            return Err(format!(
                "the minimum shares and the control class add up to {least}, and the link has {}",
                model.usable()
            ));
        }
        model.set_terms(config.delay)?;
        if let Some(policy) = &model.policy {
            model.shares[0].1 = Rate::ZERO;
            model.shares[1].1 = policy
                .admission(bandwidth)
                .map_or(Rate::ZERO, |(_, rate)| rate);
        }
        Ok(model)
    }

    /// The kernel's deficit round robin delays a session by less than three rounds and three
    /// packets, and the user engine's virtual clock by one packet. To that comes what may be ahead
    /// of it already: the link's bucket, a unit, and the control bucket.
    fn set_terms(&mut self, configured: Option<Duration>) -> Result<(), String> {
        let time = |bytes| self.bandwidth.time_for(bytes);
        let frame = time(self.frame().into());
        let blocking = time(self.burst())
            + time(self.unit(self.bandwidth).into())
            + time(self.control_burst());
        let (packets, least, usual) = match self.engine {
            EngineKind::Kernel => (
                3,
                3 * (2 * frame),
                3 * (16 * frame).max(Duration::from_millis(2)),
            ),
            EngineKind::User => (
                1,
                frame + ThreeQueue::ROUNDING,
                frame + ThreeQueue::ROUNDING + LATE_TIMER,
            ),
        };
        let (least, d) = (blocking + least, configured.unwrap_or(blocking + usual));
        if d < least {
            return Err(format!(
                "`delay` is {}; the least for this link is {}",
                duration::show(d),
                duration::show(least)
            ));
        }
        self.round = (d - blocking) / 3;
        self.terms = ErrorTerms {
            c: (packets * self.mtu).into(),
            d,
        };
        Ok(())
    }

    /// The link, as the user engine's scheduler takes it.
    pub fn link(&self) -> qos_sched::Link {
        qos_sched::Link {
            bandwidth: self.bandwidth,
            frame: self.frame(),
            burst: self.burst(),
            control: self.control,
        }
    }

    /// The user engine's discipline.
    pub fn discipline(&self) -> Result<Box<dyn Discipline>, String> {
        match &self.policy {
            Some(policy) => policy.build(&self.link(), RandomState::new().hash_one(())),
            None => Ok(Box::new(ThreeQueue::new(
                &self.link(),
                self.terms.d,
                self.shares[2].1,
            ))),
        }
    }

    /// The queue that reservations of `service` are in, if there can be any.
    pub fn queue_of(&self, service: Service) -> Option<String> {
        match &self.policy {
            None => Some(service.to_string()),
            Some(policy) => Some(
                policy
                    .admission(self.bandwidth)
                    .filter(|_| service == Service::ControlledLoad)?
                    .0
                    .into(),
            ),
        }
    }

    /// The largest frame.
    pub fn frame(&self) -> u32 {
        self.mtu + self.framing
    }

    /// The size of a datagram, bare and with its framing.
    pub fn framed(&self, size: u32) -> (u64, u64) {
        (size.into(), (size + self.framing).into())
    }

    /// Whether super-packets stay whole in traffic of this rate.
    pub fn keeps_offload(&self, rate: Rate) -> bool {
        // The other disciplines count packets, or label each one.
        rate >= OFFLOAD_RATE && self.policy.is_none()
    }

    /// The most that is scheduled in one piece, in traffic of this rate.
    pub fn unit(&self, rate: Rate) -> u32 {
        // A VLAN tag may come on top of the MTU.
        let frame = self.mtu + self.header + 4;
        if self.keeps_offload(rate) {
            frame.max(SUPER_PACKET)
        } else {
            frame
        }
    }

    /// The bandwidth that can be handed out. The kernel counts a whole super-packet with one set
    /// of headers, so on a fast link it is run slower by what the other sets take.
    pub fn usable(&self) -> Rate {
        const TCP_IP: u32 = 52;
        if self.engine == EngineKind::Kernel && self.keeps_offload(self.bandwidth) {
            let payload = self.mtu.saturating_sub(TCP_IP).max(1);
            self.bandwidth.scale(payload.into(), self.frame().into())
        } else {
            self.bandwidth
        }
    }

    /// What the link may send at once, to make up for a late timer.
    pub fn burst(&self) -> Bytes {
        let least = (2 * self.unit(self.bandwidth)).into();
        // A thread wakes less punctually than a timer in the kernel.
        let millis = match self.engine {
            EngineKind::Kernel => 2,
            EngineKind::User => 5,
        };
        self.bandwidth
            .bytes_in(Duration::from_millis(millis))
            .max(least)
    }

    /// What the control class may send at once, ahead of everything.
    pub fn control_burst(&self) -> Bytes {
        (2 * self.frame()).into()
    }

    /// The bytes of one turn of a guaranteed session.
    pub fn quantum(&self, rate: Rate) -> Bytes {
        rate.bytes_in(self.round).max(self.unit(rate).into())
    }

    /// `None` if the session takes no turn in a round robin that bounds others' delay.
    pub fn turn(&self, flowspec: &Flowspec) -> Option<Turn> {
        if flowspec.service() != Service::Guaranteed || self.engine != EngineKind::Kernel {
            return None;
        }
        let quantum = self.quantum(flowspec.rate());
        let (bare, framed) = self.framed(flowspec.tspec().min_packet);
        let link = self.usable().saturating_sub(self.control);
        Some(Turn {
            length: link.scale(bare, framed).time_for(quantum),
            patience: flowspec.rate().time_for(quantum),
        })
    }

    pub fn check_bucket(&self, flowspec: &Flowspec) -> Result<(), Refusal> {
        let (burst, most) = (
            flowspec.tspec().burst,
            flowspec.rate().bytes_in(LONGEST_BUCKET),
        );
        if self.engine != EngineKind::Kernel || burst <= most {
            return Ok(());
        }
        let message = format!(
            "the burst is {burst}, and the kernel engine saves up a minute of the rate at most: \
             give {most} or less"
        );
        Err(Refusal::new(Cause::Limit, message))
    }
}
