//! `filter` and `filter6` commands.

use std::net::{IpAddr, Ipv4Addr};

use intserv::Protocol;
use ipnet::IpNet;
use qos_daemon::config::TextError;
use qos_sched::{
    Policy,
    policy::{Family, Filter},
};

use super::{Declared, InterfaceConfig, Words, value::integer};

fn is_any(word: &str) -> bool {
    word == "*" || word.eq_ignore_ascii_case("any")
}

/// A number, where `any` is 0.
fn number_or_any<T: TryFrom<u64>>(word: &str) -> Option<T> {
    let number = if is_any(word) { 0 } else { integer(word)? };
    number.try_into().ok()
}

/// An address with its mask or length, and a port. Zero stands for any.
fn end(v6: bool, words: &mut Words) -> Result<(Option<IpNet>, Option<u16>), TextError> {
    let text = words.word("an address")?;
    let whole = text.parse::<IpAddr>().ok().map(|address| {
        IpNet::new(address, 0)
            .ok()
            .filter(|_| address.is_unspecified())
            .unwrap_or(address.into())
    });
    let mut network = match whole.or(text.parse().ok()) {
        _ if text == "0" || is_any(&text) => None,
        Some(network) if network.addr().is_ipv6() == v6 => Some(network),
        _ => {
            return Err(words.fault(format!(
                "`{text}` is not an address of this filter's family; names are not looked up"
            )));
        }
    };
    if words.take("netmask") {
        let mask = |word: &str| {
            word.parse()
                .ok()
                .or_else(|| Some(Ipv4Addr::from_bits(integer(word)?.try_into().ok()?)))
        };
        let len = words.value("netmask", "a contiguous mask", |word| {
            ipnet::ipv4_mask_to_prefix(mask(word)?).ok()
        })?;
        if len > 0 && network.is_none() {
            words.warn("the address 0 matches any, so its netmask has no effect");
        }
        network = network.and_then(|network| IpNet::new(network.addr(), len).ok());
    }
    let port = words.value(
        "the port",
        "a number up to 65535, or 0 for any",
        number_or_any,
    )?;
    Ok((
        network
            .filter(|network| network.prefix_len() > 0)
            .map(|network| network.trunc()),
        Some(port).filter(|&port| port != 0),
    ))
}

pub fn parse(
    v6: bool,
    interface: &mut InterfaceConfig,
    words: &mut Words,
) -> Result<(), TextError> {
    let family = Some(if v6 { Family::Ipv6 } else { Family::Ipv4 });
    let mut filter = Filter {
        class: words.word("the class")?,
        family,
        ..Filter::default()
    };
    loop {
        if words.take("name") {
            words.word("the filter's name")?;
        } else if words.take("ruleno") {
            filter.rule = Some(words.number("ruleno")?);
        } else {
            break;
        }
    }
    (filter.to, filter.to_port) = end(v6, words)?;
    (filter.from, filter.from_port) = end(v6, words)?;
    let protocol = words.value("the protocol", "tcp, udp, a number, or 0 for any", |word| {
        number_or_any(word).map(Protocol).or(word.parse().ok())
    })?;
    filter.proto = Some(protocol).filter(|protocol| protocol.0 != 0);
    let known: &[_] = if v6 {
        &["tclass", "tclassmask", "dscp", "flowlabel"]
    } else {
        &["tos", "tosmask", "dscp"]
    };
    while let Some(word) = words.option() {
        match known.iter().position(|one| *one == word) {
            Some(0) => filter.tos = Some(words.number(&word)?),
            Some(1) => filter.tos_mask = Some(words.number(&word)?),
            Some(2) => {
                let dscp = words.value(&word, "a number from 0 to 63", |word| {
                    let dscp = integer(word)?.try_into().ok();
                    dscp.filter(|&dscp| dscp <= Filter::MAX_DSCP)
                })?;
                filter.dscp = Some(dscp);
            }
            Some(_) => filter.flow_label = Some(words.number(&word)?).filter(|&label| label != 0),
            None if word == "gpi" => return Err(words.fault("gpi is not supported")),
            None => return Err(words.unknown("option", &word, known)),
        }
    }
    if filter.tos_mask.is_some() && filter.tos.is_none() {
        return Err(words.fault(format!("{} needs a {}", known[1], known[0])));
    }
    let exists = interface
        .discipline
        .iter()
        .flat_map(Policy::classes)
        .any(|class| class.0 == filter.class);
    match interface.discipline.as_mut().filter(|_| exists) {
        Some(Policy::Cbq(policy)) => policy.filter.push(filter),
        Some(Policy::Priq(policy)) => policy.filter.push(filter),
        Some(Policy::Jobs(policy)) => policy.filter.push(filter),
        _ => {
            return Err(words.fault(format!(
                "{} has no class {} before this line",
                interface.name, filter.class
            )));
        }
    }
    Ok(())
}

/// ALTQ's `tos` is the whole byte, but the QoSbox paper numbers its JoBS classes `tos 1` to
/// `tos 4` and means code points. As bytes, 1 and 3 are ECN marks of unmarked traffic, which no
/// filter is after. So they show that an interface's filters follow the paper, unless anything
/// else in them speaks for the byte. They then match the DSCP, and are returned as they were.
pub fn take_qosbox_bytes(declared: &mut Declared, warnings: &mut Vec<TextError>) -> Vec<Filter> {
    let Some(Policy::Jobs(jobs)) = &mut declared.interface.discipline else {
        return Vec::new();
    };
    let is_telling = |filter: &Filter| matches!(filter.tos, Some(1 | 3));
    let means_byte = |filter: &Filter| {
        filter.tos_mask.is_some() || filter.dscp.is_some() || filter.tos > Some(Filter::MAX_DSCP)
    };
    let has_room_for_both = 2 * jobs.filter.len() <= Filter::MAX_COUNT;
    let follows_paper = has_room_for_both && !jobs.filter.iter().any(means_byte);
    let Some(telling) = jobs
        .filter
        .iter()
        .position(is_telling)
        .filter(|_| follows_paper)
    else {
        return Vec::new();
    };
    let bytes = jobs
        .filter
        .iter()
        .filter(|one| one.tos.is_some())
        .cloned()
        .collect();
    for filter in &mut jobs.filter {
        filter.dscp = filter.tos.take();
    }
    warnings.push(TextError {
        line: declared.filter_lines.get(telling).copied(),
        message: format!(
            "each `tos` of {} is tried as a DSCP, as in the QoSbox paper, and then as the whole \
             byte: write `dscp` in its place, or add `tosmask 0xff`, to mean just one",
            declared.interface.name
        ),
    });
    bytes
}

/// Puts those back, to be tried last, so that a file of format 1 goes on matching its bytes.
pub fn keep_bytes(declared: &mut Declared, bytes: Vec<Filter>) {
    if let Some(Policy::Jobs(jobs)) = &mut declared.interface.discipline {
        jobs.filter.splice(..0, bytes);
    }
}
