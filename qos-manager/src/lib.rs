//! The `qos-manager` daemon: it admits reservations and schedules links.
//!
//! This library is the inside of a program, not an interface to build on. Programs use `libqos`
//! or the gRPC control socket.

mod admission;
mod args;
mod attach;
mod bpf;
pub mod classifier;
mod config;
mod daemon;
mod engine;
mod interface;
mod manager;
mod metrics;
mod service;

pub use args::Args;
pub use config::Config;
pub use daemon::main;
