//! Lines that are not TOML: those that can mean only one thing are repaired, and the rest explained.

use toml::de::{DeValue, Error};

use super::TextError;

/// Text with the same lines as the file's, and a warning for each that was changed.
pub(super) struct Repaired {
    pub text: String,
    pub warnings: Vec<TextError>,
}

/// A line of the form `key = value # comment`.
struct Assignment<'a> {
    key: &'a str,
    value: &'a str,
}

impl<'a> Assignment<'a> {
    fn split(line: &'a str, separator: char) -> Option<Self> {
        let (key, rest) = line.trim_ascii().split_once(separator)?;
        let key = key.trim_ascii();
        let is_in_key = |c: char| c.is_ascii_alphanumeric() || "-_.".contains(c);
        let ends = [" #", "\t#"].into_iter().filter_map(|mark| rest.find(mark));
        let value = rest[..ends.min().unwrap_or(rest.len())].trim_ascii();
        (!key.is_empty() && key.chars().all(is_in_key)).then_some(Self { key, value })
    }

    /// A secret must not be guessed at, nor reach a log.
    fn is_secret(&self) -> bool {
        self.key.to_lowercase().ends_with("secret")
    }
}

/// What `yes`, `off`, `1` and the like stand for.
pub(super) fn truth(word: &str) -> Option<bool> {
    match word.trim().to_lowercase().as_str() {
        "true" | "yes" | "on" | "1" => Some(true),
        "false" | "no" | "off" | "0" => Some(false),
        _ => None,
    }
}

/// `value` as TOML, if quotes are all that it can lack: `20mbit`, or `[eth0, eth1]`.
fn quoted(value: &str) -> Option<String> {
    let word = |word: &str| {
        let word = word.trim_ascii();
        let is_plain = |c: char| c.is_alphanumeric() || " .:/_-%*@[]".contains(c);
        let brackets_match = word.matches('[').count() == word.matches(']').count();
        if DeValue::parse(word).is_ok() {
            Some(word.to_owned())
        } else if !word.is_empty() && word.chars().all(is_plain) && brackets_match {
            Some(format!("\"{word}\""))
        } else {
            None
        }
    };
    match value.strip_prefix('[').and_then(|v| v.strip_suffix(']')) {
        Some(items) => {
            let items: Option<Vec<_>> = items.split(',').map(word).collect();
            Some(format!("[{}]", items?.join(", ")))
        }
        None => word(value),
    }
}

struct Repair {
    line: String,
    warning: String,
}

fn repair_line(line: &str) -> Option<Repair> {
    let mut marks = [";", "//"].into_iter();
    if let Some(mark) = marks.find(|mark| line.trim_ascii().starts_with(mark)) {
        return Some(Repair {
            line: String::new(),
            warning: format!("this is taken for a comment: start it with #, not {mark}"),
        });
    }
    let assignment = Assignment::split(line, '=').filter(|one| !one.is_secret())?;
    let Assignment { key, value } = assignment;
    if DeValue::parse(value).is_ok() {
        return None;
    }
    let quoted = quoted(value)?;
    let mend = truth(value).map_or(quoted.clone(), |truth| truth.to_string());
    Some(Repair {
        line: format!("{key} = {quoted}"),
        warning: format!("{value} is not TOML, though it is understood: write {key} = {mend}"),
    })
}

pub(super) fn repair(text: &str) -> Repaired {
    let mut repaired = Repaired {
        text: String::new(),
        warnings: Vec::new(),
    };
    // Inside a string of several lines, anything may stand.
    let has_long_strings = text.contains("\"\"\"") || text.contains("'''");
    for (index, line) in text.lines().enumerate() {
        match repair_line(line).filter(|_| !has_long_strings) {
            Some(repair) => {
                repaired.text += &repair.line;
                repaired.warnings.push(TextError {
                    line: Some(index + 1),
                    message: repair.warning,
                });
            }
            None => repaired.text += line,
        }
        repaired.text.push('\n');
    }
    repaired
}

/// The parser's error, with a mend if its line shows one.
pub(super) fn explain(text: &str, error: &Error) -> TextError {
    let cause = error.message().trim().replace('\n', ": ");
    let Some(span) = error.span() else {
        return TextError::new(cause);
    };
    // What is left open at the end of the text is a fault of the last line.
    let offset = span.start.min(text.trim_end().len());
    let mut fault = TextError::at(text, offset, "");
    let line = fault.line.and_then(|number| text.lines().nth(number - 1));
    let line = line.unwrap_or_default();
    fault.message = lookalike(line)
        .or_else(|| clash(line, &cause))
        .or_else(|| mend(line))
        .unwrap_or_else(|| format!("this is not TOML: {cause}"));
    fault
}

/// Names a character that a web page or a word processor has put in place of a plain one.
fn lookalike(line: &str) -> Option<String> {
    let is_odd =
        |c: &char| (c.is_whitespace() && !c.is_ascii()) || "\u{200b}\u{feff}‘’“”„".contains(*c);
    let odd = u32::from(line.chars().find(is_odd)?);
    Some(format!(
        "the line has U+{odd:04X}: type a plain space or quote in its place"
    ))
}

/// For a line that is right by itself, and at odds with an earlier one.
fn clash(line: &str, cause: &str) -> Option<String> {
    if !cause.contains("duplicate") && !cause.contains("extend") {
        return None;
    }
    let line = line.split('#').next()?.trim();
    let name = line.trim_matches(['[', ']']);
    Some(match Assignment::split(line, '=') {
        Some(Assignment { key, .. }) => format!(
            "`{key}` is set twice in one table: remove one, or start another table above this line"
        ),
        None if name.contains('.') => {
            format!("an earlier line gives {name}, or a part of it, a value: remove that line")
        }
        None => format!("`{name}` is there already: for several, write [[{name}]] above each"),
    })
}

fn mend(line: &str) -> Option<String> {
    if line.trim_ascii().starts_with("```") {
        return Some("``` is Markdown's, and no part of the file: remove this line".into());
    }
    if line.trim_ascii().starts_with("[[") && !line.contains("]]") {
        return Some("close the table's name with ]]".into());
    }
    let Some(assignment) = Assignment::split(line, '=') else {
        let forms = [':', ' ', '\t'].into_iter();
        let assignment = forms
            .filter_map(|mark| Assignment::split(line, mark))
            .next()?;
        let value = quoted(assignment.value).filter(|_| !assignment.is_secret());
        return Some(format!(
            "a key needs `=`: write {} = {}, or start a comment with #",
            assignment.key,
            value.as_deref().unwrap_or("\"VALUE\"")
        ));
    };
    let Assignment { key, value } = assignment;
    let is_unclosed = |mark| value.matches(mark).count() % 2 == 1;
    let starts_with_digit = |text: &str| text.starts_with(|c: char| c.is_ascii_digit());
    let is_decimal = value.split_once(',').is_some_and(|(whole, fraction)| {
        whole.parse::<u64>().is_ok() && starts_with_digit(fraction)
    });
    Some(if DeValue::parse(value).is_ok() {
        // The fault is of an earlier line.
        "a list or a table above this line is not closed: add its ] or }".into()
    } else if value.is_empty() {
        format!("`{key}` has no value: give it one, or remove the line")
    } else if is_unclosed('"') || is_unclosed('\'') {
        format!("the value of `{key}` lacks a quote: put one at each end")
    } else if value.contains('\\') {
        "a \\ between \" and \" starts an escape: put the value in 'single quotes'".into()
    } else if assignment.is_secret() {
        "put the secret in quotes".into()
    } else if is_decimal {
        let number = value.replacen(',', ".", 1);
        format!(
            "{value} has a comma: write decimals with a point, as in {key} = {}, and thousands \
             with no separator",
            quoted(&number)?
        )
    } else if value.contains(';') || value.contains(" //") || value.ends_with(',') {
        "only a comment may follow a value: end the line there, or start a comment with #".into()
    } else if let Some(list) = quoted(&format!("[{value}]")) {
        format!("several values make a list: write {key} = {list}")
    } else {
        format!("write {key} = {}", quoted(value)?)
    })
}
