//! `filter` and `filter6` commands.

use std::net::{IpAddr, Ipv4Addr};

use intserv::Protocol;
use ipnet::IpNet;
use qos_daemon::config::TextError;
use qos_sched::{
    Policy,
    policy::{Family, Filter},
};

use super::{InterfaceConfig, Words, words::integer};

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
        _ if text == "0" => None,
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
        network = network.and_then(|network| IpNet::new(network.addr(), len).ok());
    }
    let port = words.number("the port")?;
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
    filter.proto = Some(Protocol(words.number("the protocol")?)).filter(|protocol| protocol.0 != 0);
    let known: &[_] = if v6 {
        &["tclass", "tclassmask", "flowlabel"]
    } else {
        &["tos", "tosmask"]
    };
    while let Some(word) = words.next() {
        match known.iter().position(|one| *one == word) {
            Some(0) => filter.tos = Some(words.number(&word)?),
            Some(1) => filter.tos_mask = Some(words.number(&word)?),
            Some(_) => filter.flow_label = Some(words.number(&word)?).filter(|&label| label != 0),
            None if word == "gpi" => return Err(words.fault("gpi is not supported")),
            None => return Err(words.unknown("option", &word, known)),
        }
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
