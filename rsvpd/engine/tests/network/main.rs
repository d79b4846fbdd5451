//! The real state machine on a network in virtual time.

mod examples;
mod net;
mod quotas;
mod random;
mod rules;
