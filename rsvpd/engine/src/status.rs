//! What a node holds, for the operator.

use std::{net::IpAddr, ops::Bound, time::Duration};

use intserv::{Flowspec, Handle, Rate, Time, Tspec};
use rsvp_wire::{Adspec, ErrorSpec, Proxy, Report, Sender, Session, Style};

use crate::{
    Counters, Coverage, Host, Node,
    health::less_unmatched,
    priority::in_force,
    state::{LOCAL, State},
};

/// One sender's path state. `rsvp.proto` describes the fields of these views.
#[allow(missing_docs)]
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct PathView {
    pub sender: Sender,
    pub tspec: Tspec,
    pub adspec: Option<Adspec>,
    /// With the interface that it is on. `None` for a local sender.
    pub previous_hop: Option<(IpAddr, u32)>,
    pub outgoing: Vec<u32>,
    pub non_rsvp: bool,
}

/// One request.
#[allow(missing_docs)]
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct ResvView {
    pub style: Style,
    pub flowspec: Flowspec,
    pub senders: Vec<Sender>,
    /// `None` for a local receiver or proxy.
    pub next_hop: Option<IpAddr>,
    /// `None` for a local receiver.
    pub interface: Option<u32>,
    pub handle: Option<Handle>,
    pub problem: Option<ErrorSpec>,
    pub coverage: Option<Coverage>,
}

/// One session.
#[allow(missing_docs)]
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct SessionView {
    pub session: Session,
    pub paths: Vec<PathView>,
    pub resvs: Vec<ResvView>,
    pub last_error: Option<ErrorSpec>,
}

/// One neighbour.
#[allow(missing_docs)]
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct NeighborView {
    pub address: IpAddr,
    pub interface: u32,
    pub states: usize,
    pub bandwidth: Rate,
    pub refresh_reduction: bool,
    pub authenticated: bool,
    pub udp: bool,
    pub silent: Duration,
}

fn view<H: Host>(node: &Node<H>, state: &State) -> SessionView {
    let paths = state.paths.iter().map(|path| PathView {
        sender: path.sender,
        tspec: path.terms.tspec,
        adspec: path.terms.adspec.clone(),
        previous_hop: path
            .terms
            .origin
            .hop()
            .map(|hop| (hop.address, path.terms.incoming)),
        outgoing: path
            .outgoing
            .iter()
            .copied()
            .filter(|&index| index != LOCAL)
            .collect(),
        non_rsvp: path.terms.non_rsvp,
    });
    let resvs = state.resvs.iter().map(|resv| ResvView {
        style: resv.ask.style,
        flowspec: resv.ask.flowspec,
        senders: resv.ask.senders.to_vec(),
        next_hop: resv.origin.hop().map(|hop| hop.address),
        interface: Some(resv.interface).filter(|&index| index != LOCAL),
        handle: (resv.granted()).and_then(|_| state.install(resv.group())?.handle),
        problem: resv.problem.as_deref().cloned(),
        coverage: in_force(state, resv).and_then(|flowspec| {
            let paths = state.paths.iter().filter(|path| resv.covers(path));
            let reports =
                paths.map(|path| less_unmatched(node.report(state, path, resv, &flowspec), path));
            let proxy = Proxy::find(resv.ask.opaque()).map(|proxy| proxy.0);
            Some(Coverage::new(reports.reduce(Report::merge)?, proxy))
        }),
    });
    let last_error = state.last_error.as_deref().cloned();
    SessionView {
        session: state.session,
        paths: paths.collect(),
        resvs: resvs.collect(),
        last_error,
    }
}

impl<H: Host> Node<H> {
    /// The sessions in order, from the one `after`.
    pub fn sessions(&self, after: Option<Session>) -> impl Iterator<Item = SessionView> {
        let start = after.map_or(Bound::Unbounded, Bound::Excluded);
        self.sessions
            .range((start, Bound::Unbounded))
            .map(|state| view(self, state))
    }

    /// One session.
    pub fn session(&self, session: Session) -> Option<SessionView> {
        self.sessions.get(session).map(|state| view(self, state))
    }

    /// The neighbours that keep state here or were heard in the last few refresh periods, in order.
    pub fn neighbors(&self, now: Time) -> Vec<NeighborView> {
        let recent = self.settings.refresh * (2 * self.settings.missed_refreshes);
        let mut views: Vec<_> = (self.neighbors.table.iter())
            .filter(|(_, one)| {
                one.interface != LOCAL && (one.states > 0 || now - one.heard < recent)
            })
            .map(|(&address, one)| NeighborView {
                address,
                interface: one.interface,
                states: one.states,
                bandwidth: one.usage().rate,
                refresh_reduction: self.settings.refresh_reduction
                    && one.capable
                    && !one.rejects_ids,
                authenticated: one.authenticated,
                udp: one.udp,
                silent: now - one.heard,
            })
            .collect();
        views.sort_by_key(|view| view.address);
        views
    }

    /// Why the last message was dropped or rejected.
    pub fn last_error(&self) -> Option<&str> {
        self.last_error.as_deref()
    }

    /// What has been counted.
    pub fn counters(&self) -> Counters {
        Counters {
            sessions: self.sessions.len() as u64,
            ..self.counters
        }
    }
}
