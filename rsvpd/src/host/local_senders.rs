//! Which senders on this host are ordinary users', so that the manager can hold their flows to
//! those users' own packets.

use std::collections::HashMap;

use intserv::{Endpoint, Flow, Protocol};
use rsvp_engine::ClientId;

type Source = (Protocol, Endpoint);

#[derive(Debug, Default)]
pub struct LocalSenders {
    sources: HashMap<ClientId, Source>,
    /// One socket can send in several sessions. The last is the port's latest holder.
    users: HashMap<Source, Vec<(ClientId, u32)>>,
}

impl LocalSenders {
    /// Makes `source` that of an ordinary user's session, and returns the one that it had.
    pub fn set(&mut self, client: ClientId, uid: u32, source: Option<Source>) -> Option<Source> {
        let old = self.sources.remove(&client);
        if let Some(old) = old
            && let Some(sessions) = self.users.get_mut(&old)
        {
            sessions.retain(|&(other, _)| other != client);
            if sessions.is_empty() {
                self.users.remove(&old);
            }
        }
        if let Some(source) = source {
            self.sources.insert(client, source);
            self.users.entry(source).or_default().push((client, uid));
        }
        old
    }

    /// The ordinary user who sends all of `flows`, if one does.
    pub fn user_of(&self, flows: &[Flow]) -> Option<u32> {
        let user = |flow: &Flow| {
            let sessions = self.users.get(&(flow.protocol, flow.from))?;
            sessions.last().map(|&(_, uid)| uid)
        };
        let first = user(flows.first()?);
        first.filter(|_| flows.iter().all(|flow| user(flow) == first))
    }
}
