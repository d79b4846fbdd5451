//! The `rsvpd` daemon: sockets, routes, timers and the application interface around the state
//! machine of `rsvp-engine`.
//!
//! This library is the inside of a program, not an interface to build on. Programs use `libqos`
//! or the gRPC interface.

mod api;
mod config;
mod convert;
mod daemon;
mod host;
mod manager;
mod metrics;
mod multicast;
mod ports;
mod service;
mod socket;

pub use config::{Config, proxy::parse_prefix};
pub use daemon::{Args, main};
