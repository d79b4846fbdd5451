//! Objects of our own, for what RSVP has no way to say between the two ends of a path. Their class
//! is one for private use, which a node that does not know it passes on.

use std::{fmt, net::IpAddr, time::Duration};

use bytes::Buf;
use intserv::Rate;

use crate::{
    Object,
    fields::{address, octets, words},
    frame::class,
    spec,
};

/// A private object starts with an enterprise number. No vendor has this one.
const ENTERPRISE: [u8; 4] = [0; 4];

const CONDITIONS: u8 = 1;
const REPORT: u8 = 2;
const PROXY: u8 = 3;
pub(crate) const ACTIVITY: u8 = 4;
pub(crate) const TROUBLE: u8 = 5;

pub(crate) fn object(ctype: u8, fields: &[u8]) -> Object {
    Object {
        class: class::PRIVATE,
        ctype,
        body: [&ENTERPRISE, fields].concat(),
    }
}

pub(crate) fn fields(object: &Object, ctype: u8) -> Option<&[u8]> {
    let is_wanted = (object.class, object.ctype) == (class::PRIVATE, ctype);
    object.body.strip_prefix(&ENTERPRISE).filter(|_| is_wanted)
}

/// In a Path: what the sender asks of its reservation.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Conditions {
    /// A partial path is to be refused.
    pub whole_path: bool,
    /// The most that the end-to-end delay bound may be. Whole microseconds travel.
    pub delay: Option<Duration>,
    /// What a hop may shrink the rate to.
    pub min_rate: Option<Rate>,
}

impl Conditions {
    /// The longest delay that can travel.
    pub const MAX_DELAY: Duration = Duration::from_micros(u32::MAX as u64);

    /// Those in `objects`, or none at all.
    pub fn find(objects: &[Object]) -> Self {
        objects.iter().find_map(Self::read).unwrap_or_default()
    }

    fn read(object: &Object) -> Option<Self> {
        let mut buf = fields(object, CONDITIONS)?;
        let flags = buf.try_get_u32().ok()?;
        let micros = buf.try_get_u32().ok()?;
        let min_rate = spec::rate(buf.try_get_u32().ok()?);
        Some(Self {
            whole_path: flags & 1 == 1,
            delay: (micros > 0).then(|| Duration::from_micros(micros.into())),
            min_rate: min_rate.filter(|&rate| rate > Rate::ZERO),
        })
    }
}

impl From<Conditions> for Object {
    fn from(conditions: Conditions) -> Self {
        let micros = |delay: Duration| delay.min(Conditions::MAX_DELAY).as_micros().max(1) as u32;
        let values = [
            conditions.whole_path.into(),
            conditions.delay.map_or(0, micros),
            conditions.min_rate.map_or(0, spec::rate_bits),
        ];
        object(CONDITIONS, &words(&values))
    }
}

/// Why a path is not known to be reserved from end to end. Of several, the last here is told,
/// since it says the most.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Gap {
    /// The nodes from some hop on send no report.
    Unreported = 1,
    /// A proxy answered, and there are routers between it and the receiver.
    BeyondProxy,
    /// A break bit of the ADSPEC is set.
    Broken,
    /// The TTL shows a router without RSVP.
    NoRsvp,
    /// A router has stopped answering, or has restarted and not reserved again. Paths may have
    /// passed it meanwhile, as they pass one without RSVP.
    Silent,
    /// A hop runs RSVP, and nothing schedules its link.
    Unmanaged,
    /// The sender's data has left it, and a hop's reservation has matched none.
    Unmatched,
    /// A hop cannot tell which of its routes the data takes.
    Multipath,
    /// A hop comes after a NAT, and does not know the translated flow.
    Translated,
}

impl Gap {
    pub(crate) const ALL: [Self; 9] = [
        Self::Unreported,
        Self::BeyondProxy,
        Self::Broken,
        Self::NoRsvp,
        Self::Silent,
        Self::Unmanaged,
        Self::Unmatched,
        Self::Multipath,
        Self::Translated,
    ];
}

impl fmt::Display for Gap {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Unreported => "the other RSVP nodes do not say whether all their hops reserved",
            Self::BeyondProxy => "the routers beyond the proxy are best effort",
            Self::Broken => "a hop on the way is best effort",
            Self::Silent => "a router's RSVP has stopped answering",
            Self::NoRsvp => "a router on the way runs no RSVP, and is best effort",
            Self::Unmanaged => "a link on the way has no qos-manager, and is best effort",
            Self::Unmatched => {
                "the data does not match a hop's reservation: a NAT rule translates it, or it is \
                 dropped or takes another route"
            }
            Self::Multipath => {
                "a hop cannot tell which of its routes the data takes: give the source port, and \
                 route by addresses and ports alone, as net.ipv4.fib_multipath_hash_policy=3 does"
            }
            Self::Translated => "a hop after a NAT cannot know the translated flow",
        })
    }
}

/// In a Resv: what is known of the whole path that it has been admitted on.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Hash)]
pub struct Report {
    /// The hops that are known to reserve.
    pub hops: u8,
    /// `None` if all do.
    pub gap: Option<Gap>,
    /// A hop has shrunk the rate.
    pub is_reduced: bool,
    /// The end-to-end delay bound in microseconds, or 0 if there is none.
    pub bound_micros: u32,
}

impl Report {
    /// What holds for all the reports in `objects`.
    pub fn find(objects: &[Object]) -> Option<Self> {
        objects.iter().filter_map(Self::read).reduce(Self::merge)
    }

    /// The report that `object` is, if it is one.
    pub fn read(object: &Object) -> Option<Self> {
        let mut buf = fields(object, REPORT)?;
        let [flags, gap, _, hops] = buf.try_get_u32().ok()?.to_be_bytes();
        let known = Gap::ALL.into_iter().find(|&one| one as u8 == gap);
        Some(Self {
            hops,
            gap: (gap > 0).then(|| known.unwrap_or(Gap::Broken)),
            is_reduced: flags & 1 == 1,
            bound_micros: buf.try_get_u32().ok()?,
        })
    }

    /// What holds for both paths.
    pub fn merge(self, other: Self) -> Self {
        let is_bounded = self.bound_micros > 0 && other.bound_micros > 0;
        let longer = self.bound_micros.max(other.bound_micros);
        Self {
            hops: self.hops.min(other.hops),
            gap: self.gap.max(other.gap),
            is_reduced: self.is_reduced || other.is_reduced,
            bound_micros: if is_bounded { longer } else { 0 },
        }
    }
}

impl From<Report> for Object {
    fn from(report: Report) -> Self {
        let gap = report.gap.map_or(0, |gap| gap as u8);
        let first = u32::from_be_bytes([report.is_reduced.into(), gap, 0, report.hops]);
        object(REPORT, &words(&[first, report.bound_micros]))
    }
}

/// In a Resv: the receiver proxy that sent it.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Proxy(pub IpAddr);

impl Proxy {
    /// The first in `objects`.
    pub fn find(objects: &[Object]) -> Option<Self> {
        objects.iter().find_map(|object| {
            let mut buf = fields(object, PROXY)?;
            let is_ipv6 = buf.len() >= size_of::<u128>();
            address(&mut buf, is_ipv6).map(Self)
        })
    }
}

impl From<Proxy> for Object {
    fn from(proxy: Proxy) -> Self {
        object(PROXY, &octets(proxy.0))
    }
}
