//! UPDATE TRAFFIC CONTROL of RFC 2209: merging the requests for each outgoing interface.

use intserv::{Flow, Flowspec, Tspec};
use rsvp_wire::Fault;

use crate::{
    Denial, Host, Node,
    state::{Grant, Group, Install, LOCAL, State, digest, push_exact},
};

type Effective = (Flowspec, Vec<Flow>);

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

/// What a group needs of traffic control, were the request at `raised` granted as asked.
fn effective(
    state: &State,
    group: Group,
    raised: Option<usize>,
) -> Result<Option<Effective>, Denial> {
    let members: Vec<_> = (state.resvs.iter().enumerate())
        .filter(|(_, resv)| resv.group() == group)
        .filter_map(|(at, resv)| {
            Some((
                resv,
                if raised == Some(at) {
                    resv.ask.flowspec
                } else {
                    resv.granted()?
                },
            ))
        })
        .collect();
    let mut flowspecs = members
        .iter()
        .map(|(_, flowspec)| flowspec.with_tspec(tidy(flowspec.tspec())));
    let Some(first) = flowspecs.next() else {
        return Ok(None);
    };
    let merged = flowspecs
        .try_fold(first, Flowspec::merge)
        .ok_or(Fault::SERVICE_CONFLICT)?;
    let paths = state
        .paths
        .iter()
        .filter(|path| members.iter().any(|(resv, _)| resv.covers(path)));
    // No more is set aside than the senders say they will send (RFC 2211 and 2212, "Ordering and Merging").
    let sent = paths
        .clone()
        .map(|path| tidy(path.terms.tspec))
        .reduce(Tspec::sum);
    let tspec = tidy(sent.map_or(merged.tspec(), |sent| merged.tspec().minimum(sent)));
    Ok(Some((
        merged.with_tspec(tspec),
        paths.map(|path| state.session.flow(path.sender)).collect(),
    )))
}

/// Whether what is installed at `place` matches a sender that has gone. It may then not stay, even
/// if its change is denied: that sender no longer pays, and its port may be somebody else's by now.
fn has_lost_sender(state: &State, place: Option<usize>, (_, flows): &Effective) -> bool {
    place.is_some_and(|at| {
        state.installs[at]
            .flows
            .iter()
            .any(|flow| !flows.contains(flow))
    })
}

impl<H: Host> Node<H> {
    pub(crate) fn admit(&mut self, state: &mut State) {
        let mut groups: Vec<Group> = state
            .resvs
            .iter()
            .map(|resv| resv.group())
            .filter(|g| g.0 != LOCAL)
            .collect();
        groups.sort_unstable();
        groups.dedup();
        // What goes makes room for what comes.
        for gone in state
            .installs
            .extract_if(.., |one| groups.binary_search(&one.group).is_err())
        {
            gone.handle.inspect(|&handle| self.host.release(handle));
        }
        self.book_senders(state);
        for at in 0..state.resvs.len() {
            if state.resvs[at].interface != LOCAL && std::mem::take(&mut state.resvs[at].untried) {
                self.try_request(state, at);
            }
        }
        for group in groups {
            self.resize(state, group);
        }
        self.book_senders(state);
    }

    fn try_request(&mut self, state: &mut State, at: usize) {
        let group = state.resvs[at].group();
        let outcome = effective(state, group, Some(at)).and_then(|wanted| {
            wanted.map_or(Ok(()), |wanted| {
                self.install(state, group, Some(at), &wanted)
            })
        });
        match outcome {
            Ok(()) => (state.resvs[at].grant, state.resvs[at].problem) = (Grant::AsAsked, None),
            Err(denial) => self.deny(state, at, denial),
        }
    }

    /// Follows requests that have gone, and senders that have come, gone or changed.
    fn resize(&mut self, state: &mut State, group: Group) {
        let place = state.installs.iter().position(|one| one.group == group);
        let Ok(Some(wanted)) = effective(state, group, None) else {
            if let Some(handle) = place.and_then(|at| state.installs.remove(at).handle) {
                self.host.release(handle);
            }
            return;
        };
        if place.is_some_and(|at| state.installs[at].denied == digest(&wanted))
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
        wanted: &Effective,
    ) -> Result<(), Denial> {
        let place = state.installs.iter().position(|one| one.group == group);
        let outcome = self
            .charge_neighbors(state, group, raised, &wanted.0)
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
            state.installs[at].denied = digest(wanted);
        }
        outcome
    }

    /// Charges the senders and calls traffic control, unless `wanted` is what stands at `place`.
    fn reserve(
        &mut self,
        state: &mut State,
        group: Group,
        place: Option<usize>,
        wanted: &Effective,
    ) -> Result<(), Denial> {
        let content = digest(wanted);
        let old = place.map(|at| &state.installs[at]);
        if old.is_some_and(|old| old.digest == content) {
            return Ok(());
        }
        let (flowspec, flows) = wanted;
        let payments = self.charge_senders(state, group, flowspec, flows)?;
        let old = old.and_then(|old| old.handle);
        let install = Install {
            group,
            handle: self.host.reserve(old, group.0, *flowspec, flows)?,
            digest: content,
            denied: 0,
            flows: flows
                .iter()
                .copied()
                .filter(|_| group.1.is_none())
                .collect(),
            payments,
        };
        match place {
            Some(at) => state.installs[at] = install,
            None => _ = push_exact(&mut state.installs, install),
        }
        self.book_senders(state);
        Ok(())
    }
}
