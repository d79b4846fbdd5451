//! The errors of RFC 2205, appendix B, and why a message does not decode.

use std::{fmt, net::IpAddr};

use crate::{Body, Hop, Kind, Object, encode, frame::class};

/// The code of an Unrecoverable Receiver Proxy Error.
const PROXY_ERROR: u8 = 36;

/// An error code and its value.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub struct Fault {
    /// The code.
    pub code: u8,
    /// The value.
    pub value: u16,
}

#[allow(missing_docs, reason = "`Display` has each in words")]
impl Fault {
    pub const ADMISSION: Self = Self::new(1, 0);
    pub const DELAY: Self = Self::new(1, 1);
    pub const BANDWIDTH: Self = Self::new(1, 2);
    pub const POLICY: Self = Self::new(2, 0);
    pub const POLICY_PREEMPT: Self = Self::new(2, 5);
    pub const PARTIAL_PREEMPT: Self = Self::new(2, 102);
    pub const NO_PATH: Self = Self::new(3, 0);
    pub const NO_SENDER: Self = Self::new(4, 0);
    pub const STYLE_CONFLICT: Self = Self::new(5, 0);
    pub const UNKNOWN_STYLE: Self = Self::new(6, 0);
    pub const DESTINATION_PORTS: Self = Self::new(7, 0);
    pub const SENDER_PORTS: Self = Self::new(8, 0);
    pub const PREEMPTED: Self = Self::new(12, 0);
    pub const SERVICE_CONFLICT: Self = Self::new(21, 1);
    pub const UNSUPPORTED: Self = Self::new(21, 2);
    pub const BAD_FLOWSPEC: Self = Self::new(21, 3);
    pub const BAD_TSPEC: Self = Self::new(21, 4);
    pub const BAD_ADSPEC: Self = Self::new(21, 5);
    pub const TRAFFIC_CONTROL: Self = Self::new(22, 0);

    pub const fn new(code: u8, value: u16) -> Self {
        Self { code, value }
    }

    pub(crate) fn unknown_class(class: u8, ctype: u8) -> Self {
        Self::new(13, u16::from_be_bytes([class, ctype]))
    }

    pub(crate) fn unknown_ctype(class: u8, ctype: u8) -> Self {
        Self::new(14, u16::from_be_bytes([class, ctype]))
    }

    /// What a receiver proxy makes of it for the sender (RFC 5946, section 3.1.2).
    pub fn through_proxy(self) -> Self {
        match self.code {
            1 | 2 => self,
            code => Self::new(PROXY_ERROR, u16::from_be_bytes([1, code])),
        }
    }

    /// Whether admission, policy or traffic control said no.
    pub fn is_refusal(self) -> bool {
        let code = match (self.code, self.value.to_be_bytes()) {
            (PROXY_ERROR, [1, original]) => original,
            (code, _) => code,
        };
        matches!(code, 1 | 2 | 12 | 21) && self != Self::PARTIAL_PREEMPT
    }

    /// Whether it may come from a node that lacks refresh reduction. Some do not name the class.
    pub fn is_about_message_ids(self) -> bool {
        let [class, _] = self.value.to_be_bytes();
        self.code == 13 && matches!(class, class::NULL | class::MESSAGE_ID)
    }
}

impl fmt::Display for Fault {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let [class, ctype] = self.value.to_be_bytes();
        f.write_str(match (self.code, self.value) {
            (1, 1) => "the delay bound cannot be met",
            (1, 2) => "the bandwidth is not available",
            (1, 3) => "the largest packet is above the link's MTU",
            (1, _) => "admission control refused",
            (2, 5) => "the reservation was preempted",
            (2, 102) => "the reservation was reduced",
            (2, _) => "policy refused",
            (3, _) => "there is no path state for the session",
            (4, _) => "there is no path state for the sender",
            (5, _) => "the session has reservations of another style",
            (6, _) => "the style is unknown",
            (7, _) => "sessions with and without a destination port conflict",
            (8, _) => "senders with and without a source port conflict",
            (12, _) => "the reservation was preempted",
            (13, _) => return write!(f, "object class {class} is unknown"),
            (14, _) => return write!(f, "C-Type {ctype} of object class {class} is unknown"),
            (21, 1) => "the session has reservations of another service",
            (21, 2) => "the service is not supported",
            (21, 3) => "the flowspec is not valid",
            (21, 4) => "the Tspec is not valid",
            (21, 5) => "the ADSPEC is not valid",
            (21 | 22, _) => "traffic control failed",
            (23, _) => "the RSVP process failed",
            (PROXY_ERROR, _) => "the receiver proxy could not reserve",
            (code, value) => return write!(f, "error {code}, value {value}"),
        })
    }
}

/// An ERROR_SPEC, with the text of a USER_ERROR_SPEC.
#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub struct ErrorSpec {
    /// The node that found the error.
    pub node: IpAddr,
    /// What it found.
    pub fault: Fault,
    /// An earlier reservation still stands there.
    pub in_place: bool,
    /// That node's own words, or nothing. Up to 255 printable ASCII characters travel.
    pub detail: String,
}

impl ErrorSpec {
    /// An error with no detail.
    pub fn new(node: IpAddr, fault: Fault) -> Self {
        Self {
            node,
            fault,
            in_place: false,
            detail: String::new(),
        }
    }
}

impl fmt::Display for ErrorSpec {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.detail.as_str() {
            "" => write!(f, "at {}, {}", self.node, self.fault),
            detail => write!(f, "at {}, {detail}", self.node),
        }
    }
}

/// A well-formed message that asks for something unknown.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Rejection {
    /// What was not understood.
    pub fault: Fault,
    pub(crate) kind: Kind,
    pub(crate) objects: Vec<Object>,
}

impl Rejection {
    /// The PathErr or ResvErr that the node at `hop` answers with. Other messages get none.
    pub fn answer(&self, hop: Hop) -> Option<Body> {
        let copy = |class| {
            self.objects
                .iter()
                .find(|object| object.class == class)
                .cloned()
        };
        let mut objects = vec![copy(class::SESSION)?];
        let (kind, rest) = match self.kind {
            Kind::Path => (
                Kind::PathErr,
                &[class::SENDER_TEMPLATE, class::SENDER_TSPEC][..],
            ),
            Kind::Resv => {
                objects.push(encode::hop(hop));
                (
                    Kind::ResvErr,
                    &[
                        class::SCOPE,
                        class::STYLE,
                        class::FLOWSPEC,
                        class::FILTER_SPEC,
                    ][..],
                )
            }
            _ => return None,
        };
        objects.extend(encode::error(&ErrorSpec::new(hop.address, self.fault)));
        objects.extend(rest.iter().filter_map(|&class| copy(class)));
        Some(Body::Rejection(kind, objects))
    }
}

/// Why some bytes are not a message that can be acted on.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
pub enum DecodeError {
    /// It breaks the format.
    #[error("malformed message: {0}")]
    Malformed(&'static str),
    /// An object of this class has the wrong length or content.
    #[error("malformed message: an object of class {0} is not valid")]
    BadObject(u8),
    /// It needs an object of this class.
    #[error("malformed message: it lacks an object of class {0}")]
    Missing(u8),
    /// Its type is unknown.
    #[error("message type {0} is unknown")]
    UnknownType(u8),
    /// Its sender should be told.
    #[error("rejected a {:?}: {}", .0.kind, .0.fault)]
    Rejected(Rejection),
}
