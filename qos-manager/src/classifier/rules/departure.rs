//! The last words on a packet that leaves, once it has its tag.

use qos_netlink::nft::{Family, Hook, Meta, Test, Verdict};

use super::{
    LATE, Layout, pass_reserved,
    rule::{End, rule},
};
use crate::classifier::{ruleset::Ruleset, shape::Version, tags};

impl Layout {
    /// `exempt_tag` takes a packet past the engine. With `marks_tags` each tag is copied to the
    /// mark, which routing and the firewall are done with by now.
    pub(super) fn add_departure(&self, ruleset: &mut Ruleset, exempt_tag: u32, marks_tags: bool) {
        let mut rules = Vec::new();
        if !self.exempt.is_empty() {
            let mut exempt = rule().constant(exempt_tag).store(Meta::Priority);
            if marks_tags {
                exempt = exempt.meta(Meta::Priority).store(Meta::Mark);
            }
            // Control traffic keeps its class, and what the user engine sends is past it already.
            let on_exempt = vec![pass_reserved(Verdict::Return), exempt.then(Verdict::Accept)];
            ruleset.add_chain(Family::Netdev, "exempt", None, on_exempt);
            rules.extend(self.exempt.iter().map(|&prefix| {
                rule()
                    .if_version(Family::Netdev, Version::of(prefix.addr()))
                    .if_within(End::Destination, prefix)
                    .then(Verdict::Jump("exempt".into()))
            }));
        }
        rules.extend(self.untag_acks(ruleset));
        if marks_tags {
            let tagged = rule().if_priority(Test::Equal, tags::TAGS);
            rules.push(tagged.meta(Meta::Priority).store(Meta::Mark).done());
        }
        if rules.is_empty() {
            return;
        }
        let hook = Hook::Egress {
            priority: LATE + 1,
            interface: self.interface.clone(),
        };
        ruleset.add_chain(Family::Netdev, "departure", Some(hook), rules);
    }
}
