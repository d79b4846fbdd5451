//! altq.conf, read into the same settings as TOML.

mod class;
mod filter;
mod words;

use std::collections::HashMap;

use qos_daemon::config::TextError;
use qos_sched::{Policy, policy};
use words::Words;

use super::{Config, InterfaceConfig};

const COMMANDS: [&str; 5] = ["interface", "class", "filter", "filter6", "conditioner"];

/// An interface, and what is known of it so far.
struct Declared {
    interface: InterfaceConfig,
    /// Its `qlimit`, which is the default for its classes.
    limit: Option<u32>,
    /// The `priority` of each of its JoBS classes.
    indexes: Vec<u8>,
    /// Its own line, and that of each class.
    lines: HashMap<Option<String>, usize>,
}

/// Whether the first command of `text` is one of altq.conf, and not a TOML key.
pub fn is_altq(text: &str) -> bool {
    let first = words::commands(text).into_iter().next();
    first.is_some_and(|mut words| {
        words
            .next()
            .is_some_and(|word| COMMANDS.contains(&word.as_str()))
            && !words
                .next()
                .is_some_and(|word| word.starts_with(['=', '.']))
    })
}

/// The settings, and a note for each word that was read and has no effect.
pub fn parse(text: &str) -> Result<(Config, Vec<TextError>), TextError> {
    let (mut all, mut notes) = (Vec::new(), Vec::new());
    for mut words in words::commands(text) {
        let line = words.line;
        match words.word("a command")?.as_str() {
            "interface" => {
                let (interface, limit) = interface(&mut words, &mut notes)?;
                all.push(Declared {
                    interface,
                    limit,
                    indexes: Vec::new(),
                    lines: [(None, line)].into(),
                });
            }
            "class" => {
                let kind = words.word("a discipline")?;
                let declared = declared(&mut all, &mut words)?;
                let name = class::parse(&kind, declared, &mut words, &mut notes)?;
                declared.lines.insert(Some(name), line);
            }
            command @ ("filter" | "filter6") => filter::parse(
                command == "filter6",
                &mut declared(&mut all, &mut words)?.interface,
                &mut words,
            )?,
            "conditioner" => return Err(words.fault("conditioner is not supported")),
            other => return Err(words.unknown("command", other, &COMMANDS[..4])),
        }
    }
    for Declared {
        interface, lines, ..
    } in &all
    {
        interface.check().map_err(|message| {
            let class = message
                .strip_prefix("class \"")
                .and_then(|rest| rest.split('"').next());
            let line = lines.get(&class.map(String::from)).copied();
            TextError { line, message }
        })?;
    }
    Ok((
        Config {
            interfaces: all.into_iter().map(|one| one.interface).collect(),
            ..Config::default()
        },
        notes,
    ))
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

/// Also returns `qlimit`.
fn interface(
    words: &mut Words,
    notes: &mut Vec<TextError>,
) -> Result<(InterfaceConfig, Option<u32>), TextError> {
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
    let (mut bandwidth, mut qlimit, mut separate, mut efficient, mut kind) =
        (None, None, false, false, None);
    while let Some(word) = words.next() {
        match word.as_str() {
            "bandwidth" => bandwidth = Some(words.rate(&word)?),
            "qlimit" => qlimit = Some(words.number(&word)?),
            "tbrsize" => words.ignore(
                &word,
                "the link's bucket is sized from its bandwidth",
                notes,
            )?,
            "separate" => separate = true,
            "efficient" => efficient = true,
            "cbq" | "cbq-wrr" | "cbq-prr" | "priq" | "jobs" | "fifoq" => kind = Some(word),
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
    Ok((
        InterfaceConfig {
            discipline: Some(discipline),
            ..InterfaceConfig::new(&name, bandwidth)
        },
        qlimit,
    ))
}

#[cfg(test)]
mod tests {
    use qos_daemon::config::parse_toml;

    use super::*;

    const CBQ: &str =
        "interface e0 bandwidth 10M cbq\nclass cbq e0 root NULL pbandwidth 100 default\n";

    #[test]
    fn it_means_the_same_as_its_toml() {
        let altq = "interface e0\\\n bandwidth 1.5M efficient cbq-prr # note\n\
                    class cbq e0 root NULL pbandwidth 100 default\n\
                    class cbq e0 web root exactbandwidth 120K borrow red maxdelay 1000 packetsize 1K maxburst 4 minburst 2\n\
                    filter e0 web ruleno 7 10.1.0.0 netmask 0xffff0000 80 0 0 6 tos 0x10 tosmask 0xfc\n\
                    filter6 e0 web ::0 0 2001:db8::/32 53 17 flowlabel 9\n\
                    interface e1 bandwidth 2M qlimit 50 jobs\n\
                    class jobs e1 a NULL priority 1 default adc -1\n\
                    class jobs e1 b NULL priority 0 adc 2000 alc 0.01 arc 1M rdc 2 rlc -1\n";
        let toml = "[[interface]]\nname = 'e0'\nbandwidth = '1500k'\n[interface.discipline.cbq]\nefficient = true\npacket-round-robin = true\n\
                    class = [{ name = 'root', share = 100, default = true },\n\
                    { name = 'web', parent = 'root', rate = '120k', borrow = true, red = true, qlimit = 14, burst = 4096 }]\n\
                    filter = [{ class = 'web', rule = 7, family = 'ipv4', to = '10.1.0.0/16', to-port = 80, proto = 'tcp', tos = 16, tos-mask = 252 },\n\
                    { class = 'web', family = 'ipv6', from = '2001:db8::/32', from-port = 53, proto = 'udp', flow-label = 9 }]\n\
                    [[interface]]\nname = 'e1'\nbandwidth = '2M'\n[interface.discipline.jobs]\nqlimit = 50\n\
                    class = [{ name = 'b', max-delay = '2ms', max-loss = 0.01, min-rate = '1M', delay-ratio = 2 }, { name = 'a', default = true }]";
        assert!(is_altq(altq) && !is_altq(toml) && !is_altq("interface = []"));
        let (config, notes) = parse(altq).unwrap();
        assert_eq!(Ok(&config), parse_toml(toml).as_ref());
        assert_eq!(Ok(&config), parse_toml(&config.to_toml()).as_ref());
        assert_eq!(
            notes.iter().map(|note| note.line).collect::<Vec<_>>(),
            [Some(4)]
        );
    }

    #[test]
    fn each_fault_has_its_line() {
        for (line, expected) in [
            ("interface e1 bandwidth 1M hfsc", "hfsc is not supported"),
            (
                "class cbq e0 a root pbandwith 5",
                "did you mean `pbandwidth`",
            ),
            ("class cbq e0 a root pbandwidth 101", "from 0 to 100"),
            ("class cbq e0 a nobody pbandwidth 1", "must come before it"),
            ("class cbq e0 a root pbandwidth", "pbandwidth needs"),
            (
                "class cbq e0 a root pbandwidth 1 rio",
                "rio is not supported",
            ),
            ("class jobs e0 a NULL", "has the cbq discipline"),
            ("class cbq e9 a root", "no `interface e9`"),
            ("filter e0 nobody 0 0 0 0 6", "no class"),
            (
                "filter e0 root 10.0.0.0 netmask 0xff00ff00 0 0 0 6",
                "contiguous",
            ),
            ("filter e0 root example.org 0 0 0 6", "not an address"),
        ] {
            let fault = parse(&format!("{CBQ}{line}")).unwrap_err().to_string();
            assert!(
                fault.starts_with("line 3: ") && fault.contains(expected),
                "{fault}"
            );
        }
    }
}
