//! Whether a reservation's promise is being kept.

use qos_proto::v1;

/// How a reservation has fared over the last few seconds.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub enum Health {
    /// It carries traffic, and the promise holds.
    Kept,
    /// No packet has matched it.
    Idle,
    /// Its senders exceed the Tspec. The text has the likely cause and the mend.
    Overrun(String),
    /// Conformant traffic is late or lost, or passes it by. The text has the same.
    Broken(String),
}

impl Health {
    /// `None` if the manager has not said.
    pub(super) fn of(message: &v1::Reservation) -> Option<Self> {
        Self::from_message(message.health(), message.health_cause.clone())
    }

    pub(crate) fn from_message(state: v1::Health, cause: String) -> Option<Self> {
        match state {
            v1::Health::Unspecified => None,
            v1::Health::Kept => Some(Self::Kept),
            v1::Health::Idle => Some(Self::Idle),
            v1::Health::Overrun => Some(Self::Overrun(cause)),
            v1::Health::Broken => Some(Self::Broken(cause)),
        }
    }
}
