//! The shim that `qos run` preloads: it makes a program's sends wait for its reservation.
//!
//! It keeps no descriptor, starts no thread, takes no lock, and after it has loaded allocates
//! nothing. Whatever gets past it is shaped by the engine, so where it is unsure it steps aside.
//!
//! Each exported function has the contract of the C function that it stands in for, and passes
//! its arguments on to that function. That is the safety argument for the calls in this crate.

#![allow(
    clippy::missing_safety_doc,
    clippy::undocumented_unsafe_blocks,
    reason = "see above"
)]

mod descriptors;
mod epoll;
mod poll;
mod real;
mod run;
mod send;
mod table;
