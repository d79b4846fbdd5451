//! Reading config files as people type and save them.
//!
//! What has one meaning is accepted. A fault names its line and its mend. What is valid, but is
//! unlikely to be what its author meant, gets a warning.

mod decode;
mod document;
pub mod doubt;
mod fault;
mod flags;
pub mod hosts;
mod reader;
mod syntax;
pub mod value;

use std::{
    fs::File,
    io::Read,
    path::{Path, PathBuf},
};

pub use document::{Document, Lines, keys_of};
pub(crate) use flags::warn_of_flags;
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

/// A fault in a file's text, or a warning about it.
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

impl FileError {
    /// What is wrong, without the file and the line.
    pub fn message(&self) -> &str {
        &self.fault.message
    }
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

/// Reads a TOML file. [`Document::read`] also gives its warnings.
pub fn read_toml<T: DeserializeOwned>(path: &Path) -> Result<T, FileError> {
    Document::read(path).map(|document| document.value)
}

/// Parses TOML. [`Document::parse`] also gives its warnings.
pub fn parse_toml<T: DeserializeOwned>(text: &str) -> Result<T, TextError> {
    Document::parse(text).map(|document| document.value)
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

#[cfg(test)]
mod tests;
