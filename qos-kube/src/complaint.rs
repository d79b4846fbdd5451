//! Logging a fault that lasts, without a line for each new try.

use std::{
    fmt::Display,
    time::{Duration, Instant},
};

const REPEAT_AFTER: Duration = Duration::from_secs(300);

#[derive(Default)]
pub struct Complaint {
    text: String,
    logged_at: Option<Instant>,
}

impl Complaint {
    pub fn raise(&mut self, fault: impl Display) {
        let text = fault.to_string();
        let is_recent = self.logged_at.is_some_and(|at| at.elapsed() < REPEAT_AFTER);
        if text != self.text || !is_recent {
            tracing::warn!("{text}");
            self.text = text;
            self.logged_at = Some(Instant::now());
        }
    }

    pub fn clear(&mut self) {
        self.logged_at = None;
    }
}
