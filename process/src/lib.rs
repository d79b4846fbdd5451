//! Processes, their sockets and their cgroups: what `qos run`, `libqos` and the manager need to
//! tell one program's packets from all others.

mod adoption;
mod error;
mod group;
mod hierarchy;
mod process;
mod systemd;

pub use adoption::Adoption;
pub use error::Error;
pub use group::{Group, Purpose, remove_abandoned};
pub use hierarchy::{Cgroup, Hierarchy};
pub use process::{Process, descendants, has_other_network, sockets};
