//! RSVP messages as bytes and as values: RFC 2205, with the objects of RFC 2210 (IntServ),
//! RFC 2747 and 3097 (integrity), RFC 2961 (refresh reduction), RFC 3181 (priority) and RFC 3209's
//! Hello. No I/O and no clock.

mod adspec;
mod decode;
mod encode;
mod error;
mod fields;
mod frame;
mod health;
mod integrity;
mod message;
mod policy;
mod private;
mod spec;

pub use adspec::{Adspec, GuaranteedTerms};
pub use error::{DecodeError, ErrorSpec, Fault, Rejection};
pub use frame::{Frame, Kind, Object};
pub use health::{Activity, Symptom, Trouble};
pub use integrity::{Algorithm, Integrity};
pub use message::{
    Ack, Body, Challenge, Descriptor, Hello, Hop, Message, MessageId, Sender, Session, Style,
};
pub use policy::{Priority, declines_proxy};
pub use private::{Conditions, Gap, Proxy, Report};
pub use spec::{as_sent, tspec_as_sent};

#[cfg(test)]
mod tests;
