//! The manager's decisions: who gets what on which link, and who is told. No I/O and no clock.
//!
//! A driver feeds the [`Manager`] requests and changes, and carries out the [`Action`]s that it
//! polls. Each engine states its own [`Model`]; nothing here knows how packets are scheduled.

mod admission;
mod error;
mod flow_index;
pub mod health;
mod manager;
mod quota;
mod reservation;
mod room;
mod selector;
mod senders;
mod slots;

pub use admission::{
    BUFFER_HEADERS, Capacity, Grant, Ledger, Load, Model, Plan, PlanError, Schedule, Share, Shares,
};
pub use error::{Error, Refusal};
pub use flow_index::FlowIndex;
pub use manager::{Action, Event, EventKind, LinkChange, Manager, Placement, Reason, Update};
pub use quota::Quota;
pub use reservation::{Owner, Request, Reservation, Session, State, route_key};
pub use selector::{Selector, Sender};
pub use senders::{Found, Senders};
pub use slots::Slot;
