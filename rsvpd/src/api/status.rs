//! The status call.

use qos_daemon::Caller;
use qos_proto::v1;

use super::Rsvp;
use crate::convert;

/// A page ends once it has this many states and senders.
const PAGE: usize = 2000;

impl Rsvp {
    pub fn status(&mut self, caller: &Caller, page: u64) -> v1::RsvpStatusResponse {
        let (node, mut response) = (&self.node, v1::RsvpStatusResponse::default());
        let network = &node.host.network;
        if !caller.privileged {
            let own = self
                .opened
                .iter()
                .filter(|(_, opened)| opened.user == Some(caller.uid));
            let mut sessions: Vec<_> = own.flat_map(|(&id, _)| node.sessions_of(id)).collect();
            sessions.sort_unstable();
            sessions.dedup();
            let views = sessions
                .into_iter()
                .filter_map(|session| node.session(session));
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
