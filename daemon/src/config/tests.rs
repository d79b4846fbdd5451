use std::{net::SocketAddr, time::Duration};

use intserv::{Bytes, EndpointPattern, ProtocolPattern, Rate};
use serde::Deserialize;

use super::*;
use crate::AccessConfig;

#[derive(Debug, Default, PartialEq, Deserialize)]
#[serde(default, deny_unknown_fields, rename_all = "kebab-case")]
struct Sample {
    #[serde(deserialize_with = "value::metrics")]
    metrics: Option<SocketAddr>,
    udp_interfaces: Vec<String>,
    reservation: Vec<Reservation>,
    access: AccessConfig,
    rate: Option<Rate>,
    memory: Option<Bytes>,
    #[serde(with = "intserv::duration::option")]
    delay: Option<Duration>,
    #[serde(deserialize_with = "value::size")]
    packet: Option<u16>,
    proto: Option<ProtocolPattern>,
    choice: Option<Choice>,
    count: u8,
    share: f64,
    max_loss: f64,
    flag: bool,
    date: Option<toml::value::Datetime>,
    secret: String,
}

#[derive(Debug, PartialEq, Deserialize)]
#[serde(deny_unknown_fields)]
struct Reservation {
    name: String,
    to: Option<EndpointPattern>,
    queue: Option<Queue>,
}

#[derive(Debug, Default, PartialEq, Deserialize)]
#[serde(default, deny_unknown_fields)]
struct Queue {
    dscp: u8,
}

#[derive(Debug, PartialEq, Deserialize)]
#[serde(rename_all = "kebab-case")]
enum Choice {
    PlainOne,
    Tuned(Queue),
}

const ONE: &str = "[[reservation]]\nname = 'a'\n";

fn read(text: &str) -> Document<Sample> {
    Document::parse(text).unwrap_or_else(|fault| panic!("{text}: {fault}"))
}

#[test]
fn what_has_one_meaning_is_read_as_its_plain_form() {
    for (typed, plain) in [
        ("[reservation]\nname = 'a'", ONE),
        ("[[Reservation]]\nNAME = 'a'", ONE),
        ("[[reservations]]\nname = 'a'", ONE),
        ("[[access]]\nmax_rate = '1M'", "access.max-rate = '1M'"),
        ("access.users = [1000, 'b']", "access.users = ['1000', 'b']"),
        ("access.users = 1000", "access.users = ['1000']"),
        ("udp-interfaces = 'e0'", "udp-interfaces = ['e0']"),
        ("udp-interfaces = 'e0, e1'", "udp-interfaces = ['e0', 'e1']"),
        ("proto = 17", "proto = 'udp'"),
        ("count = '24'", "count = 24"),
        ("count = 24.0", "count = 24"),
        ("count = '0x2e'", "count = 46"),
        ("packet = '200'", "packet = 200"),
        ("packet = '1.5kB'", "packet = 1500"),
        ("share = '12.5 %'", "share = 12.5"),
        ("max-loss = '1%'", "max-loss = 0.01"),
        ("flag = 'Yes'", "flag = true"),
        ("flag = 1", "flag = true"),
        ("choice = 'Plain_One'", "choice = 'plain-one'"),
        ("choice = 'tuned'", "[choice.tuned]"),
        ("date = '2030-01-31'", "date = 2030-01-31"),
        ("delay = '2 minutes'", "delay = '120s'"),
        ("metrics = 'localhost:9470'", "metrics = '127.0.0.1:9470'"),
        ("metrics = ':9470'", "metrics = '127.0.0.1:9470'"),
        ("metrics = 9470", "metrics = '127.0.0.1:9470'"),
    ] {
        let document = read(typed);
        assert_eq!(document.value, toml::from_str(plain).unwrap(), "{typed}");
        assert_ne!(document.value, Sample::default(), "{typed}");
        assert_eq!(document.warnings, [], "{typed}");
    }
}

#[test]
fn a_line_that_lacks_only_its_quotes_is_read_with_a_warning() {
    for (typed, plain) in [
        ("flag = yes", "flag = true"),
        ("flag = False # why", "flag = false"),
        ("share = 50%", "share = \"50%\""),
        ("rate = 20 mbit", "rate = \"20 mbit\""),
        ("metrics = [::1]:9470", "metrics = \"[::1]:9470\""),
        (
            "udp-interfaces = [e0, e1]",
            "udp-interfaces = [\"e0\", \"e1\"]",
        ),
        ("; count = 3", "#"),
    ] {
        let document = read(&format!("count = 1\n{typed}"));
        assert_eq!(document.value, read(&format!("count = 1\n{plain}")).value);
        let [warning] = &document.warnings[..] else {
            panic!("{typed}: {:?}", document.warnings);
        };
        assert_eq!(warning.line, Some(2));
        assert!(warning.message.contains(plain), "{warning}");
    }
}

#[test]
fn a_doubtful_value_keeps_its_meaning_and_gets_a_warning_that_a_unit_ends() {
    let to = |end: &str| format!("reservation = [{{ name = 'a', to = '{end}' }}]");
    let plain = |text: &str| text.to_owned();
    for (typed, mend, settled) in [
        (plain("rate = 10"), "10mbit", plain("rate = '10bit'")),
        (plain("rate = '2.5'"), "2.5mbit", plain("rate = 64000")),
        (plain("memory = 256"), "256MiB", plain("memory = '256B'")),
        (plain("delay = '5m'"), "5ms", plain("delay = '5min'")),
        (plain("share = 0.5"), "write 50", plain("share = '0.5%'")),
        (
            to("2001:db8::9:5004"),
            "[2001:db8::9]:5004",
            to("[2001:db8::9:5004]"),
        ),
        (to("::1:80"), "[::1]:80", to("2001:db8::1:2")),
        (to("192.0.2.9/24:80"), "192.0.2.0/24", to("192.0.2.0/24:80")),
        (
            plain("udp-interfaces = ['e0, e1']"),
            "\"e0\", \"e1\"",
            plain("udp-interfaces = ['e0.7', 'br-lan']"),
        ),
        (
            plain("udp-interfaces = ['eth*']"),
            "no wildcards",
            plain("udp-interfaces = []"),
        ),
        (plain("access = [['0']]"), "[access]", plain("[access]")),
    ] {
        let document = read(&format!("\n{typed}"));
        assert_eq!(document.value, toml::from_str(&typed).unwrap());
        let [warning] = &document.warnings[..] else {
            panic!("{typed}: {:?}", document.warnings);
        };
        assert_eq!(warning.line, Some(2));
        assert!(warning.message.contains(mend), "{warning}");
        assert_eq!(read(&settled).warnings, [], "{settled}");
    }
}

#[test]
fn a_fault_names_its_line_and_its_mend() {
    for (before, line, mend) in [
        ("", "raet = '1M'", "did you mean `rate`?"),
        (ONE, "zzz = 1", "use one of name, to, queue"),
        (
            "",
            "[[reservation]]",
            "`name` is missing: add it below [[reservation]]",
        ),
        (ONE, "metrics = ':1'", "move it to the top of the file"),
        (ONE, "max-rate = '1M'", "below a line [access]"),
        ("", "users = ['a']", "below a line [access]"),
        (ONE, "dscp = 1", "`queue.dscp`"),
        ("", "reservation = 'a'", "write a line [[reservation]]"),
        (
            "[reservation]\n",
            "[reservation]",
            "write [[reservation]] above each",
        ),
        ("[[access]]\n", "[[access]]", "a file has one [access]"),
        (ONE, "name = 'b'", "set twice"),
        ("choice = 'tuned'\n", "[choice.tuned]", "remove that line"),
        ("", "choice = 'tuend'", "did you mean `tuned`?"),
        ("", "choice = 1", "one of plain-one, tuned"),
        ("", "share = 12,5", "share = 12.5"),
        ("", "share = '12,5%'", "12.5"),
        ("", "rate = 1,5mbit", "rate = \"1.5mbit\""),
        ("", "rate = nan", "\"NaN\" is not"),
        (
            "",
            "count = 300",
            "`count` takes a whole number from 0 to 255, not 300",
        ),
        ("", "count = 1.5", "a whole number"),
        ("", "flag = 'maybe'", "true or false"),
        ("", "date = '31/01/2030'", "2030-01-31"),
        ("", "metrics = 'localhost'", "\"127.0.0.1:9470\""),
        ("", "metrics = '0.0.0.0:9'", "use 127.0.0.1:9"),
        ("", "udp-interfaces = e0, e1", "[\"e0\", \"e1\"]"),
        ("", "udp-interfaces = ''", "[]"),
        ("", "rate: 1mbit", "rate = \"1mbit\""),
        ("", "rate 1mbit", "rate = \"1mbit\""),
        ("", "rate =", "no value"),
        ("", "```toml", "remove this line"),
        ("", "rate = \"1mbit", "lacks a quote"),
        ("", "rate = '1M' ; why", "start a comment with #"),
        ("", "[[reservation]", "]]"),
        ("", "rate =\u{a0}'1M'", "U+00A0"),
        ("", "rate = “1M”", "U+201C"),
    ] {
        let fault = parse_toml::<Sample>(&format!("\n{before}{line}\n")).unwrap_err();
        assert_eq!(
            fault.line,
            Some(before.lines().count() + 2),
            "{line}: {fault}"
        );
        assert!(fault.message.contains(mend), "{line}: {fault}");
    }
}

#[test]
fn a_secret_is_neither_guessed_nor_shown() {
    for line in ["secret = hunter2", "secret: hunter2", "secret = 12_345"] {
        let fault = parse_toml::<Sample>(line).unwrap_err().to_string();
        assert!(
            !fault.contains("hunter") && !fault.contains("345"),
            "{fault}"
        );
    }
}

#[test]
fn a_later_check_can_name_a_line() {
    let lines = read(&format!("{ONE}\n{ONE}to = ':1'")).lines;
    let line = |place| lines.at(place, "").line;
    assert_eq!(line("reservation.1.to"), Some(6));
    assert_eq!(line("reservation.0.to"), Some(1));
    assert_eq!(line("access.users"), None);
}

#[test]
fn the_keys_of_a_type_are_listed() {
    let keys = keys_of::<Sample>();
    for key in ["metrics", "reservation.queue.dscp", "choice.tuned.dscp"] {
        assert!(keys.contains(&key.into()), "{key} is not in {keys:?}");
    }
    assert!(!keys.iter().any(|key| key.starts_with("date.")));
}
