//! The `qos-manager` daemon: it admits reservations and schedules links.
//!
//! This library is the inside of a program, not an interface to build on. Programs use `libqos`
//! or the gRPC control socket.

mod args;
mod attach;
mod bpf;
pub mod classifier;
mod config;
mod daemon;
mod driver;
mod engine;
mod message;
mod metrics;
mod ownership;
mod prober;
mod senders;
mod service;
mod sockets;
mod speed;
mod wireless;

pub use args::Args;
pub use config::Config;
pub use daemon::main;

/// The name of the user engine's tc filter.
pub const FILTER_NAME: &str = "qos-manager";
