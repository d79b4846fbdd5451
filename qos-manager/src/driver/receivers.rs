//! The classifier's entries for incoming sessions, and following the addresses of the namespaces
//! that those name.

use std::collections::HashMap;

use qos_core::{Sender, Session, Slot};
use qos_netlink::Netlink;

use crate::classifier::{Classifier, Entry, receivers};

pub struct Receivers {
    netlink: Netlink,
    /// The sessions that name a namespace.
    followed: HashMap<Slot, Session>,
}

fn entry(netlink: &mut Netlink, session: &Session, old: Option<&Entry>) -> Entry {
    // The look-up fails for a namespace that has ended, which has no addresses.
    let addresses_in = |namespace| {
        let found = netlink.addresses_in(namespace).unwrap_or_default();
        found.into_iter().map(|one| one.address).collect()
    };
    let mut entry = Entry::new(
        session.user,
        receivers::of(&session.selectors, addresses_in),
    );
    if let Some(old) = old {
        entry.is_unreserved = old.is_unreserved;
        entry.socket_tag = old.socket_tag;
    }
    entry
}

impl Receivers {
    pub fn open() -> qos_netlink::Result<Self> {
        Ok(Self {
            netlink: Netlink::open()?,
            followed: HashMap::new(),
        })
    }

    /// The entry for `session`, in place of `old`.
    pub fn entry(&mut self, session: &Session, old: Option<&Entry>) -> Entry {
        entry(&mut self.netlink, session, old)
    }

    /// Takes a session that is now in force.
    pub fn follow(&mut self, session: &Session) {
        let mut selectors = session.selectors.iter();
        if selectors.any(|one| matches!(one.sender, Sender::Namespace(_))) {
            self.followed.insert(session.slot, session.clone());
        } else {
            self.forget(session.slot);
        }
    }

    pub fn forget(&mut self, slot: Slot) {
        self.followed.remove(&slot);
    }

    /// The kernel does not tell us of changes in another namespace, so they are looked for.
    pub fn handle_tick(&mut self, classifier: &mut Classifier) {
        for session in self.followed.values() {
            let tag = session.slot.tag();
            let entry = entry(&mut self.netlink, session, classifier.entry(tag));
            if let Err(error) = classifier.put(tag, entry) {
                tracing::warn!(%error, "cannot follow a namespace's new address");
            }
        }
    }
}
