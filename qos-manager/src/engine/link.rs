//! A link as every engine sees it: the interface's settings, with its real MTU and framing.

use std::time::Duration;

use intserv::{Bytes, Direction, Rate, duration::show};
use qos_core::{Capacity, Shares};
use qos_sched::Policy;

/// From this rate on, a GSO packet takes about half a millisecond or less, and is left whole.
const OFFLOAD_RATE: Rate = Rate::from_mbit(1000);
const GSO_PACKET: u32 = 68 * 1024;
const VLAN_TAG: u32 = 4;

/// The DSCP of Q1, Q2 and Q3, in the order of the scheduler's classes.
pub type Dscp = [Option<u8>; 3];

/// Why an engine cannot run a link with these settings.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
pub enum LinkError {
    #[error(
        "the minimum shares and the control class add up to {least}, and the link has {bandwidth}"
    )]
    Shares { least: Rate, bandwidth: Rate },
    #[error("`delay` is {}; the least for this link is {}", show(*.given), show(*.least))]
    Delay { given: Duration, least: Duration },
    #[error("only the user engine marks packets: set engine = \"user\", or remove dscp")]
    Marking,
    #[error("{0} needs the user engine")]
    NoDisciplines(&'static str),
    #[error(
        "{0} divides a fixed bandwidth among its classes: give one rate in place of the range, or \
         use the three queues, priq or fifo"
    )]
    FixedOnly(&'static str),
    /// What the discipline says of its settings.
    #[error("{0}")]
    Discipline(String),
}

#[derive(Debug, Clone, PartialEq)]
pub struct LinkModel {
    pub name: String,
    /// What is admitted against: of a bandwidth that moves, its floor.
    pub bandwidth: Rate,
    /// The highest rate that it may be set to. For a fixed link, its bandwidth.
    pub ceiling: Rate,
    /// Whether some packets are to pass the scheduler by.
    pub has_exempt: bool,
    /// What is set aside for the probes that find a bandwidth that moves, or for their answers.
    pub probing: Rate,
    pub mtu: u32,
    /// The link's header, as qdiscs see it.
    pub header: u32,
    /// That header and the configured overhead.
    pub framing: u32,
    pub shares: Shares,
    pub dscp: Dscp,
    pub memory: Bytes,
    /// The D term, if the operator has chosen one.
    pub delay: Option<Duration>,
    /// `None` is the three queues.
    pub policy: Option<Policy>,
}

impl LinkModel {
    /// What is set aside for RSVP, ARP, neighbour discovery and group membership.
    pub fn control(&self) -> Rate {
        let usual = self.bandwidth.scale(1, 100).max(Rate::from_kbit(32));
        usual.min(self.bandwidth.scale(1, 10))
    }

    /// All that it has to hand out.
    pub fn capacity(&self) -> Capacity {
        Capacity {
            interface: self.name.clone(),
            bandwidth: self.bandwidth,
            control: self.control().saturating_add(self.probing),
            shares: self.shares,
            memory: self.memory,
            mtu: self.mtu,
            framing: self.framing,
        }
    }

    /// CoDel's target for best effort, if the usual one will not do.
    ///
    /// A download that we drop has used the line already. BBR slows down for a queue, and hardly
    /// for a loss, so at the usual 5 ms it would send enough again to fill the queue upstream.
    pub fn codel_target(&self) -> Option<Duration> {
        (Direction::of_link(&self.name) == Direction::In).then_some(Duration::from_millis(50))
    }

    /// The largest frame.
    pub fn frame(&self) -> u32 {
        self.mtu + self.framing
    }

    /// Whether GSO packets stay whole in traffic of this rate.
    pub fn keeps_offload(&self, rate: Rate) -> bool {
        // The other disciplines count packets, or label each one.
        rate >= OFFLOAD_RATE && self.policy.is_none()
    }

    /// The most that is scheduled in one piece, in traffic of this rate.
    pub fn unit(&self, rate: Rate) -> u32 {
        let frame = self.mtu + self.header + VLAN_TAG;
        if self.keeps_offload(rate) {
            frame.max(GSO_PACKET)
        } else {
            frame
        }
    }

    /// What the link may send at once, to make up for a timer that is late by `lateness`.
    pub fn burst(&self, lateness: Duration) -> Bytes {
        let two_units = Bytes::from(2 * self.unit(self.bandwidth));
        self.bandwidth.bytes_in(lateness).max(two_units)
    }

    /// Fails if the operator's D term is below `least`.
    pub fn check_delay(&self, least: Duration) -> Result<(), LinkError> {
        match self.delay {
            Some(given) if given < least => Err(LinkError::Delay { given, least }),
            _ => Ok(()),
        }
    }
}

pub fn check_shares(capacity: &Capacity) -> Result<(), LinkError> {
    let shares = capacity.shares;
    let least = (capacity.control)
        .saturating_add(shares.guaranteed.min)
        .saturating_add(shares.controlled_load.min)
        .saturating_add(shares.best_effort.min);
    let bandwidth = capacity.bandwidth;
    if least > bandwidth {
        return Err(LinkError::Shares { least, bandwidth });
    }
    Ok(())
}
