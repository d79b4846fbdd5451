//! Learning whose an arriving flow is.
//!
//! On arrival a packet has no socket yet, and NAT has not been undone. So TCP and UDP flows are
//! looked up where those are known, and remembered as they are on the wire. A flow that this side
//! begins is thus known before its first answer, and any other from its second packet on.
//!
//! | Hook | Sees | Knows |
//! |---|---|---|
//! | `output` | Answers from this host | The socket, and its tag |
//! | `input` | The flow, if it is for this host | The socket, and the address behind NAT |
//! | `forward` | The flow, if NAT has changed it | The address behind NAT |
//! | `postrouting` | The answers to such a flow | The same |

use std::time::Duration;

use qos_netlink::nft::{
    Datatype, Expiry, Family, Hook, Meta, Set, SetOperation, Test, Tracked, Verdict, Way,
};

use super::{
    AFTER_NAT, LATE, Layout, PATHS,
    rule::{Builder, View, rule},
};
use crate::classifier::{
    ruleset::{Contents, Rule, Ruleset},
    shape::{SenderKind, Shape, Tier, Version},
};

/// A flow is forgotten after this long with no packet either way.
const FLOWS: Expiry = Expiry {
    timeout: Duration::from_secs(120),
    capacity: 1 << 17,
};
/// A flow is looked up again this often, as a rule cannot change a value that a map has.
const RECENT: Expiry = Expiry {
    timeout: Duration::from_secs(1),
    ..FLOWS
};
/// What the names of the sets of [`RECENT`] flows end in.
pub const RECENT_SUFFIX: &str = "_recent";

const TCP_AND_UDP: [u8; 2] = [6, 17];
/// `IPS_SRC_NAT` and `IPS_DST_NAT`.
const TRANSLATED: u32 = 0x30;

/// One map of learnt flows. Ordinary users have their own, and so cannot fill root's. So have tags,
/// which only answers show.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Memory {
    pub tier: Tier,
    by_tag: bool,
    version: Version,
}

impl Memory {
    fn of(shape: &Shape) -> Self {
        Self {
            tier: shape.tier,
            by_tag: shape.sender == SenderKind::Tagged,
            version: shape.version,
        }
    }

    pub fn flows(&self) -> String {
        let tier = match self.tier {
            Tier::Privileged => "",
            Tier::Ordinary => "_ordinary",
        };
        let kind = if self.by_tag { "_tagged" } else { "" };
        format!("{}{tier}{kind}_flows", self.version)
    }

    fn recent(&self) -> String {
        format!("{}{RECENT_SUFFIX}", self.flows())
    }

    fn add_sets(&self, ruleset: &mut Ruleset) {
        let address = self.version.address();
        let set = |value, expiry| Set {
            key: vec![
                address,
                address,
                Datatype::Protocol,
                Datatype::Port,
                Datatype::Port,
            ],
            value,
            expiry: Some(expiry),
        };
        let flows = set(Some(Datatype::Priority), FLOWS);
        ruleset.add_set(Family::Inet, &self.flows(), flows, Contents::Open);
        ruleset.add_set(
            Family::Inet,
            &self.recent(),
            set(None, RECENT),
            Contents::Open,
        );
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum Stage {
    Output,
    Input,
    Forward,
    Postrouting,
}

/// The packets of one stage that NAT has left alone, or has changed on their way in a connection.
#[derive(Debug, Clone, Copy)]
struct Site {
    stage: Stage,
    translated: Option<Way>,
}

impl Stage {
    const ALL: [Self; 4] = [Self::Output, Self::Input, Self::Forward, Self::Postrouting];

    fn name(self) -> &'static str {
        match self {
            Self::Output => "output",
            Self::Input => "input",
            Self::Forward => "forward",
            Self::Postrouting => "postrouting",
        }
    }

    fn hook(self) -> Hook {
        match self {
            // Before the classifier of what leaves can change a socket's tag.
            Self::Output => Hook::Output { priority: LATE - 1 },
            // Before source NAT, which has priority 100.
            Self::Input => Hook::Input { priority: 99 },
            Self::Forward => Hook::Forward { priority: LATE },
            Self::Postrouting => AFTER_NAT,
        }
    }

    fn sees_answers(self) -> bool {
        matches!(self, Self::Output | Self::Postrouting)
    }

    /// The rules that end its chain for the packets of other interfaces.
    fn pass_others(self) -> Vec<Rule> {
        let crossed = match self.sees_answers() {
            true => Meta::OutputInterface,
            false => Meta::InputInterface,
        };
        let mut tests = vec![rule().meta(crossed).absent_from(PATHS)];
        if self == Self::Postrouting {
            // This host's own have had their turn.
            tests.push(rule().meta(Meta::InputInterface).equals(&[0; 4]));
        }
        tests
            .into_iter()
            .map(|test| test.then(Verdict::Accept))
            .collect()
    }
}

impl Site {
    /// Whether it can match `shape`, and the ingress hook may need it to.
    fn looks_up(self, shape: &Shape) -> bool {
        let is_local = matches!(self.stage, Stage::Output | Stage::Input);
        match (shape.sender, shape.tier) {
            (SenderKind::Tagged, _) => self.stage == Stage::Output,
            (SenderKind::Anybody, Tier::Privileged) => self.translated.is_some(),
            _ => is_local,
        }
    }

    /// The flow with this side's end as NAT has left it, and as it was before.
    fn views(self) -> (View, View) {
        let now = match self.stage.sees_answers() {
            true => View::ANSWER,
            false => View::AS_IS,
        };
        let untranslated = self.translated;
        (
            now,
            View {
                untranslated,
                ..now
            },
        )
    }

    fn on_the_wire(self) -> View {
        let (now, before) = self.views();
        if self.stage.sees_answers() {
            now
        } else {
            before
        }
    }

    fn test(self, version: Version) -> Builder {
        let of_version = rule().if_version(Family::Inet, version);
        let Some(way) = self.translated else {
            return of_version;
        };
        of_version
            .tracked(Tracked::Status, 4)
            .masked(&TRANSLATED.to_ne_bytes())
            .compare(Test::NotEqual, &[0; 4])
            .tracked(Tracked::Way, 1)
            .equals(&[way as u8])
    }

    fn name(self) -> String {
        let way = match self.translated {
            None => "",
            Some(Way::Original) => "_original",
            Some(Way::Reply) => "_reply",
        };
        format!("{}{way}", self.stage.name())
    }

    /// The rules that bring what `memory` has of a flow up to date. `shapes` are in order of rank.
    fn learn(self, memory: Memory, shapes: &[Shape]) -> Vec<Rule> {
        let tuple = |rule: Builder| rule.tuple(memory.version, self.on_the_wire());
        let mut rules = vec![
            tuple(rule())
                .found_in(&memory.recent())
                .then(Verdict::Return),
            tuple(rule())
                .change(SetOperation::Delete, &memory.flows())
                .done(),
        ];
        // A flow may be named by either address.
        let (now, before) = self.views();
        let views = if now == before {
            vec![now]
        } else {
            vec![now, before]
        };
        for shape in shapes {
            for &view in &views {
                let learnt =
                    rule()
                        .key(shape, view)
                        .copy(&shape.to_string(), &memory.flows(), tuple);
                rules.push(tuple(learnt).add_to(&memory.recent()).then(Verdict::Return));
            }
        }
        rules
    }
}

impl Layout {
    /// Those for translated packets come first. Without NAT there are none, since their rules
    /// would turn connection tracking on.
    fn sites(&self, stage: Stage) -> Vec<Site> {
        let mut ways = Vec::new();
        if self.has_nat && stage != Stage::Output {
            ways.extend([Some(Way::Original), Some(Way::Reply)]);
        }
        if matches!(stage, Stage::Output | Stage::Input) {
            ways.push(None);
        }
        let site = |translated| Site { stage, translated };
        ways.into_iter().map(site).collect()
    }

    /// The maps that flows are learnt in, the highest rank first.
    pub(super) fn memories(&self, version: Version) -> Vec<Memory> {
        let sites: Vec<Site> = Stage::ALL
            .into_iter()
            .flat_map(|one| self.sites(one))
            .collect();
        let shapes = self.shapes(version, |shape| {
            sites.iter().any(|site| site.looks_up(shape))
        });
        let mut memories: Vec<Memory> = shapes.iter().map(Memory::of).collect();
        memories.dedup();
        memories
    }

    pub(super) fn add_learning(&self, ruleset: &mut Ruleset) {
        for stage in Stage::ALL {
            let mut dispatch = Vec::new();
            for site in self.sites(stage) {
                let add = |version| self.add_site(ruleset, site, version);
                dispatch.extend(Version::BOTH.into_iter().filter_map(add));
            }
            if dispatch.is_empty() {
                continue;
            }
            let with_ports = format!("{}_with_ports", stage.name());
            let mut rules = stage.pass_others();
            rules.extend(TCP_AND_UDP.map(|protocol| {
                let of_protocol = rule().meta(Meta::Protocol).equals(&[protocol]);
                of_protocol.then(Verdict::Goto(with_ports.clone()))
            }));
            ruleset.add_chain(Family::Inet, &with_ports, None, dispatch);
            ruleset.add_chain(Family::Inet, stage.name(), Some(stage.hook()), rules);
        }
    }

    /// Adds the chains of a site that has something to look up, and returns the rule that leads there.
    fn add_site(&self, ruleset: &mut Ruleset, site: Site, version: Version) -> Option<Rule> {
        let mut jumps = Vec::new();
        for memory in self.memories(version) {
            let shapes = self.shapes(version, |one| {
                Memory::of(one) == memory && site.looks_up(one)
            });
            if shapes.is_empty() {
                continue;
            }
            memory.add_sets(ruleset);
            let name = format!("{}_{}", site.name(), memory.flows());
            ruleset.add_chain(Family::Inet, &name, None, site.learn(memory, &shapes));
            jumps.push(rule().then(Verdict::Jump(name)));
        }
        if jumps.is_empty() {
            return None;
        }
        let name = format!("{}_{version}", site.name());
        ruleset.add_chain(Family::Inet, &name, None, jumps);
        Some(site.test(version).then(Verdict::Goto(name)))
    }
}
