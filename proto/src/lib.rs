//! The gRPC interfaces of `qos-manager` and `rsvpd`: generated code, conversions to and from
//! [`intserv`] types, and the way to connect.

mod connect;
mod convert;
mod health;
mod manager;
mod refusal;
mod rsvp;
mod senders;

pub use connect::{ConnectError, Daemon, runtime_dir};
pub use convert::micros;
pub use manager::{ManagerClient, full_status};
pub use refusal::Refusal;
pub use rsvp::{RsvpClient, full_rsvp_status};

/// Generated from the files in `qos/v1`.
#[allow(missing_docs, clippy::large_enum_variant)]
pub mod v1 {
    tonic::include_proto!("qos.v1");
}

/// The encoded `FileDescriptorSet` of [`v1`], for gRPC reflection.
pub const DESCRIPTORS: &[u8] = include_bytes!(concat!(env!("OUT_DIR"), "/descriptors.bin"));
