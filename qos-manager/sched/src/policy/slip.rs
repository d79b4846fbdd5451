//! Settings that are valid, and are unlikely to do what their author meant.

use std::iter::successors;

use intserv::{Bytes, Rate, duration};

use super::{Cbq, CbqClass, Filter, JobsClass, Policy};

/// The two low bits of the ToS byte.
const ECN_BITS: u8 = 0b11;
const FULL_PACKET: Bytes = Bytes::new(1500);

/// What a [`Slip`] is about.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Part {
    /// The discipline as a whole.
    Discipline,
    /// The class with this index.
    Class(usize),
    /// The filter with this index.
    Filter(usize),
}

/// A warning. Its words suit both TOML and altq.conf.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Slip {
    /// Where it is.
    pub part: Part,
    /// What will happen, and the mend.
    pub message: String,
}

impl Slip {
    /// Its place in a `discipline` table, such as `cbq.class.2`.
    pub fn place(&self, policy: &Policy) -> String {
        let name = policy.name();
        match self.part {
            Part::Discipline => name.into(),
            Part::Class(at) => format!("{name}.class.{at}"),
            Part::Filter(at) => format!("{name}.filter.{at}"),
        }
    }
}

impl Policy {
    /// The likely slips in these settings, on a link of this bandwidth.
    pub fn slips(&self, link: Rate) -> Vec<Slip> {
        let mut slips = Vec::new();
        let mut add = |part, message: Option<String>| {
            slips.extend(message.map(|message| Slip { part, message }));
        };
        match self {
            Self::Cbq(cbq) => {
                add(Part::Discipline, idle_efficient(cbq));
                for (at, class) in cbq.class.iter().enumerate() {
                    add(Part::Class(at), starved(cbq, class, link));
                }
            }
            Self::Jobs(jobs) => {
                for (at, class) in jobs.class.iter().enumerate() {
                    add(Part::Class(at), tiny_delay_bound(class, link));
                    add(Part::Class(at), empty_loss_bound(class));
                }
            }
            Self::Fifo(_) | Self::Priq(_) | Self::Csfq(_) => {}
        }
        for (at, filter) in self.filter_list().iter().enumerate() {
            add(Part::Filter(at), tos_for_dscp(filter));
            add(Part::Filter(at), port_without_ports(filter));
        }
        slips
    }
}

fn idle_efficient(cbq: &Cbq) -> Option<String> {
    let has_borrower = cbq.class.iter().any(|class| class.borrow);
    (cbq.efficient && !has_borrower)
        .then(|| "`efficient` has no effect: it serves only classes that have `borrow`".into())
}

/// A class that has no rate, and cannot reach an ancestor that has one.
fn starved(cbq: &Cbq, class: &CbqClass, link: Rate) -> Option<String> {
    let lender = |class: &&CbqClass| {
        let parent = class.parent.as_ref().filter(|_| class.borrow)?;
        cbq.class.iter().find(|other| other.name == *parent)
    };
    // The settings may not have been checked yet, so the parents may form a ring.
    let mut payers = successors(Some(class), lender).take(crate::cbq::LEVELS);
    let has_payer = payers.any(|payer| payer.rate_on(link) > Rate::ZERO);
    if has_payer || (cbq.efficient && class.borrow) {
        return None;
    }
    let name = &class.name;
    Some(if class.borrow {
        format!(
            "class {name:?} has no share, nor has any class that it may borrow from, so its \
             packets are never sent: give one of them a share of the link"
        )
    } else {
        format!(
            "class {name:?} has no share and no `borrow`, so its packets are never sent: give it \
             a share of the link, or `borrow`"
        )
    })
}

fn tiny_delay_bound(class: &JobsClass, link: Rate) -> Option<String> {
    let one_packet = link.time_for(FULL_PACKET);
    let bound = class.max_delay.filter(|&bound| bound < one_packet)?;
    Some(format!(
        "class {:?} has a delay bound of {}, and one full packet holds the link for {}: give a \
         longer one, with its unit, such as 20ms",
        class.name,
        duration::show(bound),
        duration::show(one_packet),
    ))
}

fn empty_loss_bound(class: &JobsClass) -> Option<String> {
    (class.max_loss == Some(1.0)).then(|| {
        format!(
            "class {:?} may lose all its packets, since a loss bound is a fraction: write 0.01 \
             for 1%",
            class.name
        )
    })
}

/// No sender marks its traffic by the ECN bits. A mask shows that the author knows the byte.
fn tos_for_dscp(filter: &Filter) -> Option<String> {
    let tos = filter.tos.filter(|tos| tos & ECN_BITS != 0)?;
    let likely = if tos <= Filter::MAX_DSCP {
        tos
    } else {
        tos >> ECN_BITS.count_ones()
    };
    filter.tos_mask.is_none().then(|| {
        format!(
            "{tos} is matched against the whole ToS byte, where it is DSCP {} with ECN bits set: \
             use `dscp` to match DSCP {likely}, or add a mask to mean the byte",
            tos >> ECN_BITS.count_ones()
        )
    })
}

fn port_without_ports(filter: &Filter) -> Option<String> {
    let protocol = filter.proto.filter(|protocol| !protocol.has_ports())?;
    let names_port = filter.from_port.max(filter.to_port) > Some(0);
    names_port.then(|| {
        format!(
            "protocol {} has no ports, so this filter matches nothing: leave the port out",
            protocol.0
        )
    })
}
