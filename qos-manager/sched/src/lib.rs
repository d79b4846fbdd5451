//! Queueing disciplines and buffer pools. No I/O and no clock: the user engine, the simulator
//! and the tests drive the same [`Scheduler`].

mod aqm;
mod cache;
mod calendar;
mod cbq;
pub mod classify;
mod cobalt;
mod codel;
mod control;
mod csfq;
mod discipline;
mod fair;
mod fifo;
mod jobs;
mod packet;
pub mod policy;
mod pool;
mod priq;
mod queue;
mod regulator;
mod scheduler;
mod tally;
mod three_queue;

pub use control::Control;
pub use discipline::{Deadlines, Discipline, Link};
pub use fifo::Fifo;
pub use packet::{Header, Packet, SessionId};
pub use policy::Policy;
pub use pool::Pool;
pub use regulator::{BACKGROUND_PART, Regulation};
pub use scheduler::{Pools, Scheduler};
pub use tally::Tally;
pub use three_queue::ThreeQueue;
