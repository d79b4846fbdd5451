//! What the user has chosen to see: the order of the reservations, and the place in each pane.

use std::{cmp::Reverse, ops::Range};

use qos_proto::v1::{self, Health};
use ratatui::crossterm::event::KeyCode;

use super::meter::{Key, Meter};
use crate::status::words::covered;

/// A column to sort by. Each starts with the rows that are most worth a look.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub enum Order {
    #[default]
    Rate,
    Delay,
    Drops,
    Health,
    Handle,
    Name,
}

impl Order {
    /// The next column to the right.
    fn next(self) -> Self {
        match self {
            Self::Rate => Self::Delay,
            Self::Delay => Self::Drops,
            Self::Drops => Self::Health,
            Self::Health => Self::Handle,
            Self::Handle => Self::Name,
            Self::Name => Self::Rate,
        }
    }

    pub fn word(self) -> &'static str {
        match self {
            Self::Rate => "rate",
            Self::Delay => "delay",
            Self::Drops => "drops",
            Self::Health => "health",
            Self::Handle => "handle",
            Self::Name => "name",
        }
    }
}

/// The chosen row of a pane, and the part of the pane that shows.
#[derive(Debug, Default)]
pub struct Cursor {
    pub row: usize,
    /// What that row showed. The cursor stays with it when the rows change places. It is `None`
    /// until the user moves, so that the top of the list stays in view.
    followed: Option<Key>,
    /// The user has moved since the last drawing.
    has_moved: bool,
    first_shown: usize,
    height: usize,
}

impl Cursor {
    fn handle_key(&mut self, key: KeyCode) {
        self.row = match key {
            KeyCode::Up | KeyCode::Char('k') => self.row.saturating_sub(1),
            KeyCode::Down | KeyCode::Char('j') => self.row.saturating_add(1),
            KeyCode::PageUp => self.row.saturating_sub(self.height),
            KeyCode::PageDown | KeyCode::Char(' ') => self.row.saturating_add(self.height),
            KeyCode::Home | KeyCode::Char('g') => return *self = Self::default(),
            KeyCode::End | KeyCode::Char('G') => usize::MAX,
            _ => return,
        };
        self.has_moved = true;
    }

    /// Finds its place among `rows`, and returns those to show in `height` lines.
    pub fn place(&mut self, rows: &[Key], height: usize) -> Range<usize> {
        let found = rows
            .iter()
            .position(|key| Some(key) == self.followed.as_ref());
        let wanted = found.filter(|_| !self.has_moved).unwrap_or(self.row);
        self.row = wanted.min(rows.len().saturating_sub(1));
        if self.has_moved || self.followed.is_some() {
            self.followed = rows.get(self.row).cloned();
        }
        self.has_moved = false;
        self.height = height;
        self.first_shown = (self.first_shown)
            .max((self.row + 1).saturating_sub(height))
            .min(self.row)
            .min(rows.len().saturating_sub(height));
        self.first_shown..rows.len().min(self.first_shown + height)
    }
}

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub enum Pane {
    Links,
    #[default]
    Reservations,
}

#[derive(Debug, Default)]
pub struct View {
    pub order: Order,
    pub is_reversed: bool,
    pub focus: Pane,
    pub links: Cursor,
    pub reservations: Cursor,
}

/// What the column FOR says of a reservation.
pub fn label(one: &v1::Reservation) -> String {
    match one.name.as_str() {
        "" => covered(one),
        name => name.into(),
    }
}

fn urgency(health: Health) -> u64 {
    match health {
        Health::Broken => 3,
        Health::Overrun => 2,
        Health::Kept => 1,
        Health::Idle | Health::Unspecified => 0,
    }
}

impl View {
    pub fn handle_key(&mut self, key: KeyCode) {
        match (key, self.focus) {
            (KeyCode::Char('s'), _) => {
                self.order = self.order.next();
                self.is_reversed = false;
                self.reservations = Cursor::default();
            }
            (KeyCode::Char('r'), _) => {
                self.is_reversed = !self.is_reversed;
                self.reservations = Cursor::default();
            }
            (KeyCode::Tab | KeyCode::BackTab, Pane::Links) => self.focus = Pane::Reservations,
            (KeyCode::Tab | KeyCode::BackTab, Pane::Reservations) => self.focus = Pane::Links,
            (_, Pane::Links) => self.links.handle_key(key),
            (_, Pane::Reservations) => self.reservations.handle_key(key),
        }
    }

    /// Equal rows stay in the order of their handles, in which the manager lists them.
    pub fn sorted<'a>(&self, meter: &'a Meter) -> Vec<&'a v1::Reservation> {
        let series = |one: &v1::Reservation| meter.series(&Key::Reservation(one.handle));
        let delay = |one: &v1::Reservation| series(one).delay().map(|delay| delay.micros);
        let mut all: Vec<_> = meter.status.reservations.iter().collect();
        match self.order {
            Order::Rate => all.sort_by_cached_key(|one| Reverse(series(one).bps())),
            Order::Delay => all.sort_by_cached_key(|one| Reverse(delay(one))),
            Order::Drops => all.sort_by_cached_key(|one| Reverse(series(one).drops_per_second)),
            Order::Health => all.sort_by_key(|one| Reverse(urgency(one.health()))),
            Order::Handle => all.sort_by_key(|one| one.handle),
            Order::Name => all.sort_by_cached_key(|one| label(one).to_lowercase()),
        }
        if self.is_reversed {
            all.reverse();
        }
        all
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_cursor_scrolls_and_stays_with_its_row() {
        let mut rows: Vec<_> = (0..10).map(Key::Reservation).collect();
        let mut cursor = Cursor::default();
        assert_eq!(cursor.place(&rows, 4), 0..4);
        cursor.handle_key(KeyCode::PageDown);
        assert_eq!(cursor.place(&rows, 4), 1..5);
        cursor.handle_key(KeyCode::End);
        assert_eq!(cursor.place(&rows, 4), 6..10);

        rows.reverse();
        assert_eq!(cursor.place(&rows, 4), 0..4);
        assert_eq!(rows[cursor.row], Key::Reservation(9));
        assert_eq!(cursor.place(&[], 4), 0..0);
        assert_eq!(cursor.place(&rows, 0), 0..0);
    }
}
