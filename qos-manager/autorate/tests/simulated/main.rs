//! The controller on simulated links, packet by packet, in virtual time.

mod cases;
mod hostile;
mod modem;
mod tcp;
mod traces;
mod world;
