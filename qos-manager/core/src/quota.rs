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

/// What the reservations of one user take together. One that is suspended or shrunk counts in
/// full, since it comes back by itself.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub(crate) struct Usage {
    reservations: usize,
    /// Wide enough for the sums to be exact.
    bps: u128,
    bytes: u128,
}

impl Usage {
    fn of(reservation: &Reservation) -> Self {
        let Some(grant) = &reservation.grant else {
            return Self::default();
        };
        let cost = grant.cost.max(reservation.request.demand.reserved_rate());
        Self {
            reservations: 1,
            bps: cost.bps().into(),
            bytes: grant.pool.get().into(),
        }
    }

    pub fn with(self, reservation: &Reservation) -> Self {
        let own = Self::of(reservation);
        Self {
            reservations: self.reservations + own.reservations,
            bps: self.bps + own.bps,
            bytes: self.bytes + own.bytes,
        }
    }

    /// Undoes [`Usage::with`].
    pub fn without(self, reservation: &Reservation) -> Self {
        let own = Self::of(reservation);
        Self {
            reservations: self.reservations - own.reservations,
            bps: self.bps - own.bps,
            bytes: self.bytes - own.bytes,
        }
    }
}

impl Quota {
    /// What is left beside `used`.
    pub(crate) fn less(self, used: Usage) -> Result<Self, Refusal> {
        if used.reservations >= self.reservations {
            return Err(Refusal::ReservationQuota(used.reservations));
        }
        let narrow = |sum: u128| u64::try_from(sum).unwrap_or(u64::MAX);
        Ok(Self {
            reservations: self.reservations - used.reservations,
            rate: self.rate.saturating_sub(Rate::from_bps(narrow(used.bps))),
            memory: self.memory.saturating_sub(Bytes::new(narrow(used.bytes))),
            ..self
        })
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
