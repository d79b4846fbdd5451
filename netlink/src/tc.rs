//! Traffic control: qdiscs, HTB classes, u32 filters and their counters.

mod bpf;
mod encode;
mod filter;
mod htb;
mod node;
mod qdisc;
mod size;

pub use bpf::FilterSummary;
pub use filter::{FilterList, Key, U32};
pub use htb::HtbClass;
pub use netlink_packet_route::tc::TcHandle;
pub use node::{Node, Stats};
pub use qdisc::{Qdisc, Tbf};
pub use size::Sizing;

/// The handle that `tc` writes as `major:minor`, in hexadecimal.
pub const fn handle(major: u16, minor: u16) -> TcHandle {
    TcHandle { major, minor }
}
