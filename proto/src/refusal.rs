//! A refusal by admission control, and how it travels in a gRPC status.

use prost::Message;
use tonic::{Code, Status, metadata::MetadataValue};

use crate::v1::{self, refusal::Cause};

const KEY: &str = "qos-refusal-bin";

/// Admission control said no.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[error("{message}")]
pub struct Refusal {
    /// What ran out; it also sets the unit of `asked` and `free`.
    pub cause: Cause,
    /// What was asked for.
    pub asked: u64,
    /// What is free.
    pub free: u64,
    /// The same in words.
    pub message: String,
}

impl Refusal {
    /// A refusal with no amounts.
    pub fn new(cause: Cause, message: impl Into<String>) -> Self {
        Self {
            cause,
            asked: 0,
            free: 0,
            message: message.into(),
        }
    }

    /// The refusal that `status` carries, if it is one.
    pub fn from_status(status: &Status) -> Option<Self> {
        let bytes = status.metadata().get_bin(KEY)?.to_bytes().ok()?;
        let details = v1::Refusal::decode(bytes).ok()?;
        Some(Self {
            cause: details.cause(),
            asked: details.asked,
            free: details.free,
            message: status.message().to_owned(),
        })
    }
}

impl From<Refusal> for Status {
    fn from(refusal: Refusal) -> Self {
        let details = v1::Refusal {
            cause: refusal.cause.into(),
            asked: refusal.asked,
            free: refusal.free,
        };
        let mut status = Self::new(Code::ResourceExhausted, refusal.message);
        let value = MetadataValue::from_bytes(&details.encode_to_vec());
        status.metadata_mut().insert_bin(KEY, value);
        status
    }
}
