//! `class` commands.

use std::time::Duration;

use intserv::{Bytes, Rate};
use qos_daemon::config::TextError;
use qos_sched::{
    Policy,
    policy::{CbqClass, JobsClass, PriqClass},
};

use super::{Declared, Words};

/// The disciplines that have classes.
pub const KINDS: [&str; 3] = ["cbq", "priq", "jobs"];

/// Adds a class to its interface, and returns its name.
pub fn parse(kind: &str, declared: &mut Declared, words: &mut Words) -> Result<String, TextError> {
    let Declared {
        interface,
        limit,
        indexes,
        class_lines,
        ..
    } = declared;
    let limit = *limit;
    let bandwidth = interface.assumed_range(intserv::Direction::Out).floor;
    let name = words.word("the class's name")?;
    let parent = words.word("the parent, or NULL,")?;
    // A class may be named `null`.
    let is_none = parent == "NULL"
        || (parent.eq_ignore_ascii_case("null") && !class_lines.contains_key(&parent));
    let parent = (!is_none).then_some(parent);
    match (kind, &mut interface.discipline) {
        ("cbq", Some(Policy::Cbq(policy))) => {
            let class = CbqClass {
                name: name.clone(),
                parent,
                qlimit: limit,
                ..Default::default()
            };
            policy.class.push(cbq(class, bandwidth, words)?);
        }
        ("priq" | "jobs", _) if parent.is_some() => {
            return Err(words.fault(format!("a {kind} class has no parent: write NULL")));
        }
        ("priq", Some(Policy::Priq(policy))) => policy.class.push(priq(
            PriqClass {
                name: name.clone(),
                qlimit: limit,
                ..Default::default()
            },
            words,
        )?),
        ("jobs", Some(Policy::Jobs(policy))) => {
            let (index, class) = jobs(
                JobsClass {
                    name: name.clone(),
                    ..Default::default()
                },
                words,
            )?;

            let Err(at) = indexes.binary_search(&index) else {
                return Err(words.fault(format!("another class has priority {index}")));
            };
            indexes.insert(at, index);
            policy.class.insert(at, class);
        }
        (_, policy) => {
            let own = policy.as_ref().map_or("", Policy::name);
            return Err(words.fault(format!(
                "{} has the {own} discipline, so it takes no {kind} class",
                interface.name
            )));
        }
    }
    Ok(name)
}

fn unsupported(words: &Words, word: &str, known: &[&str]) -> TextError {
    match word {
        "red" | "ecn" | "rio" | "cleardscp" | "flowvalve" => {
            words.fault(format!("{word} is not supported in this class"))
        }
        "bandwidth" if known.contains(&"pbandwidth") => words.fault(
            "a class has no `bandwidth`: write pbandwidth for a percentage, or exactbandwidth for a rate",
        ),
        _ => words.unknown("option", word, known),
    }
}

fn cbq(mut class: CbqClass, link: Rate, words: &mut Words) -> Result<CbqClass, TextError> {
    const KNOWN: [&str; 14] = [
        "priority",
        "default",
        "pbandwidth",
        "exactbandwidth",
        "borrow",
        "control",
        "admission",
        "maxburst",
        "minburst",
        "maxdelay",
        "packetsize",
        "maxpacketsize",
        "red",
        "ecn",
    ];
    let (mut packet, mut burst, mut delay) = (1500, None, None);
    while let Some(word) = words.option() {
        match word.as_str() {
            "priority" => class.priority = Some(words.number(&word)?),
            "pbandwidth" => class.share = Some(words.percent(&word)?),
            "exactbandwidth" => class.rate = Some(words.rate(&word)?),
            "default" => class.default = true,
            "borrow" => class.borrow = true,
            "control" => class.control = true,
            "red" => class.red = true,
            "ecn" => class.ecn = true,
            "admission" => {
                class.admission = words.value(&word, "cntlload or none", |word| {
                    ["none", "cntlload"]
                        .iter()
                        .position(|one| one.eq_ignore_ascii_case(word))
                })? == 1
            }
            "maxburst" => burst = Some(words.number::<u32>(&word)?),
            "maxdelay" => delay = Some(words.time(&word, Duration::from_millis)?),
            "packetsize" => packet = words.size(&word)?,
            "minburst" | "maxpacketsize" => words.ignore(&word, "classes count bytes")?,
            _ => return Err(unsupported(words, &word, &KNOWN)),
        }
    }
    if class.rate > Some(Rate::ZERO) && class.share.is_some() {
        return Err(words.fault("give it pbandwidth or exactbandwidth, and not both"));
    }
    if class.rate == Some(Rate::ZERO) || (class.rate, class.share) == (None, None) {
        (class.rate, class.share) = (None, Some(0.0));
    }
    class.burst = burst.map(|packets| Bytes::new(packet.saturating_mul(packets.into())));
    let packets = |delay| {
        u32::try_from(class.rate_on(link).bytes_in(delay).get() / packet)
            .unwrap_or(u32::MAX)
            .max(4)
    };
    class.qlimit = delay.map(packets).or(class.qlimit);
    Ok(class)
}

fn priq(mut class: PriqClass, words: &mut Words) -> Result<PriqClass, TextError> {
    while let Some(word) = words.option() {
        match word.as_str() {
            "priority" => class.priority = words.number(&word)?,
            "qlimit" => class.qlimit = Some(words.number(&word)?),
            "default" => class.default = true,
            _ => {
                return Err(unsupported(
                    words,
                    &word,
                    &["priority", "qlimit", "default"],
                ));
            }
        }
    }
    Ok(class)
}

fn jobs(mut class: JobsClass, words: &mut Words) -> Result<(u8, JobsClass), TextError> {
    let mut index = 0;
    while let Some(word) = words.option() {
        match word.as_str() {
            "priority" => index = words.number(&word)?,
            "qlimit" => class.qlimit = Some(words.number(&word)?),
            "default" => class.default = true,
            "adc" => {
                class.max_delay =
                    words.unless_off(|words| words.time(&word, Duration::from_micros))?
            }
            "alc" => class.max_loss = words.unless_off(|words| words.fraction(&word))?,
            "arc" => {
                class.min_rate = words
                    .unless_off(|words| words.rate(&word))?
                    .filter(|&rate| rate > Rate::ZERO)
            }
            "rdc" => class.delay_ratio = words.unless_off(|words| words.real(&word))?,
            "rlc" => class.loss_ratio = words.unless_off(|words| words.real(&word))?,
            _ => {
                return Err(unsupported(
                    words,
                    &word,
                    &[
                        "priority", "qlimit", "default", "adc", "alc", "arc", "rdc", "rlc",
                    ],
                ));
            }
        }
    }
    Ok((index, class))
}
