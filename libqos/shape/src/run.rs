//! What `qos run` tells the shim, in an environment variable.

use std::net::SocketAddr;

use intserv::{EndpointPattern, FlowPattern, ProtocolPattern};

use crate::{Shaping, sys::Description};

/// How to reach `qos run`, and what to shape.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Ticket {
    /// The abstract name of its socket, with the leading zero byte.
    pub socket: Vec<u8>,
    /// Its user.
    pub uid: u32,
    /// What proves to it that a caller is its program.
    pub secret: u64,
    /// Where traffic waits.
    pub shaping: Shaping,
    /// The flows that are covered. With none, all are.
    pub filters: Vec<FlowPattern>,
}

impl Ticket {
    /// The variable's name.
    pub const VARIABLE: &str = "QOS_RUN";

    /// The variable's value.
    pub fn text(&self) -> String {
        let name = String::from_utf8_lossy(&self.socket[1..]);
        let words = |flow: &FlowPattern| format!(" {} {} {}", flow.protocol, flow.from, flow.to);
        let filters: String = self.filters.iter().map(words).collect();
        format!(
            "{name} {} {} {:?}{filters}",
            self.uid, self.secret, self.shaping,
        )
    }

    /// Reads the variable's value.
    pub fn parse(text: &str) -> Option<Self> {
        let words: Vec<_> = text.split(' ').collect();
        let (&[name, uid, secret, shaping], filters) = words.split_first_chunk()?;
        let filter = |[protocol, from, to]: &[&str; 3]| {
            Some(FlowPattern::new(
                protocol.parse::<ProtocolPattern>().ok()?,
                from.parse::<EndpointPattern>().ok()?,
                to.parse::<EndpointPattern>().ok()?,
            ))
        };
        Some(Self {
            socket: [b"\0", name.as_bytes()].concat(),
            uid: uid.parse().ok()?,
            secret: secret.parse().ok()?,
            shaping: if shaping == "Session" {
                Shaping::Session
            } else {
                Shaping::Packet
            },
            filters: filters
                .as_chunks()
                .0
                .iter()
                .map(filter)
                .collect::<Option<_>>()?,
        })
    }

    /// Whether what `socket` sends to `to` is under the reservation.
    pub fn covers(&self, socket: &Description, to: SocketAddr) -> bool {
        let matches = |mut filter: FlowPattern| {
            // A socket that is bound to no address may use any.
            if socket.local.ip().is_unspecified() {
                filter.from = filter.from.with_any_address();
            }
            filter.matches(socket.protocol, socket.local, to)
        };
        let is_named = self.filters.is_empty() || self.filters.iter().copied().any(matches);
        is_named && !socket.stays_home(to)
    }
}
