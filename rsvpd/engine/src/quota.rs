//! What the clients of each ordinary user hold, and whether they may hold more.
//!
//! A sender is charged for what it declares, and for more if a receiver reserves more. A receiver
//! is charged for what it asks, in each session that it is part of.

use std::collections::HashMap;

use intserv::{Bytes, Rate};
use rsvp_wire::{Fault, Session};

use crate::{ClientId, Denial, Usage};

/// Why a user may not have more.
#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
#[allow(missing_docs)]
pub enum OverQuota {
    #[error(
        "over quota: this user already holds {0} reservations; \
         the limit is `max-reservations` under [access]"
    )]
    Sessions(usize),
    #[error(
        "over quota: this user asked for {asked}, counting the framing of any packets under 64 B, \
         and has {free} free; the limit is `max-rate` under [access]"
    )]
    Rate { asked: Rate, free: Rate },
    #[error(
        "over quota: this user asked for {asked} of buffers, and has {free} free; \
         the limit is `max-memory` under [access]"
    )]
    Memory { asked: Bytes, free: Bytes },
}

impl From<OverQuota> for Denial {
    fn from(cause: OverQuota) -> Self {
        // It has to fit in an error message on the wire, and a neighbour cannot change our config.
        let detail = match cause {
            OverQuota::Rate { asked, free } => {
                format!("over quota: asked for {asked}, and the user has {free} free")
            }
            OverQuota::Memory { asked, free } => {
                format!("over quota: asked for {asked} of buffers, and the user has {free} free")
            }
            OverQuota::Sessions(_) => cause.to_string(),
        };
        Self::new(Fault::POLICY, detail)
    }
}

/// What one client is charged.
#[derive(Debug, Default)]
pub struct Charges {
    user: u32,
    /// As a sender: what its Tspec needs, and its part of what is installed.
    pub offered: Usage,
    pub installed: Usage,
    /// As a receiver: what its wish names, and what that comes to in each session.
    pub wished: Rate,
    asked: HashMap<Session, Rate>,
}

impl Charges {
    fn sending(&self) -> Usage {
        self.offered.max(self.installed)
    }

    fn asked(&self) -> Rate {
        let rates = self.asked.values().copied();
        rates.fold(Rate::ZERO, Rate::saturating_add)
    }

    fn receiving(&self) -> Rate {
        self.wished.max(self.asked())
    }
}

/// The charges of the clients that have a quota. Any other client may have what it likes.
#[derive(Debug, Default)]
pub struct Quotas {
    /// For each user.
    pub limit: Usage,
    clients: HashMap<ClientId, Charges>,
    by_user: HashMap<u32, Vec<ClientId>>,
}

impl Quotas {
    pub fn add(&mut self, id: ClientId, user: u32) {
        let charges = Charges {
            user,
            ..Charges::default()
        };
        self.clients.insert(id, charges);
        self.by_user.entry(user).or_default().push(id);
    }

    pub fn remove(&mut self, id: ClientId) {
        if let Some(Charges { user, .. }) = self.clients.remove(&id)
            && let Some(ids) = self.by_user.get_mut(&user)
        {
            ids.retain(|&other| other != id);
            if ids.is_empty() {
                self.by_user.remove(&user);
            }
        }
    }

    pub fn get(&self, id: ClientId) -> Option<&Charges> {
        self.clients.get(&id)
    }

    pub fn get_mut(&mut self, id: ClientId) -> Option<&mut Charges> {
        self.clients.get_mut(&id)
    }

    /// Whether a client may have `asked` in place of the part of its charges that is `replaced`.
    fn check(
        &self,
        id: ClientId,
        asked: Usage,
        replaced: impl Fn(&Charges) -> Usage,
    ) -> Result<(), OverQuota> {
        let Some(charges) = self.get(id) else {
            return Ok(());
        };
        let ids = self.by_user.get(&charges.user).into_iter().flatten();
        let held = ids
            .filter_map(|&id| self.get(id))
            .fold(Usage::ZERO, |sum, one| {
                sum.plus(one.sending())
                    .plus(Usage::of_rate(one.receiving()))
            });
        let free = self.limit.minus(held.minus(replaced(charges)));
        if asked.rate > free.rate {
            Err(OverQuota::Rate {
                asked: asked.rate,
                free: free.rate,
            })
        } else if asked.memory > free.memory {
            Err(OverQuota::Memory {
                asked: asked.memory,
                free: free.memory,
            })
        } else {
            Ok(())
        }
    }

    /// Whether a client's part as a sender may come to `usage` in all.
    pub fn check_sending(&self, id: ClientId, usage: Usage) -> Result<(), OverQuota> {
        self.check(id, usage, Charges::sending)
    }

    /// Whether a client's part as a receiver may come to `rate` in all.
    pub fn check_receiving(&self, id: ClientId, rate: Rate) -> Result<(), OverQuota> {
        let replaced = |charges: &Charges| Usage::of_rate(charges.receiving());
        self.check(id, Usage::of_rate(rate), replaced)
    }

    /// Charges a receiver for one more request in `session`.
    pub fn ask(&mut self, id: ClientId, session: Session, rate: Rate) -> Result<(), OverQuota> {
        let before = self.get(id).map_or(Rate::ZERO, Charges::asked);
        self.check_receiving(id, before.saturating_add(rate))?;
        if let Some(charges) = self.get_mut(id) {
            let sum = charges.asked.entry(session).or_default();
            *sum = sum.saturating_add(rate);
        }
        Ok(())
    }

    /// Takes back the charges for a receiver's requests in `session`.
    pub fn forget_asks(&mut self, id: ClientId, session: Session) {
        if let Some(charges) = self.get_mut(id) {
            charges.asked.remove(&session);
        }
    }
}
