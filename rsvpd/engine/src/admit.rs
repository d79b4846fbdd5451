//! UPDATE TRAFFIC CONTROL of RFC 2209: merging the requests for each outgoing interface.

use intserv::{Bytes, Flow, Flowspec, Rate, Service, Tspec};
use rsvp_wire::{Conditions, Fault, Sender};

use crate::{
    Denial, Host, Node, Request,
    state::{Grant, Group, Install, LOCAL, Path, RareInstall, State, digest, push_exact},
    upstream::combine,
};

/// Routers send a size of 0 for "any", and a peak below the rate for "none".
fn tidy(tspec: Tspec) -> Tspec {
    Tspec {
        max_packet: if tspec.max_packet == 0 {
            u32::MAX
        } else {
            tspec.max_packet
        },
        peak: tspec.peak.filter(|&peak| peak >= tspec.rate),
        ..tspec
    }
}

/// RFC 2212: Csum + Dsum·r, the most that the hops since the last reshaping add to a burst.
fn bunching(path: &Path, rate: Rate) -> Bytes {
    let terms = path
        .terms
        .adspec
        .as_ref()
        .map(|one| one.terms.since_reshaping());
    terms.map_or(Bytes::ZERO, |terms| {
        terms.c.saturating_add(rate.bytes_in(terms.d))
    })
}

/// What the senders together may be shrunk to, if each allows that.
fn min_rate(paths: &[&Path], rate: Rate) -> Option<Rate> {
    let sum = paths.iter().try_fold(Rate::ZERO, |sum, path| {
        Some(sum.saturating_add(Conditions::find(&path.terms.opaque).min_rate?))
    });
    sum.map(|sum| sum.max(Tspec::MIN_RATE))
        .filter(|&least| least < rate)
}

/// The packets of `path` as they arrive at its destination. A NAT may have given them any port.
fn arriving_flow(state: &State, path: &Path) -> Flow {
    let sender = match &path.terms.translated {
        Some(address) => Sender {
            address: **address,
            port: 0,
        },
        None => path.sender,
    };
    state.session.flow(sender)
}

/// Whether what is installed at `place` matches a sender that has gone. It may then not stay, even
/// if its change is denied: that sender no longer pays, and its port may be somebody else's by now.
fn has_lost_sender(state: &State, place: Option<usize>, wanted: &Request) -> bool {
    place.is_some_and(|at| {
        let mut flows = state.installs[at].flows().iter();
        flows.any(|flow| !wanted.flows.contains(flow))
    })
}

impl<H: Host> Node<H> {
    /// The interface that `path` came in by, if what arrives there is scheduled.
    pub(crate) fn download_of(&self, path: &Path) -> Option<u32> {
        let index = path.terms.origin.hop().and(Some(path.terms.incoming))?;
        let interface = self.host.interface(index)?;
        interface
            .control
            .as_ref()?
            .download
            .as_ref()
            .and(Some(index))
    }

    /// What a group needs of traffic control, were the request at `raised` granted as asked. That
    /// of the local receivers needs its last hop, where downloads are scheduled.
    fn effective(
        &self,
        state: &State,
        group: Group,
        raised: Option<usize>,
    ) -> Result<Option<Request>, Denial> {
        let members: Vec<_> = (state.resvs.iter().enumerate())
            .filter(|(_, resv)| resv.group() == group)
            .filter_map(|(at, resv)| match raised == Some(at) {
                true => Some((resv, resv.ask.flowspec)),
                false => Some((resv, resv.granted()?)),
            })
            .filter(|(_, flowspec)| flowspec.rate() > Rate::ZERO)
            .collect();
        let is_covered = |path: &&Path| members.iter().any(|(resv, _)| resv.covers(path));
        let mut paths: Vec<_> = state.paths.iter().filter(is_covered).collect();
        let is_incoming = group.0 == LOCAL;
        let mut interface = group.0;
        if is_incoming {
            let Some(index) = paths.iter().find_map(|path| self.download_of(path)) else {
                return Ok(None);
            };
            paths.retain(|path| path.terms.incoming == index);
            interface = index;
        }
        let mut flowspecs =
            (members.iter()).map(|(_, flowspec)| flowspec.with_tspec(tidy(flowspec.tspec())));
        let merged = match is_incoming {
            true => combine(flowspecs, Flowspec::merge),
            false => (flowspecs.next())
                .map(|first| flowspecs.try_fold(first, Flowspec::merge))
                .map(|merged| merged.ok_or(Fault::SERVICE_CONFLICT))
                .transpose()?,
        };
        let Some(merged) = merged else {
            return Ok(None);
        };
        // No more is set aside than the senders say they will send (RFC 2211 and 2212, "Ordering and Merging").
        let sent = paths.iter().map(|path| tidy(path.terms.tspec));
        let sent = sent.reduce(Tspec::sum);
        let tspec = tidy(sent.map_or(merged.tspec(), |sent| merged.tspec().minimum(sent)));
        let largest = members.iter().filter(|one| one.1.rate() == merged.rate());
        let largest: Vec<_> = largest.map(|one| one.0).collect();
        let shaped = paths
            .iter()
            .filter(|_| merged.service() == Service::Guaranteed);
        let reshaping = shaped.map(|path| bunching(path, tspec.rate)).max();
        let mut flows = Vec::new();
        for path in &paths {
            let flow = match is_incoming {
                true => arriving_flow(state, path),
                false => state.session.flow(path.sender),
            };
            if !(is_incoming && flows.contains(&flow)) {
                flows.push(flow);
            }
        }
        Ok(Some(Request {
            interface,
            is_incoming,
            flowspec: merged.with_tspec(tspec),
            flows,
            priority: self.priority_of(&largest, &paths),
            min_rate: min_rate(&paths, tspec.rate),
            reshaping: reshaping.unwrap_or(Bytes::ZERO),
        }))
    }

    pub(crate) fn admit(&mut self, state: &mut State) {
        let mut groups: Vec<Group> = state.resvs.iter().map(|resv| resv.group()).collect();
        groups.sort_unstable();
        groups.dedup();
        // What goes makes room for what comes.
        for gone in state
            .installs
            .extract_if(.., |one| groups.binary_search(&one.group).is_err())
        {
            gone.handle.inspect(|&handle| self.host.release(handle));
        }
        if state.is_stale() {
            self.forget_passed(state);
        }
        self.book_senders(state);
        for at in 0..state.resvs.len() {
            if std::mem::take(&mut state.resvs[at].untried) {
                self.try_request(state, at);
            }
        }
        for group in groups {
            self.resize(state, group);
        }
        self.book_senders(state);
        self.announce_shortfalls(state);
    }

    /// A request that has passed a link with no manager is a new one, once that link has one.
    fn forget_passed(&self, state: &mut State) {
        let is_managed = |index| {
            self.host
                .link(index)
                .is_some_and(|link| link.control.is_some())
        };
        let has_passed = |one: &mut Install| one.handle.is_none() && is_managed(one.group.0);
        for passed in state.installs.extract_if(.., has_passed) {
            for resv in state
                .resvs
                .iter_mut()
                .filter(|resv| resv.group() == passed.group)
            {
                resv.grant = Grant::Nothing;
                resv.untried = true;
            }
        }
    }

    fn try_request(&mut self, state: &mut State, at: usize) {
        let group = state.resvs[at].group();
        let outcome = self.effective(state, group, Some(at)).and_then(|wanted| {
            wanted.map_or(Ok(()), |wanted| {
                self.install(state, group, Some(at), &wanted)
            })
        });
        match outcome {
            Ok(()) => state.resvs[at].grant_as_asked(),
            Err(denial) => self.deny(state, at, denial),
        }
    }

    /// Follows requests that have gone, and senders that have come, gone or changed.
    fn resize(&mut self, state: &mut State, group: Group) {
        let place = state.installs.iter().position(|one| one.group == group);
        let Ok(Some(wanted)) = self.effective(state, group, None) else {
            if let Some(handle) = place.and_then(|at| state.installs.remove(at).handle) {
                self.host.release(handle);
            }
            return;
        };
        if place.is_some_and(|at| state.installs[at].denied() == digest(&wanted))
            && !has_lost_sender(state, place, &wanted)
        {
            return;
        }
        if let Err(denial) = self.install(state, group, None, &wanted) {
            let stale = place.filter(|_| has_lost_sender(state, place, &wanted));
            if let Some(handle) = stale.and_then(|at| state.installs.remove(at).handle) {
                self.host.release(handle);
            }
            for at in 0..state.resvs.len() {
                if state.resvs[at].group() == group && state.resvs[at].grant != Grant::Nothing {
                    if stale.is_some() {
                        state.resvs[at].grant = Grant::Nothing;
                    }
                    self.deny(state, at, denial.clone());
                }
            }
        }
    }

    /// Puts `wanted` in force, which grants the request at `raised`. A denial changes nothing.
    fn install(
        &mut self,
        state: &mut State,
        group: Group,
        raised: Option<usize>,
        wanted: &Request,
    ) -> Result<(), Denial> {
        let place = state.installs.iter().position(|one| one.group == group);
        let outcome = self
            .charge_neighbors(state, group, raised, wanted)
            .and_then(|charges| {
                self.reserve(state, group, place, wanted)?;
                for charge in charges {
                    state.resvs[charge.at].charged = charge.amount;
                }
                Ok(())
            });
        if let (Err(_), Some(at)) = (&outcome, place)
            && state.installs[at].digest != digest(wanted)
        {
            state.installs[at].edit(|rare| rare.denied = digest(wanted));
        }
        outcome
    }

    /// Charges the senders and calls traffic control, unless `wanted` is what stands at `place`.
    fn reserve(
        &mut self,
        state: &mut State,
        group: Group,
        place: Option<usize>,
        wanted: &Request,
    ) -> Result<(), Denial> {
        let content = digest(wanted);
        let old = place.map(|at| &state.installs[at]);
        if old.is_some_and(|old| old.digest == content) {
            return Ok(());
        }
        let flows = &wanted.flows;
        let payments = self.charge_senders(state, group, &wanted.flowspec, flows)?;
        let old_shortfall = old.and_then(|old| old.shortfall().cloned());
        self.recent_requests += 1;
        let installed = self.host.reserve(old.and_then(|old| old.handle), wanted)?;
        let handle = installed.as_ref().map(|one| one.handle);
        let shortfall = installed.and_then(|one| one.shortfall);
        // Traffic control goes on judging a reservation that it has only changed.
        let same = old.filter(|old| old.handle == handle);
        if let Some(new) = handle.filter(|_| same.is_none()) {
            self.newcomers.add(self.now, new);
        }
        let watch = same.map(|old| old.watch().clone()).unwrap_or_default();
        // What the other receivers were told of the old one no longer holds.
        if shortfall != old_shortfall {
            let members = state.resvs.iter_mut().filter(|resv| resv.group() == group);
            for resv in members.filter(|resv| resv.grant == Grant::AsAsked) {
                resv.problem = None;
            }
        }
        let rare = RareInstall {
            shortfall: shortfall.map(Box::new),
            watch,
            denied: 0,
            flows: flows
                .iter()
                .copied()
                .filter(|_| group.1.is_none())
                .collect(),
            payments,
        };
        let install = Install::new(group, handle, content, rare);
        match place {
            Some(at) => state.installs[at] = install,
            None => _ = push_exact(&mut state.installs, install),
        }
        self.book_senders(state);
        Ok(())
    }
}
