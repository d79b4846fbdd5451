//! What was written against the release, commit 257b9fd, works with today's build.
//!
//! `released/fixtures` holds that commit's clients and files, and lists of what it offered. When a
//! test here fails, mend the product and leave the fixture. Additions pass, and so do changes to
//! computed figures such as delay bounds.

mod clients;
mod commands;
mod facts;
mod files;
mod grpc;
mod output;
#[path = "released/fixtures/rust/signatures.rs"]
mod signatures;

use std::{fs, path::PathBuf};

use crate::harness::source;

const FIXTURES: &str = "tests/released/fixtures";

fn fixture(name: &str) -> PathBuf {
    source(FIXTURES).join(name)
}

/// The lines of a fixture, without comments and blank lines.
fn lines_of(name: &str) -> Vec<String> {
    let text = fs::read_to_string(fixture(name)).unwrap();
    let lines: Vec<_> = text
        .lines()
        .filter(|line| !line.is_empty() && !line.starts_with('#'))
        .map(str::to_owned)
        .collect();
    assert!(!lines.is_empty(), "{name} is empty");
    lines
}
