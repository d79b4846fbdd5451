//! A terminal's screen as a picture.

use vt100::{Cell, Color, Screen};

/// One cell, in pixels.
const WIDTH: usize = 9;
const HEIGHT: usize = 18;
const BASELINE: usize = 14;
const MARGIN: usize = 10;
const BACKGROUND: &str = "#1c1c1c";
const FOREGROUND: &str = "#d8d8d8";
/// The first eight colours of a terminal.
const PALETTE: [&str; 8] = [
    "#000000", "#f0605a", "#5fd068", "#e8c547", "#6aa5f5", "#d67ad6", "#56c8d8", "#d8d8d8",
];
/// They are drawn, since fonts disagree on their widths.
const BARS: &str = "▁▂▃▄▅▆▇█";

fn colour(cell: &Cell) -> &'static str {
    match cell.fgcolor() {
        _ if cell.inverse() => BACKGROUND,
        Color::Idx(index) => PALETTE[usize::from(index) % PALETTE.len()],
        _ => FOREGROUND,
    }
}

/// Each letter has its own place, so that the columns line up in any font.
fn word(cells: &[(usize, &Cell)], y: usize) -> String {
    let first = cells[0].1;
    let places: Vec<_> = cells.iter().map(|(x, _)| x.to_string()).collect();
    let text: String = cells.iter().map(|(_, cell)| cell.contents()).collect();
    format!(
        "<text x='{}' y='{}' fill='{}'{}>{}</text>\n",
        places.join(" "),
        y + BASELINE,
        colour(first),
        if first.bold() {
            " font-weight='bold'"
        } else {
            ""
        },
        text.replace('&', "&amp;").replace('<', "&lt;"),
    )
}

pub fn to_svg(screen: &Screen) -> String {
    let (rows, columns) = screen.size();
    let width = usize::from(columns) * WIDTH + 2 * MARGIN;
    let height = usize::from(rows) * HEIGHT + 2 * MARGIN;
    let rect = |x, y, width, height, fill| {
        format!("<rect x='{x}' y='{y}' width='{width}' height='{height}' fill='{fill}'/>\n")
    };
    let mut body = rect(0, 0, width, height, BACKGROUND);
    for row in 0..rows {
        let y = MARGIN + usize::from(row) * HEIGHT;
        let cell = |column| {
            (
                MARGIN + usize::from(column) * WIDTH,
                screen.cell(row, column).unwrap(),
            )
        };
        let cells: Vec<_> = (0..columns).map(cell).collect();
        // Only headings are inverse, and they fill their lines.
        if cells[0].1.inverse() {
            body += &rect(MARGIN, y, width - 2 * MARGIN, HEIGHT, FOREGROUND);
        }
        let eighths = |cell: &Cell| {
            BARS.chars()
                .position(|bar| cell.contents().starts_with(bar))
        };
        for &(x, cell) in &cells {
            if let Some(index) = eighths(cell) {
                let bar = 2 * (index + 1);
                body += &rect(x, y + HEIGHT - bar, WIDTH - 1, bar, colour(cell));
            }
        }
        let words =
            cells.split(|(_, cell)| cell.contents().trim().is_empty() || eighths(cell).is_some());
        body.extend(
            words
                .filter(|cells| !cells.is_empty())
                .map(|cells| word(cells, y)),
        );
    }
    format!(
        "<svg xmlns='http://www.w3.org/2000/svg' width='{width}' height='{height}' \
         font-family='monospace' font-size='15'>\n{body}</svg>\n"
    )
}
