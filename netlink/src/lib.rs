//! Blocking netlink: links, addresses, routes, traffic control and nftables.
//!
//! The kernel answers inside the system call, so no request waits on anything but its locks.
//! A [`Netlink`] stays in the network namespace of the thread that opened it.

mod address;
mod error;
mod link;
mod namespace;
pub mod nft;
mod route;
mod socket;
pub mod tc;
mod watch;

pub use address::Address;
pub use error::{Error, Result};
pub use link::Link;
pub use netlink_packet_route as packet;
pub use route::{Route, RouteQuery, Selector, Transport};
pub use socket::Netlink;
pub use watch::{Changed, Watcher};
