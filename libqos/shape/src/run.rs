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
    /// `None` covers every flow.
    pub filter: Option<FlowPattern>,
}

impl Ticket {
    /// The variable's name.
    pub const VARIABLE: &str = "QOS_RUN";

    /// The variable's value.
    pub fn text(&self) -> String {
        let name = String::from_utf8_lossy(&self.socket[1..]);
        let filter = self
            .filter
            .map(|flow| format!(" {} {} {}", flow.protocol, flow.from, flow.to));
        format!(
            "{name} {} {} {:?}{}",
            self.uid,
            self.secret,
            self.shaping,
            filter.unwrap_or_default()
        )
    }

    /// Reads the variable's value.
    pub fn parse(text: &str) -> Option<Self> {
        let words: Vec<_> = text.split(' ').collect();
        let (&[name, uid, secret, shaping], filter) = words.split_first_chunk()?;
        Some(Self {
            socket: [b"\0", name.as_bytes()].concat(),
            uid: uid.parse().ok()?,
            secret: secret.parse().ok()?,
            shaping: if shaping == "Session" {
                Shaping::Session
            } else {
                Shaping::Packet
            },
            filter: match *filter {
                [protocol, from, to] => Some(FlowPattern::new(
                    protocol.parse::<ProtocolPattern>().ok()?,
                    from.parse::<EndpointPattern>().ok()?,
                    to.parse::<EndpointPattern>().ok()?,
                )),
                _ => None,
            },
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
        !socket.stays_home(to) && self.filter.is_none_or(matches)
    }
}
