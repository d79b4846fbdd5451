//! Integrated Services as plain values: units, flows, traffic and reservation
//! specifications, the policer and the delay bound. No I/O and no clock.
//!
//! Rates and sizes in a [`Tspec`] count IP datagram bytes.

mod delay;
mod demand;
mod direction;
mod flow;
mod flowspec;
mod pattern;
mod policer;
mod time;
mod treatment;
mod tspec;
mod units;
mod who;

pub use delay::{
    ErrorTerms, Unreachable, delay_bound, mean_rate, pool_size, rspec_for_delay, stalled_backlog,
};
pub use demand::{Delay, Demand, Options};
pub use direction::Direction;
pub use flow::{Endpoint, Flow, FlowError, Handle, Protocol};
pub use flowspec::{Flowspec, Rspec, Service};
pub use pattern::{
    EndpointPattern, FlowPattern, PortRange, Precision, ProtocolPattern, Specificity,
};
pub use policer::Policer;
pub use time::Time;
pub use treatment::Treatment;
pub use tspec::{Spec, SpecError, Tspec};
pub use units::{Bytes, Rate, UnitError, duration};
pub use who::{Who, WhoError};

/// A packet whose priority has this high half is tagged: the low half names its class.
pub const TAG_MAJOR: u16 = 0xfe52;
