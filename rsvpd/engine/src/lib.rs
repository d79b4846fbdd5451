//! The RSVP state machine of one node: sender, router and receiver. No I/O and no clock.
//!
//! A session's state has two halves. What was heard (path state, reservation state, the
//! requests of local clients) is changed by messages and calls. What follows from it (traffic
//! control, the Path and Resv messages to keep sending) is worked out afresh after each change
//! and at each timer, and compared with what was done before. So there is one place for each
//! rule of RFC 2209, whichever event brings it into play.

mod accept;
mod admit;
mod advertise;
mod charge;
mod client;
mod coverage;
mod downstream;
mod errors;
mod health;
mod hello;
mod host;
mod integrity;
mod neighbor;
mod node;
mod path;
mod priority;
mod proxy;
mod quota;
mod receive;
mod receiver;
mod refresh;
mod restore;
mod resv;
mod settings;
mod state;
mod status;
mod table;
mod transit;
mod transmit;
mod upstream;
mod usage;

pub use client::{Accept, ClientError, ClientId, Event, Interest, Offer, Wish};
pub use coverage::Coverage;
pub use health::Health;
pub use host::{
    Arrival, Datagram, Denial, ETHERNET_FRAMING, Host, Installed, Interface, Request, Route,
    Shortfall, TrafficControl,
};
pub use integrity::Key;
pub use node::{Counters, Node};
pub use proxy::ProxyScope;
pub use quota::OverQuota;
pub use settings::{Limits, Settings};
pub use status::{NeighborView, PathView, ResvView, SessionView};
pub use transit::Disposition;
pub use usage::Usage;
