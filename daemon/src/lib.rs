//! What `qos-manager` and `rsvpd` share: config files, logs, signals, the gRPC socket and who
//! may use it, and the metrics endpoint.

mod access;
mod caller;
mod changes;
pub mod config;
mod connected;
mod events;
mod grpc;
pub mod help;
mod instance;
pub mod kernel;
mod linger;
mod listener;
mod log;
pub mod metrics;
mod port_owners;
mod process;
mod ready;
pub mod terminal;
mod user;

pub use access::{Access, AccessConfig, check_name};
pub use caller::Caller;
pub use changes::Changes;
pub use connected::{ConnectedSocket, connected_sockets};
pub use events::{EventStream, Subscribers};
pub use grpc::{MAX_REQUEST, serve};
pub use instance::Instance;
pub use linger::without_lingering;
pub use listener::{Connection, Listener};
pub use log::LogArgs;
pub use port_owners::PortOwners;
pub use process::{Signal, Signals, notify_ready, require_capability, run};
pub use ready::readable;

pub use intserv::TAG_MAJOR;

/// The `SO_PRIORITY` that puts a socket's packets in the protected control class.
pub const CONTROL_PRIORITY: u32 = (TAG_MAJOR as u32) << 16 | 2;
