//! What the operator chooses.

use std::time::Duration;

use intserv::{Bytes, Rate};

use crate::Key;

/// The settings of a [`crate::Node`].
#[derive(Debug, Clone)]
pub struct Settings {
    /// R, the mean time between refreshes.
    pub refresh: Duration,
    /// K: state lives until this many refreshes in a row are overdue.
    pub missed_refreshes: u32,
    /// Kb: blockade state lives for this many refresh periods.
    pub blockade_refreshes: u32,
    /// Whether to use RFC 2961 with the neighbours that can.
    pub refresh_reduction: bool,
    /// The time between two Hellos to a neighbour. With `None` they are neither sent nor answered.
    pub hello: Option<Duration>,
    /// The keys of RFC 2747. An interface that has one takes no message without a signature.
    pub keys: Vec<Key>,
    /// What others may use of this node.
    pub limits: Limits,
}

impl Default for Settings {
    fn default() -> Self {
        Self {
            refresh: Duration::from_secs(30),
            missed_refreshes: 3,
            blockade_refreshes: 10,
            refresh_reduction: true,
            hello: Some(Duration::from_millis(400)),
            keys: Vec::new(),
            limits: Limits::default(),
        }
    }
}

/// What others may use of a node.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Limits {
    /// Path and reservation states, from all neighbours together.
    pub states: usize,
    /// The same, from one neighbour.
    pub neighbor_states: usize,
    /// The bandwidth that one neighbour's requests may ask for, as [`crate::Usage`] counts it.
    pub neighbor_bandwidth: Rate,
    /// The pools that one neighbour's requests may hold.
    pub neighbor_memory: Bytes,
    /// Messages a second from one neighbour. Those past it only refresh what is there.
    pub neighbor_messages: u32,
    /// A higher priority from a neighbour counts as this one.
    pub neighbor_priority: u8,
}

impl Default for Limits {
    fn default() -> Self {
        Self {
            states: 250_000,
            neighbor_states: 20_000,
            neighbor_bandwidth: Rate::MAX,
            neighbor_memory: Bytes::new(u64::MAX),
            neighbor_messages: 2_000,
            neighbor_priority: 0,
        }
    }
}

impl Limits {
    /// Neighbours that are remembered.
    pub const NEIGHBORS: usize = 4096;
    /// Senders in one session, or in one request.
    pub const SENDERS: usize = 256;
    /// Reservation states in one session.
    pub const RESERVATIONS: usize = 1024;
    /// Bytes of POLICY_DATA and unknown objects that one state keeps.
    pub const OPAQUE: usize = 1024;
    /// A neighbour's longer refresh period counts as this one.
    pub const REFRESH: Duration = Duration::from_secs(3600);
}
