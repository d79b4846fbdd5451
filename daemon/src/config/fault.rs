//! What serde can find wrong with a file, in words that name the mend.

use std::fmt;

use serde::de::{self, Expected, Unexpected};

use super::closest;

/// The way from the top of a file to a value: keys, and places in lists, as in `interface.0.name`.
#[derive(Debug, Clone, Default)]
pub(super) struct Place(String);

impl Place {
    pub fn join(&self, step: impl fmt::Display) -> Self {
        match self.0.as_str() {
            "" => Self(step.to_string()),
            outer => Self(format!("{outer}.{step}")),
        }
    }

    pub fn as_str(&self) -> &str {
        &self.0
    }

    fn keys(&self) -> impl DoubleEndedIterator<Item = &str> {
        self.0.split('.').filter(|step| !is_index(step))
    }

    /// The last key.
    pub fn key(&self) -> &str {
        self.keys().next_back().unwrap_or_default()
    }

    /// The keys alone, as in `interface.name`.
    pub fn dotted(&self) -> String {
        self.keys().collect::<Vec<_>>().join(".")
    }

    pub fn is_in_list(&self) -> bool {
        self.0.rsplit('.').next().is_some_and(is_index)
    }

    /// The line that opens the table here.
    pub fn header(&self) -> String {
        if self.is_in_list() {
            format!("[[{}]]", self.dotted())
        } else {
            format!("[{}]", self.dotted())
        }
    }
}

fn is_index(step: &str) -> bool {
    step.parse::<usize>().is_ok()
}

#[derive(Debug)]
pub(super) enum Problem {
    UnknownKey {
        word: String,
        known: &'static [&'static str],
    },
    UnknownValue {
        word: String,
        known: &'static [&'static str],
    },
    Missing(&'static str),
    WrongKind {
        found: String,
        wanted: String,
    },
    Other(String),
}

#[derive(Debug)]
struct Location {
    offset: usize,
    place: Place,
}

/// A problem, and the innermost value that it was met in.
#[derive(Debug, thiserror::Error)]
#[error("{}", self.explain(Vec::new))]
pub(super) struct Fault {
    problem: Problem,
    location: Option<Location>,
}

impl From<Problem> for Fault {
    fn from(problem: Problem) -> Self {
        Self {
            problem,
            location: None,
        }
    }
}

impl Fault {
    pub fn problem(&self) -> &Problem {
        &self.problem
    }

    pub fn offset(&self) -> Option<usize> {
        self.location.as_ref().map(|location| location.offset)
    }

    /// Puts it here, unless it has been put further in.
    pub fn or_at(mut self, offset: usize, place: &Place) -> Self {
        self.location.get_or_insert_with(|| Location {
            offset,
            place: place.clone(),
        });
        self
    }

    /// `all_keys` lists the keys of the whole file, for one that is in the wrong table.
    pub fn explain(&self, all_keys: impl FnOnce() -> Vec<String>) -> String {
        let top = Place::default();
        let place = self.location.as_ref().map_or(&top, |at| &at.place);
        match &self.problem {
            Problem::UnknownKey { word, known } => {
                misplaced(word, place, &all_keys()).unwrap_or_else(|| unknown("key", word, known))
            }
            Problem::UnknownValue { word, known } => unknown("value", word, known),
            Problem::Missing(key) if place.as_str().is_empty() => {
                format!("the key `{key}` is missing")
            }
            Problem::Missing(key) => {
                format!(
                    "the key `{key}` is missing: add it below {}",
                    place.header()
                )
            }
            Problem::WrongKind { found, wanted } => {
                format!("`{}` takes {wanted}, not {found}", place.key())
            }
            Problem::Other(message) => message.clone(),
        }
    }
}

fn unknown(what: &str, word: &str, known: &[&str]) -> String {
    let shown = word.escape_debug();
    match closest(word, known.iter().copied()) {
        Some(likely) => format!("unknown {what} `{shown}`: did you mean `{likely}`?"),
        None => format!("unknown {what} `{shown}`: use one of {}", known.join(", ")),
    }
}

/// Says where `word` belongs, if it is a key of another table than the one at `place`.
fn misplaced(word: &str, place: &Place, all_keys: &[String]) -> Option<String> {
    let here = place.dotted();
    if all_keys.iter().any(|key| key == word) {
        return Some(format!(
            "`{word}` is not a key of {}: move it to the top of the file, above the first table",
            place.header()
        ));
    }
    // The list has outer keys first. Those of disciplines are too many to guess among.
    let suffix = format!(".{word}");
    let homes = all_keys.iter().filter_map(|key| key.strip_suffix(&suffix));
    let mut homes = homes.filter(|home| home.split('.').count() <= 2);
    let inner = format!("{here}.");
    if let Some(table) = homes.clone().find_map(|home| home.strip_prefix(&inner)) {
        return Some(format!(
            "`{word}` belongs in a table of its own: write for example `{table}.{word}`"
        ));
    }
    let home = homes.next()?;
    Some(match here.as_str() {
        "" => format!("`{word}` belongs in a table: put it below a line [{home}]"),
        _ => format!(
            "`{word}` is not a key of {}: put it below a line [{home}]",
            place.header()
        ),
    })
}

/// serde's name for a type, as the manual would put it.
fn in_words(expected: &dyn Expected) -> String {
    let name = expected.to_string();
    let words = match name.as_str() {
        "f64" => "a number",
        "u8" => "a whole number from 0 to 255",
        "u16" => "a whole number from 0 to 65535",
        "u32" => "a whole number from 0 to 4294967295",
        "u64" | "usize" => "a whole number from 0 up",
        "a boolean" => "true or false",
        "a string" | "path string" => "text in quotes",
        "a sequence" => "a list in [ ]",
        other => other,
    };
    words.into()
}

impl de::Error for Fault {
    fn custom<T: fmt::Display>(message: T) -> Self {
        Problem::Other(message.to_string()).into()
    }

    fn invalid_type(found: Unexpected, expected: &dyn Expected) -> Self {
        let found = match found {
            Unexpected::Bool(value) => value.to_string(),
            Unexpected::Signed(number) => number.to_string(),
            Unexpected::Unsigned(number) => number.to_string(),
            Unexpected::Float(number) => number.to_string(),
            Unexpected::Str(text) => format!("{text:?}"),
            Unexpected::Seq => "a list".into(),
            Unexpected::Map => "a table".into(),
            other => other.to_string(),
        };
        let wanted = in_words(expected);
        Problem::WrongKind { found, wanted }.into()
    }

    fn invalid_value(found: Unexpected, expected: &dyn Expected) -> Self {
        Self::invalid_type(found, expected)
    }

    fn invalid_length(length: usize, expected: &dyn Expected) -> Self {
        let found = format!("a list of {length}");
        let wanted = in_words(expected);
        Problem::WrongKind { found, wanted }.into()
    }

    fn unknown_variant(word: &str, known: &'static [&'static str]) -> Self {
        let word = word.into();
        Problem::UnknownValue { word, known }.into()
    }

    fn unknown_field(word: &str, known: &'static [&'static str]) -> Self {
        let word = word.into();
        Problem::UnknownKey { word, known }.into()
    }

    fn missing_field(key: &'static str) -> Self {
        Problem::Missing(key).into()
    }

    fn duplicate_field(key: &'static str) -> Self {
        Self::custom(format!(
            "`{key}` is there under two spellings: write it as `{key}`"
        ))
    }
}
