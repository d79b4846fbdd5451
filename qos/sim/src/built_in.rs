//! The papers' experiments.

use qos_daemon::config::closest;

/// A scenario that comes with the program.
#[derive(Debug, Clone, Copy)]
pub struct BuiltIn {
    /// What `qos sim` calls it.
    pub name: &'static str,
    /// What it shows, in a line.
    pub about: &'static str,
    /// Its file.
    pub text: &'static str,
}

macro_rules! built_in {
    ($($name:literal: $about:literal,)*) => {
        &[$(BuiltIn {
            name: $name,
            about: $about,
            text: include_str!(concat!("../scenarios/", $name, ".toml")),
        }),*]
    };
}

/// All of them.
pub const BUILT_IN: &[BuiltIn] = built_in! {
    "jobs": "JoBS in the QoSbox paper: two links, a changing load",
    "qaf-1": "JoBS in the Quantitative AF paper: one link, a steady load",
    "qaf-2": "JoBS in the Quantitative AF paper: one link, a changing load",
    "qaf-3": "JoBS in the Quantitative AF paper: two links, a steady load",
    "cbq": "CBQ: two agencies share a link",
    "csfq-single": "CSFQ: one TCP flow and three UDP flows on one bottleneck",
    "csfq-fig5": "CSFQ: both estimators and tail drop, with a window of 0.6 s",
    "csfq-fig6": "CSFQ: the same, with a window of 0.1 s",
    "csfq-gfc": "CSFQ: ten flows with guarantees over three links",
    "csfq-gfc-fifo": "The same ten flows under tail drop",
    "reservations": "The three queues: both services beside bulk TCP",
};

impl BuiltIn {
    /// The one with this name.
    pub fn named(name: &str) -> Option<Self> {
        BUILT_IN.iter().copied().find(|one| one.name == name)
    }

    /// Those that `word` may stand for: by a part of the name, a word of the description, or else
    /// a misspelling.
    pub fn matching(word: &str) -> Vec<Self> {
        let word = word.to_lowercase();
        let is_match = |one: &Self| {
            let mut about = one.about.split([' ', ':', ',']);
            one.name.contains(&word) || about.any(|own| own.eq_ignore_ascii_case(&word))
        };
        let matches: Vec<_> = BUILT_IN.iter().copied().filter(is_match).collect();
        if !matches.is_empty() {
            return matches;
        }
        let likely = closest(&word, BUILT_IN.iter().map(|one| one.name));
        likely.and_then(Self::named).into_iter().collect()
    }
}
