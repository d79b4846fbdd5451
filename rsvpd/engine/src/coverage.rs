//! How much of a path is reserved.
//!
//! The ADSPEC gathers that on the way down, and RSVP has nothing that brings it back. So the last
//! of our nodes on the path puts it in a report, the Resv carries that to the sender, and each of
//! our nodes on the way adds what only it can know.

use std::{net::IpAddr, time::Duration};

use intserv::{Flowspec, Service, delay_bound, duration};
use rsvp_wire::{Adspec, Conditions, Fault, Gap, Report};

use crate::{
    Denial, Host, Interface, Node,
    downstream::{add_queue, compose},
    state::{LOCAL, Path, Resv, State},
};

/// What an end of a reservation is told of the path.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Hash)]
pub struct Coverage {
    /// The hops that are known to reserve.
    pub hops: u8,
    /// `None` if all do.
    pub gap: Option<Gap>,
    /// The receiver proxy that asked for it.
    pub proxy: Option<IpAddr>,
    /// From end to end. A partial path has none.
    pub delay_bound: Option<Duration>,
    /// A hop has shrunk the rate.
    pub is_reduced: bool,
}

impl Coverage {
    pub(crate) fn new(report: Report, proxy: Option<IpAddr>) -> Self {
        let micros = report.bound_micros;
        Self {
            hops: report.hops,
            gap: report.gap,
            proxy,
            delay_bound: (micros > 0).then(|| Duration::from_micros(micros.into())),
            is_reduced: report.is_reduced,
        }
    }

    /// Fails if a sender's conditions are not met.
    pub(crate) fn check(&self, conditions: Conditions) -> Result<(), Denial> {
        check_whole(self.gap, conditions)?;
        let Some(asked) = conditions.delay else {
            return Ok(());
        };
        let outcome = match self.delay_bound {
            Some(bound) if bound <= asked => return Ok(()),
            Some(bound) => format!("what the receiver reserved gives {}", duration::show(bound)),
            None if self.is_reduced => "the rate has been reduced".into(),
            None => "what the receiver reserved gives no bound".into(),
        };
        let asked = duration::show(asked);
        let detail = format!("asked for a delay of {asked}, and {outcome}");
        Err(Denial::new(Fault::DELAY, detail))
    }
}

/// Fails if `conditions` need a whole path, and there is a gap.
pub fn check_whole(gap: Option<Gap>, conditions: Conditions) -> Result<(), Denial> {
    let detail = match gap {
        Some(gap) if conditions.delay.is_some() => {
            format!("no delay can be promised on a partial path: {gap}")
        }
        Some(gap) if conditions.whole_path => format!("the path is partial: {gap}"),
        _ => return Ok(()),
    };
    Err(Denial::new(Fault::UNSUPPORTED, detail))
}

/// Why a reservation on `interface` might not protect the data of `path`.
pub fn hindrance(path: &Path, interface: &Interface) -> Option<Gap> {
    if path.terms.translated.is_some() {
        Some(Gap::Translated)
    } else if path.is_route_uncertain {
        Some(Gap::Multipath)
    } else {
        interface.control.is_none().then_some(Gap::Unmanaged)
    }
}

/// A sender's path, from its start to the far end of one of this node's links.
pub struct Stretch<'a> {
    pub path: &'a Path,
    pub adspec: Option<Adspec>,
    pub gap: Option<Gap>,
}

impl Stretch<'_> {
    /// The ADSPEC, if it can back a delay bound.
    pub fn bounding_adspec(&self) -> Option<&Adspec> {
        let is_guaranteed = |adspec: &&Adspec| adspec.lacks(Service::Guaranteed) == Some(false);
        let adspec = self.adspec.as_ref().filter(is_guaranteed);
        adspec.filter(|_| self.gap.is_none())
    }

    /// What it comes to with `flowspec` reserved.
    pub fn report(&self, flowspec: &Flowspec) -> Report {
        let adspec = self.adspec.as_ref();
        let lacks_service = adspec.is_some_and(|one| one.lacks(flowspec.service()) == Some(true));
        let bound = self.delay_bound(flowspec);
        let micros = bound.and_then(|bound| bound.as_nanos().div_ceil(1000).try_into().ok());
        Report {
            hops: adspec.map_or(0, |one| one.hops.try_into().unwrap_or(u8::MAX)),
            gap: self.gap.max(lacks_service.then_some(Gap::Broken)),
            is_reduced: false,
            bound_micros: micros.unwrap_or(0),
        }
    }

    fn delay_bound(&self, flowspec: &Flowspec) -> Option<Duration> {
        let adspec = self.bounding_adspec()?;
        let queueing = delay_bound(&flowspec.tspec(), flowspec.rate(), adspec.terms.total());
        let bound = queueing.saturating_add(adspec.known_latency()?);
        (flowspec.service() == Service::Guaranteed).then_some(bound)
    }
}

impl<H: Host> Node<H> {
    /// `path`, as far as the end of the link by `index`.
    pub(crate) fn stretch<'a>(&self, path: &'a Path, index: u32) -> Stretch<'a> {
        let link = (index != LOCAL).then(|| self.host.link(index)).flatten();
        let adspec = match &link {
            Some(link) => compose(path, link),
            None => path.terms.adspec.clone(),
        };
        let gaps = [
            adspec.as_ref().map_or(Some(Gap::Unreported), |adspec| {
                adspec.broken.then_some(Gap::Broken)
            }),
            path.terms.non_rsvp.then_some(Gap::NoRsvp),
            link.and_then(|link| hindrance(path, &link)),
        ];
        Stretch {
            path,
            adspec,
            gap: gaps.into_iter().max().flatten(),
        }
    }

    /// As [`Self::stretch`], for a receiver or a proxy on this node, where the path ends.
    pub(crate) fn final_stretch<'a>(&self, path: &'a Path, index: u32) -> Stretch<'a> {
        let mut stretch = self.stretch(path, index);
        let ends_early = index != LOCAL && !path.is_last_hop;
        stretch.gap = stretch.gap.max(ends_early.then_some(Gap::BeyondProxy));
        // A receiver's download queue is no hop, but it delays the data like one.
        if index == LOCAL
            && let Some(adspec) = &mut stretch.adspec
            && let Some(interface) = self
                .download_of(path)
                .and_then(|at| self.host.interface(at))
            && let Some(download) = interface
                .control
                .as_ref()
                .and_then(|one| one.download.as_ref())
        {
            add_queue(adspec, download);
        }
        stretch
    }

    /// What to tell the sender of `path`, if `in_force` is reserved for it on behalf of `resv`.
    pub(crate) fn report(
        &self,
        state: &State,
        path: &Path,
        resv: &Resv,
        in_force: &Flowspec,
    ) -> Report {
        let asked = &resv.ask.flowspec;
        let mut report = match resv.origin.hop() {
            Some(next) => self.report_beyond(state, path, resv, next.address),
            None => self.final_stretch(path, resv.interface).report(asked),
        };
        let install = state.install(resv.group());
        report.is_reduced |= install.is_some_and(|one| one.shortfall().is_some());
        // The bound is for traffic within the request, on hops that all have the request in force.
        let (sent, covered) = (path.terms.tspec, asked.tspec());
        let is_covered = sent.rate <= covered.rate && sent.burst <= covered.burst;
        if report.gap.is_some() || in_force.rate() < asked.rate() || !is_covered {
            report.bound_micros = 0;
        }
        report
    }

    fn report_beyond(&self, state: &State, path: &Path, resv: &Resv, next: IpAddr) -> Report {
        let own = self
            .stretch(path, resv.interface)
            .report(&resv.ask.flowspec);
        let neighbor = self.neighbors.table.get(&next);
        let is_distant = neighbor.is_some_and(|one| one.distant);
        let is_receiver = path.is_last_hop || next == state.session.address;
        // What the receiver's own RSVP does changes no hop.
        let has_dropped = neighbor.is_some_and(|one| one.liveness.has_dropped(&resv.lease));
        let mut report = match resv.report {
            _ if has_dropped && !is_receiver => Report {
                gap: Some(Gap::Silent),
                ..own
            },
            Some(report) => report,
            None => Report {
                gap: (!is_receiver).then_some(Gap::Unreported),
                ..own
            },
        };
        report.gap = (report.gap)
            .max(own.gap)
            .max(is_distant.then_some(Gap::NoRsvp));
        report
    }
}
