//! The examples on a page of the manual.

use std::fs;

use super::source;

/// A fenced block, or a run of indented lines, whose language is `indented`.
#[derive(Debug, Clone)]
pub struct Block {
    /// The heading that it is under.
    pub section: String,
    pub language: String,
    pub text: String,
}

impl Block {
    /// Its lines, where one that ends in a backslash is joined to the next.
    pub fn lines(&self) -> Vec<String> {
        self.text
            .replace("\\\n", "")
            .lines()
            .map(String::from)
            .collect()
    }
}

/// The blocks of a Markdown file of the checkout, in order.
pub fn blocks(page: &str) -> Vec<Block> {
    let page = fs::read_to_string(source(page)).unwrap();
    let mut blocks = Vec::new();
    let mut section = "";
    let mut lines = page.lines().peekable();
    while let Some(line) = lines.next() {
        let mut body = Vec::new();
        let language = if let Some(language) = line.strip_prefix("```") {
            body.extend(lines.by_ref().take_while(|line| *line != "```"));
            language
        } else if let Some(first) = line.strip_prefix("    ") {
            body.push(first);
            while let Some(more) = lines.next_if(|line| line.starts_with("    ")) {
                body.push(&more[4..]);
            }
            "indented"
        } else {
            if line.starts_with('#') {
                section = line.trim_start_matches(['#', ' ']);
            }
            continue;
        };
        blocks.push(Block {
            section: section.into(),
            language: language.into(),
            text: body.join("\n") + "\n",
        });
    }
    blocks
}

/// Those under one heading.
#[track_caller]
pub fn blocks_under(page: &str, section: &str) -> Vec<Block> {
    let mut blocks = blocks(page);
    blocks.retain(|block| block.section == section);
    assert!(
        !blocks.is_empty(),
        "{page} has no example under {section:?}"
    );
    blocks
}
