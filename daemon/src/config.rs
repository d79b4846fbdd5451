//! Reading config files as people save them, with errors that name the line.

mod decode;

use std::{
    fs::File,
    io::Read,
    path::{Path, PathBuf},
};

use serde::{Deserialize, Serialize, de::DeserializeOwned};

/// The largest config file, in bytes.
pub const MAX_FILE: u64 = 8 << 20;

/// The `version` key of a file. A file without one is version 1, the only one so far.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(try_from = "u32", into = "u32")]
pub struct Version;

impl TryFrom<u32> for Version {
    type Error = String;

    fn try_from(version: u32) -> Result<Self, String> {
        match version {
            1 => Ok(Self),
            0 => Err("there is no version 0: use 1".into()),
            _ => Err(format!(
                "version {version} needs a later release; this one reads version 1"
            )),
        }
    }
}

impl From<Version> for u32 {
    fn from(_: Version) -> Self {
        1
    }
}

/// A fault in a file's text.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[error("{}{message}", .line.map(|line| format!("line {line}: ")).unwrap_or_default())]
pub struct TextError {
    /// The line, from 1, if the fault has one.
    pub line: Option<usize>,
    /// What is wrong.
    pub message: String,
}

impl TextError {
    /// A fault of the whole file.
    pub fn new(message: impl Into<String>) -> Self {
        Self {
            line: None,
            message: message.into(),
        }
    }

    /// A fault at the byte `offset` of `text`.
    pub fn at(text: &str, offset: usize, message: impl Into<String>) -> Self {
        let before = text.bytes().take(offset);
        Self {
            line: Some(before.filter(|&byte| byte == b'\n').count() + 1),
            message: message.into(),
        }
    }

    /// Names the file.
    pub fn in_file(self, path: &Path) -> FileError {
        FileError {
            path: path.into(),
            fault: self,
        }
    }
}

/// A fault in a file.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[error("{}: {fault}", .path.display())]
pub struct FileError {
    path: PathBuf,
    fault: TextError,
}

/// The text of a UTF-8 or UTF-16 file, with no byte-order mark and with `\n` line ends.
pub fn read_text(path: &Path) -> Result<String, FileError> {
    let mut bytes = Vec::new();
    match File::open(path).and_then(|file| file.take(MAX_FILE + 1).read_to_end(&mut bytes)) {
        Err(error) => Err(TextError::new(format!("cannot read it: {error}"))),
        Ok(size) if size as u64 > MAX_FILE => Err(TextError::new(format!(
            "it is larger than the limit of {} MiB",
            MAX_FILE >> 20
        ))),
        Ok(_) => decode::decode(&bytes),
    }
    .map_err(|fault| fault.in_file(path))
}

/// Reads a TOML file.
pub fn read_toml<T: DeserializeOwned>(path: &Path) -> Result<T, FileError> {
    parse_toml(&read_text(path)?).map_err(|fault| fault.in_file(path))
}

/// Parses TOML. With `#[serde(deny_unknown_fields)]`, an unknown key gets a suggestion.
pub fn parse_toml<T: DeserializeOwned>(text: &str) -> Result<T, TextError> {
    toml::from_str(text).map_err(|error| {
        let message = explain(error.message());
        match error.span() {
            Some(span) => TextError::at(text, span.start, message + &lookalike(text, span.start)),
            None => TextError::new(message),
        }
    })
}

/// Names a character on the line at `offset` that a web page or a word processor has put in
/// place of a plain one.
fn lookalike(text: &str, offset: usize) -> String {
    let before = text
        .bytes()
        .take(offset)
        .filter(|&byte| byte == b'\n')
        .count();
    let is_odd =
        |c: &char| (c.is_whitespace() && !c.is_ascii()) || "\u{200b}\u{feff}‘’“”".contains(*c);
    let found = text
        .lines()
        .nth(before)
        .and_then(|line| line.chars().find(is_odd));
    found.map_or(String::new(), |c| {
        format!(
            "; the line has U+{:04X}: type a plain space or quote in its place",
            u32::from(c)
        )
    })
}

/// The one of `known` that `word` is likely a misspelling of.
pub fn closest<'a>(word: &str, known: impl IntoIterator<Item = &'a str>) -> Option<&'a str> {
    let word = word.to_lowercase();
    known
        .into_iter()
        .map(|candidate| (strsim::jaro_winkler(&word, candidate), candidate))
        .filter(|&(likeness, _)| likeness > 0.8)
        .max_by(|a, b| a.0.total_cmp(&b.0))
        .map(|(_, candidate)| candidate)
}

/// Rewords serde's "unknown field `x`, expected one of `a`, `b`".
fn explain(message: &str) -> String {
    let what = match message.split_once(" `") {
        Some(("unknown field", _)) => "key",
        Some(("unknown variant", _)) => "value",
        Some(("missing field", key)) => return format!("the key `{key} is missing"),
        _ => {
            let numbers = [
                ("f64", "a number"),
                ("u8", "a whole number up to 255"),
                ("u16", "a whole number up to 65535"),
            ];
            let whole = ["u32", "u64", "usize"].map(|name| (name, "a whole number"));
            let plain = |text: String, (name, words)| {
                text.replace(&format!("expected {name}"), &format!("expected {words}"))
            };
            return numbers
                .into_iter()
                .chain(whole)
                .fold(message.trim().replace('\n', ": "), plain);
        }
    };
    let mut quoted = message.split('`').skip(1).step_by(2);
    let word = quoted.next().unwrap_or_default();
    let known: Vec<_> = quoted.collect();
    let shown = word.escape_debug();
    match closest(word, known.iter().copied()) {
        Some(likely) => format!("unknown {what} `{shown}`: did you mean `{likely}`?"),
        None => format!("unknown {what} `{shown}`: use one of {}", known.join(", ")),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[derive(Debug, serde::Deserialize)]
    #[serde(deny_unknown_fields)]
    struct Sample {
        name: String,
        bandwidth: intserv::Rate,
    }

    #[test]
    fn faults_get_their_line_and_a_suggestion() {
        let fault = |text| parse_toml::<Sample>(text).unwrap_err().to_string();
        assert_eq!(
            fault("name = 'a'\n\nbandwith = '1M'"),
            "line 3: unknown key `bandwith`: did you mean `bandwidth`?"
        );
        assert_eq!(
            fault("zzz = 1"),
            "line 1: unknown key `zzz`: use one of name, bandwidth"
        );
        assert!(fault("name = 'a'").ends_with("the key `bandwidth` is missing"));
        assert!(fault("name = 'a'\nbandwidth = nan").starts_with("line 2: \"NaN\" is not"));
        assert!(
            fault("\nname =\u{a0}'a'").contains("U+00A0") && fault("name = “a”").contains("U+201C")
        );
        let quoted =
            parse_toml::<std::collections::HashMap<String, f64>>("share = '5'").unwrap_err();
        assert!(quoted.to_string().ends_with("expected a number"));
        let sample: Sample = parse_toml("name = 'a'\nbandwidth = 1e6").unwrap();
        assert_eq!((&*sample.name, sample.bandwidth.bps()), ("a", 1_000_000));
    }
}
