//! The C interface of libqos. `qos.h` is generated from these files.
//!
//! Each pointer must be null or valid for what its type says, and each object is freed once.
//! That is the safety contract of every function here.

#![allow(
    non_camel_case_types,
    clippy::missing_safety_doc,
    clippy::undocumented_unsafe_blocks,
    reason = "see above"
)]

mod local;
mod request;
mod rsvp;
mod socket;
mod values;
