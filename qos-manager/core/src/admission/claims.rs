//! Who has which packets on one link, so that no promise is made for another's.

use std::collections::{BTreeMap, HashMap};

use intserv::{Endpoint, Flow, FlowPattern, Specificity};

use crate::{FlowIndex, Refusal, Selector, Sender, Slot};

/// Selectors that rank by their flows alone.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
struct Rank {
    is_privileged: bool,
    sender: Sender,
}

impl Rank {
    /// A tagged socket is its own reservation's, so such a selector has no rival.
    fn of(selector: &Selector, user: Option<u32>) -> Option<Self> {
        (selector.sender != Sender::Tagged).then(|| Self {
            is_privileged: user.is_none(),
            sender: selector.sender,
        })
    }
}

/// Plain flows are many, and only an equal one can clash with one, so they are kept apart.
#[derive(Debug, Default)]
struct Flows {
    plain: HashMap<FlowPattern, Slot>,
    wide: HashMap<FlowPattern, Slot>,
    wide_index: FlowIndex<FlowPattern>,
}

impl Flows {
    fn insert(&mut self, flow: FlowPattern, slot: Slot) {
        if flow.exact().is_some() {
            self.plain.insert(flow, slot);
        } else {
            self.wide.insert(flow, slot);
            self.wide_index.insert(&flow, flow);
        }
    }

    fn remove(&mut self, flow: &FlowPattern) {
        if self.plain.remove(flow).is_none() {
            self.wide.remove(flow);
            self.wide_index.remove(flow, *flow);
        }
    }

    /// The wide flows that may overlap `flow`.
    fn wide_near(&self, flow: &FlowPattern) -> impl Iterator<Item = (&FlowPattern, &Slot)> {
        let near = self.wide_index.near(flow).into_iter();
        near.filter_map(|wide| self.wide.get_key_value(&wide))
    }

    /// The flow of another slot that leaves it open who has some of `flow`'s packets.
    fn rival(&self, slot: Slot, flow: &FlowPattern) -> Option<FlowPattern> {
        let clashes = |(other, &holder): (&FlowPattern, &Slot)| {
            (holder != slot && flow.is_ambiguous_with(other)).then_some(*other)
        };
        let plain = match flow.exact() {
            Some(_) => self.plain.get_key_value(flow).and_then(clashes),
            None => self.plain.iter().find_map(clashes),
        };
        plain.or_else(|| self.wide_near(flow).find_map(clashes))
    }

    /// Whether one of these, which have this `specificity`, takes in all of `flow`.
    fn contain(&self, specificity: Specificity, flow: &FlowPattern) -> bool {
        let plain = widened(flow, specificity).map(FlowPattern::from);
        plain.is_some_and(|plain| self.plain.contains_key(&plain))
            || self.wide_near(flow).any(|(wide, _)| wide.contains(flow))
    }
}

/// The plain flow around `flow` that names no more than those of this `specificity` do.
fn widened(flow: &FlowPattern, specificity: Specificity) -> Option<Flow> {
    let named = |precision| precision == intserv::Precision::Single;
    let keep = |end: Endpoint, address, port| Endpoint {
        address: end.address.filter(|_| named(address)),
        port: end.port.filter(|_| named(port)),
    };
    let parts = specificity;
    Some(Flow {
        protocol: flow.protocol.single()?,
        from: keep(flow.from.widened(), parts.from_address, parts.from_port),
        to: keep(flow.to.widened(), parts.to_address, parts.to_port),
    })
}

/// The selectors of the sessions on one link. `user` is a session's owner, if an ordinary user.
#[derive(Debug, Default)]
pub struct Claims(HashMap<Rank, BTreeMap<Specificity, Flows>>);

impl Claims {
    /// Fails if `slot` could not be sure of the packets that `selector` names.
    pub fn check(&self, slot: Slot, user: Option<u32>, selector: &Selector) -> Result<(), Refusal> {
        let flow = selector.flow;
        if user.is_some() && self.is_overruled(selector) {
            return Err(Refusal::Overruled(Box::new(flow)));
        }
        let rank = Rank::of(selector, user).and_then(|rank| self.0.get(&rank));
        let equals = rank.and_then(|rank| rank.get(&flow.specificity()));
        match equals.and_then(|equals| equals.rival(slot, &flow)) {
            None => Ok(()),
            Some(other) if other.contains(&flow) => Err(Refusal::Conflict(Box::new(flow))),
            Some(other) => Err(Refusal::Overlap(Box::new([flow, other]))),
        }
    }

    /// Whether a privileged selector leaves an ordinary user's nothing to match.
    fn is_overruled(&self, selector: &Selector) -> bool {
        let privileged = |sender| {
            let is_privileged = true;
            self.0.get(&Rank {
                is_privileged,
                sender,
            })
        };
        let ranks = [Sender::Anybody, selector.sender].map(privileged);
        let mut all = ranks.into_iter().flatten().flatten();
        all.any(|(&specificity, flows)| flows.contain(specificity, &selector.flow))
    }

    pub fn insert(&mut self, slot: Slot, user: Option<u32>, selector: &Selector) {
        if let Some(rank) = Rank::of(selector, user) {
            let of_rank = self.0.entry(rank).or_default();
            let flows = of_rank.entry(selector.flow.specificity()).or_default();
            flows.insert(selector.flow, slot);
        }
    }

    pub fn remove(&mut self, user: Option<u32>, selector: &Selector) {
        let specificity = selector.flow.specificity();
        if let Some(rank) = Rank::of(selector, user)
            && let Some(of_rank) = self.0.get_mut(&rank)
            && let Some(flows) = of_rank.get_mut(&specificity)
        {
            flows.remove(&selector.flow);
            if flows.plain.is_empty() && flows.wide.is_empty() {
                of_rank.remove(&specificity);
            }
            if of_rank.is_empty() {
                self.0.remove(&rank);
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use intserv::{EndpointPattern, Protocol};

    use super::*;

    const USER: Option<u32> = Some(1000);

    fn udp(from: &str, to: &str, user: Option<u32>) -> Selector {
        let end = |text: &str| text.parse::<EndpointPattern>().unwrap();
        Selector::from(FlowPattern::new(Protocol::UDP, end(from), end(to))).confined_to(user)
    }

    #[test]
    fn ranges_may_nest_but_not_cross() {
        let mut claims = Claims::default();
        claims.insert(Slot(1), None, &udp("*", ":10-20", None));
        let check = |slot, to| claims.check(Slot(slot), None, &udp("*", to, None));
        for fine in [":12-14", ":1-100", ":21-30", ":15", "10.0.0.1:15-25"] {
            assert_eq!(check(2, fine), Ok(()), "{fine}");
        }
        assert!(matches!(check(2, ":10-20"), Err(Refusal::Conflict(_))));
        assert!(matches!(check(2, ":15-25"), Err(Refusal::Overlap(_))));
        assert_eq!(check(1, ":15-25"), Ok(()));
    }

    #[test]
    fn a_user_blocks_nobody_and_gives_way_to_root() {
        let flow = |user| udp("10.0.0.1:4000", "10.0.0.2:5004", user);
        let mut claims = Claims::default();
        claims.insert(Slot(1), USER, &flow(USER));
        assert_eq!(claims.check(Slot(2), None, &flow(None)), Ok(()));
        assert_eq!(claims.check(Slot(2), Some(7), &flow(Some(7))), Ok(()));
        assert!(claims.check(Slot(2), USER, &flow(USER)).is_err());
        for (to, overrules) in [(":5004", true), ("10.0.0.0/8", true), (":5005", false)] {
            let roots = udp("*", to, None);
            claims.insert(Slot(2), None, &roots);
            assert_eq!(claims.is_overruled(&flow(USER)), overrules, "{to}");
            claims.remove(None, &roots);
        }
        assert!(!claims.is_overruled(&flow(USER)));
    }
}
