//! Shaping in the send path, for `libqos` and for the shim: the page of state that a
//! reservation's senders share, and the socket over which the manager hands it out.
//!
//! What a send runs takes no lock and allocates nothing, so it is safe in a signal handler.

pub mod attach;
mod elsewhere;
mod gate;
mod hold;
mod mapping;
mod page;
pub mod run;
pub mod sys;

pub use elsewhere::Elsewhere;
pub use gate::{Gate, Observer};
pub use hold::Held;
pub use mapping::Mapping;
pub use page::{Page, Shaping, Sizes};
