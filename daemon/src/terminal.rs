//! Fitting text to the terminal.
//!
//! A message is wrapped only for a person: on a terminal, or where `COLUMNS` is set. In a pipe it
//! stays on one line, where a script can find it.

use std::{
    env,
    io::{IsTerminal, Write},
    os::fd::AsFd,
};

use terminal_size::terminal_size_of;
use unicode_width::UnicodeWidthChar;

/// What help fits in a pipe, and all text on a terminal that does not know its size.
pub const USUAL_WIDTH: usize = 80;
/// A narrower terminal is left to break the lines itself.
const NARROWEST: usize = 20;
/// How much further in than its first line the rest of a message starts.
const HANGING_INDENT: usize = 2;
const ESCAPE: char = '\x1b';

/// The columns that `stream` has, if a person reads it.
pub fn width(stream: &(impl AsFd + IsTerminal)) -> Option<usize> {
    let columns = env::var("COLUMNS").ok().and_then(|text| text.parse().ok());
    let columns = columns.filter(|&columns: &usize| columns > 0);
    let measured = terminal_size_of(stream).map(|(width, _)| usize::from(width.0));
    let least = columns.into_iter().chain(measured).min();
    let width = least.or(stream.is_terminal().then_some(USUAL_WIDTH))?;
    Some(width.max(NARROWEST))
}

/// Writes `message` and a line end in one piece. A reader that has gone is no error.
pub fn print(stream: impl AsFd + IsTerminal + Write, message: &str) {
    print_hanging(stream, message, HANGING_INDENT);
}

/// The same, where the rest of a long line starts `hang` columns further in than its start.
pub fn print_hanging(mut stream: impl AsFd + IsTerminal + Write, message: &str, hang: usize) {
    let mut text = match width(&stream) {
        Some(width) => wrap_hanging(message, width, hang),
        None => message.to_owned(),
    };
    text.push('\n');
    let _ = stream.write_all(text.as_bytes());
}

/// Each character of `text`, with the columns that it takes. Those of a colour code take none.
fn measured(text: &str) -> impl Iterator<Item = (char, usize)> {
    let mut in_code = false;
    text.chars().map(move |character| {
        let is_hidden = in_code || character == ESCAPE;
        in_code = is_hidden && !character.is_ascii_alphabetic();
        let columns = character.width().filter(|_| !is_hidden);
        (character, columns.unwrap_or(0))
    })
}

/// The columns that `text` takes on one line.
pub fn columns(text: &str) -> usize {
    measured(text).map(|(_, columns)| columns).sum()
}

/// `text` with no line above `width`. Lines that fit stay as they are.
pub fn wrap(text: &str, width: usize) -> String {
    wrap_hanging(text, width, HANGING_INDENT)
}

/// The same, where the rest of a long line starts `hang` columns further in than its start.
pub fn wrap_hanging(text: &str, width: usize, hang: usize) -> String {
    let wrap_one = |line: &str| {
        let indent = line.len() - line.trim_start_matches(' ').len();
        wrap_line(line, width, indent + hang)
    };
    let lines: Vec<String> = text.split('\n').map(wrap_one).collect();
    lines.join("\n")
}

/// One line as several, of which all but the first start with `indent` spaces.
fn wrap_line(line: &str, width: usize, indent: usize) -> String {
    if columns(line) <= width {
        return line.to_owned();
    }
    let indent = indent.min(width / 2);
    let line_break = format!("\n{:indent$}", "");
    let room = width - indent;
    let mut text = String::new();
    let mut used = 0;
    for phrase in phrases(line, room) {
        let word = phrase.trim_start_matches(' ');
        let fits_here = used + columns(phrase) <= width;
        // What fits on no line is cut wherever it starts, so it may as well start here.
        let is_cut_anyway = columns(word) > room && used < width / 2;
        let shown = if fits_here || is_cut_anyway || used == 0 {
            phrase
        } else {
            text += &line_break;
            used = indent;
            word
        };
        for (character, columns) in measured(shown) {
            if used + columns > width {
                text += &line_break;
                used = indent;
            }
            text.push(character);
            used += columns;
        }
    }
    text
}

/// The words of `line`, each with the spaces before it.
fn words(line: &str) -> Vec<&str> {
    let mut words = Vec::new();
    let mut rest = line.trim_end_matches(' ');
    while !rest.is_empty() {
        let start = rest.len() - rest.trim_start_matches(' ').len();
        let end = rest[start..].find(' ').map_or(rest.len(), |at| start + at);
        words.push(&rest[..end]);
        rest = &rest[end..];
    }
    words
}

/// Like [`words`], but a figure stays with its unit, and a command in backquotes stays whole so
/// that it can be copied, if they fit in `room`.
fn phrases(line: &str, room: usize) -> Vec<&str> {
    let words = words(line);
    let has_one_quote = |word: &str| word.matches('`').count() == 1;
    let mut phrases = Vec::new();
    let mut next = 0;
    let mut start = 0;
    while let Some(&first) = words.get(next) {
        let later = &words[next + 1..];
        let followers = if has_one_quote(first) && first.trim_start().starts_with('`') {
            let closing = later.iter().position(|word| has_one_quote(word));
            closing.map_or(0, |at| at + 1)
        } else {
            let is_figure = first.trim_start().parse::<f64>().is_ok();
            usize::from(is_figure && !later.is_empty())
        };
        let group = &words[next..=next + followers];
        let len: usize = group.iter().map(|word| word.len()).sum();
        if columns(line[start..start + len].trim_start()) <= room {
            phrases.push(&line[start..start + len]);
        } else {
            phrases.extend(group);
        }
        next += group.len();
        start += len;
    }
    phrases
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn lines_that_fit_stay_as_they_are() {
        let table = "A   B\n  1  2 \n\n";
        assert_eq!(wrap(table, 20), table);
    }

    #[test]
    fn the_rest_of_a_message_hangs_below_its_start() {
        assert_eq!(
            wrap("  one two three four five six seven", 20),
            "  one two three four\n    five six seven"
        );
    }

    #[test]
    fn a_figure_keeps_its_unit_and_a_command_stays_whole() {
        assert_eq!(
            wrap("we asked for 18 Mbit/s", 20),
            "we asked for\n  18 Mbit/s"
        );
        assert_eq!(
            wrap("now run `qos accept -h` there", 20),
            "now run\n  `qos accept -h`\n  there"
        );
    }

    #[test]
    fn colour_takes_no_room_and_a_wide_letter_takes_two() {
        assert_eq!(columns("\x1b[1;31merror:\x1b[0m 帯域 µs"), 14);
    }

    #[test]
    fn at_any_width_all_is_kept_and_no_line_is_longer() {
        let long = "[2001:db8:aaaa:bbbb:cccc:dddd:eeee:ffff]/127:5000-5010";
        let text = format!("      帯域帯域 5 {long}, `a b {long} c` ` 7\n{long}{long} 1 2 3");
        let letters = |text: &str| text.split_whitespace().collect::<String>();
        for width in NARROWEST..120 {
            let wrapped = wrap(&text, width);
            assert!(
                wrapped.lines().all(|line| columns(line) <= width),
                "{wrapped}"
            );
            assert_eq!(letters(&wrapped), letters(&text));
        }
    }
}
