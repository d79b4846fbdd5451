//! What one ordinary user may hold.

use intserv::{Bytes, Rate};

use crate::{Grant, Refusal, Reservation};

/// The limits for each ordinary user.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Quota {
    /// Reservations, suspended ones included.
    pub reservations: usize,
    /// The sum of [`Grant::cost`].
    pub rate: Rate,
    /// The sum of the pools.
    pub memory: Bytes,
    /// The highest priority.
    pub priority: u8,
}

impl Quota {
    /// What is left beside these reservations. One that is suspended or shrunk counts in full,
    /// since it comes back by itself.
    pub(crate) fn less<'a>(
        self,
        held: impl IntoIterator<Item = &'a Reservation>,
    ) -> Result<Self, Refusal> {
        let mut left = self;
        let mut count = 0;
        for reservation in held {
            let Some(grant) = &reservation.grant else {
                continue;
            };
            count += 1;
            let cost = grant.cost.max(reservation.request.demand.reserved_rate());
            left.rate = left.rate.saturating_sub(cost);
            left.memory = left.memory.saturating_sub(grant.pool);
        }
        if count >= self.reservations {
            return Err(Refusal::ReservationQuota(count));
        }
        left.reservations -= count;
        Ok(left)
    }

    pub(crate) fn check_priority(&self, asked: u8) -> Result<(), Refusal> {
        let most = self.priority;
        if asked > most {
            return Err(Refusal::PriorityQuota { asked, most });
        }
        Ok(())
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
