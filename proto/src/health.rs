//! The states of health, as people and JSON see them.

use crate::v1::Health;

impl Health {
    /// The four states.
    pub const ALL: [Self; 4] = [Self::Kept, Self::Idle, Self::Overrun, Self::Broken];

    /// Its name in output.
    pub fn word(self) -> &'static str {
        match self {
            Self::Unspecified => "-",
            Self::Kept => "kept",
            Self::Idle => "idle",
            Self::Overrun => "overrun",
            Self::Broken => "broken",
        }
    }
}
