//! Tables whose figures are ranges.

use std::{fmt, iter::once};

#[derive(Debug, Clone)]
pub enum Cell {
    /// There is nothing to measure, as with a ratio to no loss at all.
    Empty,
    Text(String),
    /// The least and the most of all runs, and the decimals to show.
    Range {
        least: f64,
        most: f64,
        decimals: usize,
    },
}

impl Cell {
    pub fn figure(value: f64, decimals: usize) -> Self {
        if !value.is_finite() {
            return Self::Empty;
        }
        Self::Range {
            least: value,
            most: value,
            decimals,
        }
    }

    fn merge(&mut self, other: &Self) {
        match (&mut *self, other) {
            (Self::Empty, _) => *self = other.clone(),
            (
                Self::Range { least, most, .. },
                Self::Range {
                    least: low,
                    most: high,
                    ..
                },
            ) => {
                *least = least.min(*low);
                *most = most.max(*high);
            }
            _ => {}
        }
    }
}

impl fmt::Display for Cell {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Empty => f.write_str("-"),
            Self::Text(text) => f.write_str(text),
            &Self::Range {
                least,
                most,
                decimals,
            } => {
                let [least, most] = [least, most].map(|value| format!("{value:.decimals$}"));
                if least == most {
                    f.write_str(&least)
                } else {
                    write!(f, "{least}..{most}")
                }
            }
        }
    }
}

#[derive(Debug, Clone)]
pub struct Row {
    pub label: String,
    /// A hidden row keeps its place, since another run may have something for it.
    pub is_shown: bool,
    pub cells: Vec<Cell>,
}

/// Rows of figures under a heading.
#[derive(Debug, Clone)]
pub struct Table {
    title: String,
    headings: Vec<String>,
    rows: Vec<Row>,
}

impl Table {
    pub(super) fn new(
        title: String,
        headings: impl IntoIterator<Item = String>,
        rows: impl IntoIterator<Item = Row>,
    ) -> Self {
        Self {
            title,
            headings: headings.into_iter().collect(),
            rows: rows.into_iter().collect(),
        }
    }

    pub(super) fn merge(&mut self, other: &Self) {
        for (own, other) in self.rows.iter_mut().zip(&other.rows) {
            own.is_shown |= other.is_shown;
            for (own, other) in own.cells.iter_mut().zip(&other.cells) {
                own.merge(other);
            }
        }
    }

    fn shown(&self) -> impl Iterator<Item = &Row> {
        self.rows.iter().filter(|row| row.is_shown)
    }

    pub(super) fn is_empty(&self) -> bool {
        self.shown().next().is_none()
    }

    /// Its columns as text, each with its heading first. The first names the rows.
    pub fn columns(&self) -> Vec<Vec<String>> {
        let labels = self.shown().map(|row| row.label.clone());
        let first = once(self.title.clone()).chain(labels).collect();
        let column = |(at, heading): (usize, &String)| {
            let cells = self.shown().map(|row| row.cells[at].to_string());
            once(heading.clone()).chain(cells).collect()
        };
        let others = self.headings.iter().enumerate().map(column);
        once(first).chain(others).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn several_runs_give_the_least_and_the_most() {
        let run = |is_shown, values: [f64; 3]| {
            let cells = values.map(|value| Cell::figure(value, 1)).into();
            let row = Row {
                label: "a".into(),
                is_shown,
                cells,
            };
            Table::new("T".into(), ["X", "Y", "Z"].map(String::from), [row])
        };
        let mut all = run(false, [2.0, 5.01, f64::NAN]);
        assert!(all.is_empty());
        all.merge(&run(true, [3.0, 5.02, 7.0]));
        all.merge(&run(false, [1.0, 5.03, f64::INFINITY]));
        assert_eq!(
            all.columns(),
            [["T", "a"], ["X", "1.0..3.0"], ["Y", "5.0"], ["Z", "7.0"]]
        );
    }
}
