//! What an engine tells admission control about one link.

use std::{any::Any, iter, sync::Arc, time::Duration};

use intserv::{Bytes, Delay, ErrorTerms, Flowspec, Rate, Service, Treatment, delay_bound};

use crate::{Grant, Refusal};

/// The least and the most bandwidth of a queue.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Share {
    /// What no other queue may reserve.
    pub min: Rate,
    /// What it may not go above.
    pub max: Rate,
}

/// The shares of Q1, Q2 and Q3.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Shares {
    /// Q1.
    pub guaranteed: Share,
    /// Q2.
    pub controlled_load: Share,
    /// Q3.
    pub best_effort: Share,
}

impl Shares {
    /// The share of the queue for `service`.
    pub fn of(&self, service: Service) -> Share {
        match service {
            Service::Guaranteed => self.guaranteed,
            Service::ControlledLoad => self.controlled_load,
        }
    }
}

/// What a link has to hand out.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Capacity {
    /// The interface's name, for refusals.
    pub interface: String,
    /// Its rate, counting frames.
    pub bandwidth: Rate,
    /// What is set aside for control traffic.
    pub control: Rate,
    /// What each queue may have.
    pub shares: Shares,
    /// The budget for pools.
    pub memory: Bytes,
    /// The largest datagram.
    pub mtu: u32,
    /// What the link adds to each datagram.
    pub framing: u32,
}

impl Capacity {
    /// The link bandwidth that `rate` takes in datagrams of `size` bytes, rounded up.
    pub fn link_rate(&self, rate: Rate, size: u32) -> Rate {
        let framed = u128::from(rate.bps()) * u128::from(size + self.framing);
        let bps = framed.div_ceil(size.into());
        Rate::from_bps(bps.try_into().unwrap_or(u64::MAX))
    }

    /// The rate of datagrams of `size` bytes that fits in `link_rate`.
    pub fn datagram_rate(&self, link_rate: Rate, size: u32) -> Rate {
        link_rate.scale(size.into(), (size + self.framing).into())
    }
}

/// A valid demand, fitted to the link, for which there is bandwidth.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Load {
    /// The service and the traffic.
    pub flowspec: Flowspec,
    /// If this promises nothing, `flowspec` only gives the sizes of packets.
    pub treatment: Treatment,
    /// The most that it may send, counting datagrams.
    pub limit: Option<Rate>,
    /// Its bandwidth, with the framing of the smallest packets. Zero if nothing is reserved.
    pub link_rate: Rate,
    /// What the hops before may add to a burst.
    pub reshaping: Bytes,
    /// The condition on its bound.
    pub delay: Delay,
    /// Whether TCP may come under it: it has such a flow, or none and takes any tagged socket.
    pub may_be_tcp: bool,
    /// Likewise for any other protocol.
    pub may_be_datagrams: bool,
}

impl Load {
    /// What its own burst adds to its delay on a wire of rate R.
    pub fn fluid_delay(&self) -> Duration {
        let flowspec = self.flowspec;
        delay_bound(&flowspec.tspec(), flowspec.rate(), ErrorTerms::default())
    }

    /// The bounds to offer it, in order, on a link whose D term is `usual`.
    ///
    /// The first is what service at R gives, which takes no more than its share from later
    /// requests. A generous condition leaves them more, but a far higher bound would only deepen
    /// its buckets. The others grow until the condition, or any use, ends.
    pub fn bounds_to_try(&self, usual: Duration) -> impl Iterator<Item = Duration> + use<> {
        const LONGEST_LATENCY: Duration = Duration::from_secs(60);
        let fluid = self.fluid_delay();
        let longest = fluid.saturating_add(LONGEST_LATENCY.max(usual));
        let (first, last) = match self.delay {
            Delay::AtMost(condition) => (usual.saturating_mul(4), condition.min(longest)),
            Delay::Any | Delay::Advertised => (usual, longest),
        };
        iter::successors(Some(first), |latency| {
            Some(latency.saturating_add(*latency / 4))
        })
        .map(move |latency| fluid.saturating_add(latency))
        .take_while(move |bound| *bound < last)
        .chain([last])
    }
}

/// An engine's own record of how it serves a session. Admission carries it, and never reads it.
#[derive(Debug, Clone)]
pub struct Schedule(Arc<dyn Any + Send + Sync>);

impl Schedule {
    /// Wraps the record.
    pub fn new(record: impl Any + Send + Sync) -> Self {
        Self(Arc::new(record))
    }

    /// The record, if it is a `T`.
    pub fn get<T: Any>(&self) -> Option<&T> {
        self.0.downcast_ref()
    }
}

/// How an engine would serve a [`Load`].
#[derive(Debug, Clone)]
pub struct Plan {
    /// The size of its pool.
    pub buffers: u64,
    /// Zero for controlled load.
    pub delay_bound: Duration,
    /// The link bandwidth that it takes from others while its burst is hurried through.
    pub burst_rate: Rate,
    /// The rest, for the engine.
    pub schedule: Schedule,
}

/// Why an engine cannot serve a [`Load`].
#[derive(Debug, Clone, PartialEq, Eq)]
pub enum PlanError {
    /// Its delay bound, or an earlier one, would not hold.
    Delay,
    /// It is past a limit of the engine's.
    Refused(Refusal),
}

/// An engine on one link, with the sessions that are booked on it.
pub trait Model: Send {
    /// What there is to hand out.
    fn capacity(&self) -> &Capacity;

    /// The C and D terms that hold for each session with [`Delay::Advertised`].
    fn error_terms(&self) -> ErrorTerms;

    /// The name of the queue that holds sessions of `service`, if there can be any.
    fn queue_of(&self, service: Service) -> Result<String, Refusal>;

    /// The admission test: how to serve `load` so that its own bound and each booked one holds.
    fn plan(&self, load: &Load) -> Result<Plan, PlanError>;

    /// The same test for a plan that it has made before. An engine whose plans do not depend on
    /// what else is booked need not answer, since planning again gives the same.
    fn admits(&self, _grant: &Grant) -> bool {
        false
    }

    /// Counts a session that [`Model::plan`] has passed.
    fn book(&mut self, grant: &Grant);

    /// Undoes [`Model::book`].
    fn release(&mut self, grant: &Grant);
}
