//! Selectors for what arrives. Their [`Sender`] is then the one who receives.

use std::net::IpAddr;

use intserv::FlowPattern;

use super::{Selector, Sender};

/// The selectors that the rules can match, for a reservation that has these. `addresses_in` gives
/// the addresses of a namespace.
pub fn of(
    selectors: &[Selector],
    mut addresses_in: impl FnMut(u32) -> Vec<IpAddr>,
) -> Vec<Selector> {
    if selectors.is_empty() {
        return vec![Sender::Tagged.into()];
    }
    let mut matchable = Vec::new();
    for &selector in selectors {
        match selector.sender {
            // An arriving packet shows no user. The flow is to a port that is known to be theirs,
            // and an ordinary user's flows are looked up only if they are for this host.
            Sender::User(_) => matchable.push(selector.flow.into()),
            // Behind a bridge, nothing else tells one container from another.
            Sender::Namespace(id) => {
                let to = |address| narrowed(selector.flow, address).map(Selector::from);
                matchable.extend(addresses_in(id).into_iter().filter_map(to));
            }
            _ => matchable.push(selector),
        }
    }
    matchable
}

/// The part of `flow` that goes to `address`, if there is any.
fn narrowed(flow: FlowPattern, address: IpAddr) -> Option<FlowPattern> {
    let is_named = flow
        .to
        .prefix()
        .is_none_or(|prefix| prefix.contains(&address));
    let is_its_version = flow.is_ipv4().is_none_or(|v4| v4 == address.is_ipv4());
    let bits = if address.is_ipv4() { 32 } else { 128 };
    let to = flow.to.with_prefix(address, bits).ok()?;
    (is_named && is_its_version && !address.is_loopback())
        .then(|| FlowPattern::new(flow.protocol, flow.from, to))
}
