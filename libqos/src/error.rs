//! Why a call failed.

use std::{fmt, io, time::Duration};

use intserv::Rate;
use qos_proto::{ConnectError, Refusal, v1::refusal::Cause};
use tonic::{Code, Status};

/// The kinds of failure.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum ErrorKind {
    /// Admission control said no.
    Refused,
    /// The request makes no sense.
    Invalid,
    /// This user may not do that.
    Denied,
    /// A daemon is not running, or does not answer.
    Unavailable,
    /// Anything else.
    Other,
}

/// A failure. Its text names the cause and, where there is one, the mend.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Error {
    kind: ErrorKind,
    message: String,
    free: Option<Rate>,
    is_about_senders: bool,
    lowest_delay: Option<Duration>,
}

impl Error {
    pub(crate) fn new(kind: ErrorKind, message: impl Into<String>) -> Self {
        Self {
            kind,
            message: message.into(),
            free: None,
            is_about_senders: false,
            lowest_delay: None,
        }
    }

    /// Its kind.
    pub fn kind(&self) -> ErrorKind {
        self.kind
    }

    /// If this host's link had too little bandwidth: the rate that could be had.
    pub fn free(&self) -> Option<Rate> {
        self.free
    }

    /// If the delay that was asked for is too low: the lowest that could be had.
    pub fn lowest_delay(&self) -> Option<Duration> {
        self.lowest_delay
    }

    /// Whether the senders that were named are not there, or cannot be told from others.
    pub fn is_about_senders(&self) -> bool {
        self.is_about_senders
    }

    pub(crate) fn senders_unknown() -> Self {
        let why = "this qos-manager is too old to tell senders apart: restart or upgrade it";
        Self {
            is_about_senders: true,
            ..Self::new(ErrorKind::Refused, why)
        }
    }

    pub(crate) fn from_status(status: Status) -> Self {
        let refusal = Refusal::from_status(&status);
        let kind = match status.code() {
            _ if refusal.is_some() => ErrorKind::Refused,
            Code::InvalidArgument => ErrorKind::Invalid,
            Code::PermissionDenied => ErrorKind::Denied,
            Code::Unavailable | Code::Unknown | Code::Cancelled => ErrorKind::Unavailable,
            _ => ErrorKind::Other,
        };
        let free_of = |cause| Some(refusal.as_ref().filter(|one| one.cause == cause)?.free);
        let lowest_delay = free_of(Cause::Delay).filter(|&micros| micros > 0);
        Self {
            is_about_senders: free_of(Cause::Senders).is_some(),
            free: free_of(Cause::Bandwidth).map(Rate::from_bps),
            lowest_delay: lowest_delay.map(Duration::from_micros),
            ..Self::new(kind, status.message())
        }
    }

    pub(crate) fn from_connect(error: ConnectError) -> Self {
        Self::new(ErrorKind::Unavailable, error.to_string())
    }
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.message)
    }
}

impl std::error::Error for Error {}

impl From<io::Error> for Error {
    fn from(error: io::Error) -> Self {
        Self::new(ErrorKind::Other, error.to_string())
    }
}
