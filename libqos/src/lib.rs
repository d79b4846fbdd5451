//! Bandwidth and a delay bound for a socket, or a clear refusal.
//!
//! ```no_run
//! use std::net::UdpSocket;
//! use libqos::{Flowspec, Rate};
//!
//! let socket = UdpSocket::bind("0.0.0.0:0")?;
//! socket.connect("192.0.2.9:5004")?;
//! let socket = libqos::reserve(socket, Flowspec::guaranteed(Rate::from_mbit(5)))?;
//! socket.send(b"waits, if it has to, for its turn")?;
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```
//!
//! [`reserve`] and [`Request`] cover this host's link, and need `qos-manager`. An
//! [`rsvp::Session`] covers the whole path, and needs `rsvpd` too.
//!
//! Calls to a daemon block for about a millisecond, and may be made from async code. A send never
//! waits for a daemon. One thread per process keeps the connections, and makes reservations
//! again when a daemon has restarted.

mod background;
mod budget;
mod error;
mod events;
mod reservation;
pub mod rsvp;
mod socket;

pub use error::{Error, ErrorKind};
pub use events::Events;
pub use intserv::{
    Bytes, Endpoint, EndpointPattern, Flow, FlowPattern, Flowspec, Handle, PortRange, Protocol,
    ProtocolPattern, Rate, Rspec, Service, Tspec, Who,
};
pub use qos_shape::Shaping;
pub use reservation::{Event, Grant, Health, Request, Reservation, reserve};
pub use socket::Socket;
