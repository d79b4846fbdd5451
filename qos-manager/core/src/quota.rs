//! What one ordinary user may hold.

use intserv::{Bytes, Rate};

use crate::{Grant, Refusal};

/// The limits for each ordinary user.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Quota {
    /// Reservations, suspended ones included.
    pub reservations: usize,
    /// The sum of [`Grant::cost`].
    pub rate: Rate,
    /// The sum of the pools.
    pub memory: Bytes,
}

impl Quota {
    /// What is left beside the reservations that have these grants.
    pub(crate) fn less<'a>(
        self,
        held: impl IntoIterator<Item = &'a Grant>,
    ) -> Result<Self, Refusal> {
        let mut left = self;
        let mut count = 0;
        for grant in held {
            count += 1;
            left.rate = left.rate.saturating_sub(grant.cost);
            left.memory = left.memory.saturating_sub(grant.pool);
        }
        if count >= self.reservations {
            return Err(Refusal::ReservationQuota(count));
        }
        left.reservations -= count;
        Ok(left)
    }

    pub(crate) fn check_rate(&self, asked: Rate) -> Result<(), Refusal> {
        let free = self.rate;
        if asked > free {
            return Err(Refusal::RateQuota { asked, free });
        }
        Ok(())
    }

    pub(crate) fn check_cost(&self, cost: Rate) -> Result<(), Refusal> {
        let free = self.rate;
        if cost > free {
            return Err(Refusal::CostQuota { cost, free });
        }
        Ok(())
    }

    pub(crate) fn check_grant(&self, grant: &Grant) -> Result<(), Refusal> {
        self.check_cost(grant.cost)?;
        if grant.pool > self.memory {
            return Err(Refusal::MemoryQuota {
                asked: grant.pool,
                free: self.memory,
            });
        }
        Ok(())
    }
}
