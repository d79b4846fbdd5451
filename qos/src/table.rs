//! Columns of text that fit the terminal. No cell is ever cut short, and in a pipe each row is one
//! line with all of its columns, for scripts.

use std::io::stdout;

use qos_daemon::terminal::{self, columns, wrap, wrap_hanging};

const GAP: &str = "  ";
/// What a cell holds where there is no figure.
pub const NONE: &str = "-";

/// The columns that a table may take. In a pipe there is no limit.
pub fn width() -> Option<usize> {
    terminal::width(&stdout())
}

/// Rows under a heading, each column as wide as its widest cell. With no rows it is nothing.
pub fn render<const N: usize>(
    heading: [&str; N],
    rows: impl IntoIterator<Item = [String; N]>,
) -> String {
    Table::new(heading, rows).render(width())
}

/// A table whose first column names the row. Columns that do not fit go to another table below,
/// which repeats the first.
pub struct Table {
    /// Each has its heading first.
    columns: Vec<Vec<String>>,
    /// A last column of words. A cell of it that does not fit goes below its row.
    description: Option<Vec<String>>,
}

fn widest(column: &[String]) -> usize {
    column.iter().map(|cell| columns(cell)).max().unwrap_or(0)
}

impl Table {
    pub fn new<const N: usize>(
        heading: [&str; N],
        rows: impl IntoIterator<Item = [String; N]>,
    ) -> Self {
        let mut columns: Vec<_> = heading.map(|title| vec![title.to_owned()]).into();
        for row in rows {
            for (column, cell) in columns.iter_mut().zip(row) {
                column.push(cell);
            }
        }
        Self::from_columns(columns)
    }

    /// Each column has its heading first, and all are equally long.
    pub fn from_columns(columns: Vec<Vec<String>>) -> Self {
        Self {
            columns,
            description: None,
        }
    }

    /// Takes the last column for a description, which may be of any length.
    pub fn described(mut self) -> Self {
        self.description = self.columns.pop();
        self
    }

    /// Leaves out each column with one of these titles that has [`NONE`] in every row.
    pub fn without_empty(mut self, titles: &[&str]) -> Self {
        self.columns.retain(|column| {
            !titles.contains(&column[0].as_str()) || column[1..].iter().any(|cell| cell != NONE)
        });
        self
    }

    pub fn render(&self, width: Option<usize>) -> String {
        let width = width.unwrap_or(usize::MAX);
        let Some((key, rest)) = self.columns.split_first().filter(|(key, _)| key.len() > 1) else {
            return String::new();
        };
        let mut parts = vec![vec![key.as_slice()]];
        let mut used = widest(key);
        for column in rest.iter().filter(|column| widest(column) > 0) {
            let needed = GAP.len() + widest(column);
            if used + needed > width && used > widest(key) {
                parts.push(vec![key.as_slice()]);
                used = widest(key);
            }
            used += needed;
            let last = parts.len() - 1;
            parts[last].push(column);
        }
        let mut texts = Vec::new();
        for (at, part) in parts.iter().enumerate() {
            let is_last = at + 1 == parts.len();
            let description = self.description.as_deref().filter(|_| is_last);
            texts.push(render_part(part, description, width));
        }
        texts.join("\n")
    }
}

fn render_part(part: &[&[String]], description: Option<&[String]>, width: usize) -> String {
    let widths: Vec<usize> = part.iter().map(|column| widest(column)).collect();
    let indent = widths[0] + GAP.len();
    let mut text = String::new();
    for row in 0..part[0].len() {
        let mut line = String::new();
        for (column, width) in part.iter().zip(&widths) {
            let cell = &column[row];
            let padding = width - columns(cell);
            line += &format!("{cell}{:padding$}{GAP}", "");
        }
        let words = description.map_or("", |column| &column[row]);
        let fits_beside = columns(&line) + columns(words) <= width;
        if fits_beside {
            line += words;
        }
        text += &wrap(line.trim_end(), width);
        text.push('\n');
        if !fits_beside && !words.is_empty() {
            text += &wrap_hanging(&format!("{:indent$}{words}", ""), width, 0);
            text.push('\n');
        }
    }
    text
}

#[cfg(test)]
mod tests {
    use super::*;

    fn table() -> Table {
        let rows = [
            ["1", "first", "-", "a call"],
            ["22", "x", "-", "a long, slow backup"],
        ];
        Table::new(
            ["ID", "KIND", "NOTHING", "FOR"],
            rows.map(|row| row.map(String::from)),
        )
    }

    #[test]
    fn columns_that_do_not_fit_follow_in_another_table() {
        assert_eq!(
            table().render(Some(24)),
            "ID  KIND   NOTHING\n1   first  -\n22  x      -\n\n\
             ID  FOR\n1   a call\n22  a long, slow backup\n"
        );
    }

    #[test]
    fn a_long_description_goes_below_its_row() {
        assert_eq!(
            table()
                .described()
                .without_empty(&["NOTHING"])
                .render(Some(20)),
            "ID  KIND   FOR\n1   first  a call\n22  x\n    a long, slow\n    backup\n"
        );
    }

    #[test]
    fn in_a_pipe_a_row_is_one_line() {
        assert_eq!(
            table().described().render(None),
            "ID  KIND   NOTHING  FOR\n1   first  -        a call\n\
             22  x      -        a long, slow backup\n"
        );
    }

    #[test]
    fn no_rows_make_no_table() {
        assert_eq!(Table::new(["A", "B"], []).render(None), "");
    }
}
