//! altq.conf, read into the same settings as TOML.

mod class;
mod filter;
#[cfg(test)]
mod tests;
mod value;
mod words;

use std::collections::HashMap;

use intserv::Direction;
use qos_daemon::config::{TextError, closest, doubt};
use qos_sched::{
    Policy,
    policy::{self, Part},
};
use words::Words;

use super::{Config, InterfaceConfig};

const COMMANDS: [&str; 4] = ["interface", "class", "filter", "filter6"];
/// Commands of ALTQ and of pf.conf that are refused by name.
const OTHER_COMMANDS: [&str; 3] = ["conditioner", "altq", "queue"];

/// An interface, and what is known of it so far.
struct Declared {
    interface: InterfaceConfig,
    /// Its `qlimit`, which is the default for its classes.
    limit: Option<u32>,
    /// The `priority` of each of its JoBS classes.
    indexes: Vec<u8>,
    line: usize,
    class_lines: HashMap<String, usize>,
    filter_lines: Vec<usize>,
}

/// Whether `text` is altq.conf. TOML starts with a table or a key, and altq.conf has a command
/// somewhere, even if its first line is wrong.
pub fn is_altq(text: &str) -> bool {
    for mut words in words::commands(text) {
        let first = words.next().unwrap_or_default().to_ascii_lowercase();
        let is_key = words
            .peek()
            .is_some_and(|next| next.starts_with(['=', '.']));
        if is_key || first.contains(['[', '=']) {
            return false;
        }
        if OTHER_COMMANDS.contains(&&*first) || closest(&first, COMMANDS).is_some() {
            return !first.contains(['.', ':']);
        }
    }
    false
}

/// The settings, and a warning for each word that has no effect or is unlikely to be meant.
pub fn parse(text: &str) -> Result<(Config, Vec<TextError>), TextError> {
    let mut all = Vec::new();
    let mut warnings = Vec::new();
    for mut words in words::commands(text) {
        command(&mut all, &mut words)?;
        warnings.append(&mut words.warnings);
    }
    for declared in &mut all {
        let bytes = filter::take_qosbox_bytes(declared, &mut warnings);
        declared.check()?;
        warnings.extend(declared.slips());
        filter::keep_bytes(declared, bytes);
    }
    warnings.sort_by_key(|warning| warning.line);
    let config = Config {
        interfaces: all.into_iter().map(|one| one.interface).collect(),
        ..Config::default()
    };
    Ok((config, warnings))
}

fn command(all: &mut Vec<Declared>, words: &mut Words) -> Result<(), TextError> {
    match words.keyword("a command")?.as_str() {
        "interface" => {
            let new = interface(words)?;
            let name = &new.interface.name;
            if let Some(first) = all.iter().find(|one| one.interface.name == *name) {
                let line = first.line;
                return Err(words.fault(format!("{name} is named twice: see line {line}")));
            }
            all.push(new);
        }
        "class" => {
            let kind = words.keyword("a discipline")?;
            if all.iter().any(|one| one.interface.name == kind) && !class::KINDS.contains(&&*kind) {
                return Err(words.fault(format!(
                    "the discipline comes first, as in `class cbq {kind} NAME PARENT`"
                )));
            }
            let declared = declared(all, words)?;
            let name = class::parse(&kind, declared, words)?;
            declared.class_lines.insert(name, words.line);
        }
        command @ ("filter" | "filter6") => {
            let declared = declared(all, words)?;
            filter::parse(command == "filter6", &mut declared.interface, words)?;
            declared.filter_lines.push(words.line);
        }
        "conditioner" => return Err(words.fault("conditioner is not supported")),
        "altq" | "queue" => {
            return Err(words.fault(
                "this is the syntax of pf.conf: write `interface`, `class` and `filter` lines",
            ));
        }
        other if closest(other, COMMANDS).is_some() => {
            return Err(words.unknown("command", other, &COMMANDS));
        }
        other => {
            return Err(words.fault(format!(
                "unknown command `{other}`: use one of {}; start a comment with #, and end a \
                 line with \\ to continue it",
                COMMANDS.join(", ")
            )));
        }
    }
    Ok(())
}

impl Declared {
    fn check(&self) -> Result<(), TextError> {
        self.interface.check().map_err(|message| {
            let class = message
                .strip_prefix("class \"")
                .and_then(|rest| rest.split('"').next());
            let line = class.and_then(|class| self.class_lines.get(class));
            TextError {
                line: Some(*line.unwrap_or(&self.line)),
                message,
            }
        })
    }

    fn slips(&self) -> Vec<TextError> {
        let Some(policy) = &self.interface.discipline else {
            return Vec::new();
        };
        let classes = policy.classes();
        let locate = |slip: policy::Slip| TextError {
            line: match slip.part {
                Part::Discipline => Some(self.line),
                Part::Class(at) => self.class_lines.get(classes[at].0).copied(),
                Part::Filter(at) => self.filter_lines.get(at).copied(),
            },
            message: slip.message,
        };
        let slips = policy.slips(self.interface.assumed_range(Direction::Out).floor);
        slips.into_iter().map(locate).collect()
    }
}

fn declared<'a>(all: &'a mut [Declared], words: &mut Words) -> Result<&'a mut Declared, TextError> {
    let name = words.word("an interface")?;
    let found = all.iter_mut().find(|one| one.interface.name == name);
    found.ok_or_else(|| {
        words.fault(format!(
            "there is no `interface {name}` line before this one"
        ))
    })
}

fn interface(words: &mut Words) -> Result<Declared, TextError> {
    const KNOWN: [&str; 11] = [
        "bandwidth",
        "tbrsize",
        "qlimit",
        "separate",
        "efficient",
        "cbq",
        "cbq-wrr",
        "cbq-prr",
        "priq",
        "jobs",
        "fifoq",
    ];
    let name = words.word("an interface")?;
    if let Some(doubt) = doubt::of_interface(&name) {
        words.warn(doubt);
    }
    let (mut bandwidth, mut qlimit, mut separate, mut efficient, mut kind) =
        (None, None, false, false, None);
    while let Some(word) = words.option() {
        match word.as_str() {
            "bandwidth" => bandwidth = Some(words.rate(&word)?),
            "qlimit" => qlimit = Some(words.number(&word)?),
            "tbrsize" => words.ignore(&word, "the link's bucket is sized from its bandwidth")?,
            "separate" => separate = true,
            "efficient" => efficient = true,
            "cbq" | "cbq-wrr" | "cbq-prr" | "priq" | "jobs" | "fifoq" => {
                if let Some(first) = kind.replace(word.clone()).filter(|first| *first != word) {
                    words.warn(format!(
                        "an interface has one discipline, so {word} replaces {first}"
                    ));
                }
            }
            "hfsc" | "blue" | "red" | "rio" | "wfq" | "cdnr" => {
                return Err(words.fault(format!(
                    "{word} is not supported: use cbq, priq, jobs or fifoq"
                )));
            }
            _ => return Err(words.unknown("option", &word, &KNOWN)),
        }
    }
    let discipline = match kind.as_deref() {
        Some(kind) if (separate && kind != "jobs") || (efficient && !kind.starts_with("cbq")) => {
            return Err(words.fault("`separate` is for jobs, and `efficient` for cbq"));
        }
        Some("jobs") => Policy::Jobs(policy::Jobs {
            qlimit,
            separate,
            ..Default::default()
        }),
        Some("priq") => Policy::Priq(Default::default()),
        Some("fifoq") => Policy::Fifo(policy::FifoPolicy { qlimit }),
        Some(kind) => Policy::Cbq(policy::Cbq {
            packet_round_robin: kind == "cbq-prr",
            efficient,
            ..Default::default()
        }),
        None => return Err(words.fault("name a discipline: cbq, priq, jobs or fifoq")),
    };
    let bandwidth =
        bandwidth.ok_or_else(|| words.fault("give the link's bandwidth, as in `bandwidth 20M`"))?;
    Ok(Declared {
        interface: InterfaceConfig {
            discipline: Some(discipline),
            ..InterfaceConfig::new(&name, bandwidth)
        },
        limit: qlimit,
        indexes: Vec::new(),
        line: words.line,
        class_lines: HashMap::new(),
        filter_lines: Vec::new(),
    })
}
