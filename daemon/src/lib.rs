//! What `qos-manager` and `rsvpd` share: config files, logs, signals, the gRPC socket and who
//! may use it, and the metrics endpoint.

mod access;
pub mod config;
mod connection;
mod grpc;
mod instance;
mod log;
pub mod metrics;
mod ports;
mod process;

pub use access::{Access, AccessConfig, check_name};
pub use connection::{Caller, Connection, Gate};
pub use grpc::{MAX_REQUEST, serve};
pub use instance::Instance;
pub use log::LogArgs;
pub use ports::PortOwners;
pub use process::{Signal, Signals, notify_ready, require_capability, run};
