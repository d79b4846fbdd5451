//! The disciplines of the user engine in virtual time: sources send over a row of links, and
//! each link is the same [`qos_sched::Scheduler`] that the manager runs.

mod adversary;
mod network;
mod record;
mod scenario;
mod source;

pub use adversary::{Adversary, Pattern, Volley};
pub use network::run;
pub use record::{Interval, Outcome, Record};
pub use scenario::{BUILT_IN, Scenario};
