//! End-to-end tests: the real programs on real sockets, in network namespaces.

mod harness;

mod demo;
mod enforce;
mod lab;
mod library;
mod messages;
mod programs;
mod rsvp;
mod run;
mod shim;
mod user_engine;
