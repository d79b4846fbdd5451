//! The status call.

use std::collections::BTreeMap;

use qos_daemon::Caller;
use qos_proto::v1;
use rsvp_engine::SessionView;
use rsvp_wire::Sender;

use super::{Claims, Rsvp};
use crate::convert;

/// A page ends once it has this many states and senders.
const PAGE: usize = 2000;

impl Rsvp {
    /// Anybody may open a session toward any address, so that alone shows nothing. Its receiver
    /// sees all of it, and a sender its own part.
    fn sessions_seen_by(&self, uid: u32) -> Vec<SessionView> {
        let mut parts: BTreeMap<_, Vec<Claims>> = BTreeMap::new();
        for &id in self.by_user.get(&uid).into_iter().flatten() {
            let claims = self.opened.get(&id).map(|opened| opened.claims);
            for session in self.node.sessions_of(id) {
                parts.entry(session).or_default().extend(claims);
            }
        }
        let visible = |(session, claims): (_, Vec<Claims>)| {
            let mut view = self.node.session(session)?;
            if claims.iter().any(|one| one.destination.is_some()) {
                return Some(view);
            }
            let is_own = |sender: &Sender| {
                claims
                    .iter()
                    .any(|one| one.source == Some(sender.endpoint()))
            };
            if !view.paths.iter().all(|path| is_own(&path.sender)) {
                view.last_error = None;
            }
            view.paths.retain(|path| is_own(&path.sender));
            view.resvs.retain_mut(|resv| {
                let is_wildcard = resv.senders.is_empty();
                resv.senders.retain(is_own);
                is_wildcard || !resv.senders.is_empty()
            });
            (!view.paths.is_empty()).then_some(view)
        };
        parts.into_iter().filter_map(visible).collect()
    }

    pub fn status(&mut self, caller: &Caller, page: u64) -> v1::RsvpStatusResponse {
        let (node, mut response) = (&self.node, v1::RsvpStatusResponse::default());
        let network = &node.host.network;
        if !caller.privileged {
            let views = self.sessions_seen_by(caller.uid).into_iter();
            response.sessions = views
                .map(|view| convert::session_state(view, network))
                .collect();
            return response;
        }
        let after = self.cursors.remove(&caller.connection).filter(|_| page > 0);
        if page == 0 {
            response.neighbors = node
                .neighbors(self.now())
                .iter()
                .map(|one| convert::neighbor(one, network))
                .collect();
            response.last_error = node.last_error().unwrap_or_default().into();
        }
        let mut weight = 0;
        for view in node.sessions(after) {
            let session = view.session;
            weight += view.paths.len()
                + view
                    .resvs
                    .iter()
                    .map(|resv| resv.senders.len().max(1))
                    .sum::<usize>();
            response
                .sessions
                .push(convert::session_state(view, network));
            if weight >= PAGE && !caller.is_closed() {
                self.cursors.insert(caller.connection, session);
                response.next_page = page + 1;
                break;
            }
        }
        response
    }
}
