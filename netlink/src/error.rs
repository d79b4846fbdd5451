//! What the kernel said when it refused.

use std::{fmt, io};

/// A failed request: the error number, and the kernel's own words if it gave any.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Error {
    /// The error number, such as `libc::EPERM`.
    pub errno: i32,
    /// The extended acknowledgement.
    pub detail: Option<String>,
}

/// The result of a request.
pub type Result<T> = std::result::Result<T, Error>;

impl Error {
    pub(crate) fn malformed(cause: impl fmt::Display) -> Self {
        Self {
            errno: libc::EBADMSG,
            detail: Some(cause.to_string()),
        }
    }
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        io::Error::from_raw_os_error(self.errno).fmt(f)?;
        match &self.detail {
            Some(detail) => write!(f, ": {detail}"),
            None => Ok(()),
        }
    }
}

impl std::error::Error for Error {}

impl From<io::Error> for Error {
    fn from(error: io::Error) -> Self {
        Self {
            errno: error.raw_os_error().unwrap_or(libc::EIO),
            detail: None,
        }
    }
}

impl From<Error> for io::Error {
    fn from(error: Error) -> Self {
        Self::new(Self::from_raw_os_error(error.errno).kind(), error)
    }
}
