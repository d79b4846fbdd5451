//! The disciplines of the user engine in virtual time: sources send over a row of links, and
//! each link is the same [`qos_sched::Scheduler`] that the manager runs.

mod adversary;
mod built_in;
mod network;
mod record;
mod report;
mod scenario;
mod source;

pub use adversary::{Adversary, Pattern, Volley};
pub use built_in::{BUILT_IN, BuiltIn};
pub use network::run;
pub use record::{Interval, Outcome, Record};
pub use report::{Report, Table};
pub use scenario::{Fault, Period, Scenario};
