//! End-to-end tests: the real programs on real sockets, in network namespaces.

mod harness;

mod changes;
mod classifier;
mod control_traffic;
mod coverage;
mod delay;
mod demo;
mod disciplines;
mod enforce;
mod faults;
mod files;
mod guards;
mod health;
mod intake;
mod lab;
mod leftovers;
mod library;
mod messages;
mod observe;
mod old_kernel;
mod own_packets;
mod perf;
mod programs;
mod released;
mod rsvp;
mod run;
mod setup;
mod shim;
mod slips;
mod tcp_queue;
mod terminal;
mod top;
mod user_engine;
mod users;
mod who;
