//! A TOML file that has been read: its value, its warnings, and where each key stands.

use std::{collections::HashMap, path::Path};

use serde::de::DeserializeOwned;
use toml::{
    Spanned,
    de::{DeTable, DeValue},
};

use super::{
    FileError, TextError,
    fault::{Fault, Problem},
    read_text,
    reader::Reader,
    syntax,
};

/// More would bury the log, and would most likely be one slip over and over.
const MAX_WARNINGS: usize = 100;
/// How deep tables lie in each other, as in `interface.discipline.cbq.class`.
const MAX_DEPTH: usize = 5;

/// A TOML file, read as a `T`.
#[derive(Debug, Clone)]
pub struct Document<T> {
    /// What it says.
    pub value: T,
    /// What is unlikely to be as its author meant it, in the order of the lines.
    pub warnings: Vec<TextError>,
    /// For the faults and warnings that later checks find.
    pub lines: Lines,
}

/// The line of each key and table.
#[derive(Debug, Clone, Default)]
pub struct Lines(HashMap<String, usize>);

impl Lines {
    /// A fault or a warning at `place`, such as `interface.0.delay` for that key of the first
    /// `[[interface]]`. A key that the file leaves out has the line of its table.
    pub fn at(&self, place: &str, message: impl Into<String>) -> TextError {
        let mut outward = std::iter::successors(Some(place), |inner| {
            inner.rsplit_once('.').map(|(outer, _key)| outer)
        });
        TextError {
            line: outward.find_map(|place| self.0.get(place).copied()),
            message: message.into(),
        }
    }
}

/// What the reader notes on its way.
pub(super) struct Findings {
    /// The offset of each line's first byte.
    starts: Vec<usize>,
    lines: Lines,
    warnings: Vec<TextError>,
}

impl Findings {
    fn new(text: &str, warnings: Vec<TextError>) -> Self {
        let later = text.match_indices('\n').map(|(offset, _)| offset + 1);
        Self {
            starts: [0].into_iter().chain(later).collect(),
            lines: Lines::default(),
            warnings,
        }
    }

    fn line(&self, offset: usize) -> usize {
        self.starts.partition_point(|&start| start <= offset)
    }

    pub fn locate(&mut self, place: &str, offset: usize) {
        let line = self.line(offset);
        self.lines.0.insert(place.into(), line);
    }

    pub fn warn(&mut self, offset: usize, message: String) {
        let line = Some(self.line(offset));
        self.warnings.push(TextError { line, message });
    }
}

impl<T: DeserializeOwned> Document<T> {
    /// Reads a file.
    pub fn read(path: &Path) -> Result<Self, FileError> {
        Self::parse(&read_text(path)?).map_err(|fault| fault.in_file(path))
    }

    /// Parses text. With `#[serde(deny_unknown_fields)]`, an unknown key gets a suggestion.
    pub fn parse(text: &str) -> Result<Self, TextError> {
        if let Ok(root) = DeTable::parse(text) {
            return Self::from_root(root, Findings::new(text, Vec::new()));
        }
        let repaired = syntax::repair(text);
        let text = &repaired.text;
        let root = DeTable::parse(text).map_err(|error| syntax::explain(text, &error))?;
        Self::from_root(root, Findings::new(text, repaired.warnings))
    }

    fn from_root(root: Spanned<DeTable>, mut findings: Findings) -> Result<Self, TextError> {
        let value = deserialize(root, &mut findings).map_err(|fault| TextError {
            line: fault.offset().map(|offset| findings.line(offset)),
            message: fault.explain(keys_of::<T>),
        })?;
        let mut warnings = findings.warnings;
        warnings.sort_by_key(|warning| warning.line);
        if warnings.len() > MAX_WARNINGS {
            let more = warnings.split_off(MAX_WARNINGS).len();
            warnings.push(TextError::new(format!("there are {more} more warnings")));
        }
        Ok(Self {
            value,
            warnings,
            lines: findings.lines,
        })
    }
}

fn deserialize<T: DeserializeOwned>(
    root: Spanned<DeTable>,
    findings: &mut Findings,
) -> Result<T, Fault> {
    let root = Spanned::new(root.span(), DeValue::Table(root.into_inner()));
    Reader::root(root, findings).read(std::marker::PhantomData)
}

/// Every key that a `T` takes, such as `metrics`, `access` and `access.users`.
pub fn keys_of<T: DeserializeOwned>() -> Vec<String> {
    let mut keys = keys_below::<T>("");
    let mut next = 0;
    while let Some(table) = keys.get(next) {
        if table.split('.').count() < MAX_DEPTH {
            let inner = keys_below::<T>(&format!("{table}."));
            keys.extend(inner);
        }
        next += 1;
    }
    keys
}

/// serde lists a table's keys only when it meets one that it does not know, so it is shown one.
fn keys_below<T: DeserializeOwned>(prefix: &str) -> Vec<String> {
    const NO_KEY: &str = "no-such-key";
    let text = format!("{prefix}{NO_KEY} = 0");
    let fault = DeTable::parse(&text)
        .ok()
        .and_then(|root| deserialize::<T>(root, &mut Findings::new(&text, Vec::new())).err());
    match fault.as_ref().map(Fault::problem) {
        Some(Problem::UnknownKey { word, known } | Problem::UnknownValue { word, known })
            if word == NO_KEY =>
        {
            known.iter().map(|key| format!("{prefix}{key}")).collect()
        }
        _ => Vec::new(),
    }
}
