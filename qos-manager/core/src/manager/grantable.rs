//! What one caller could still reserve.

use intserv::{Rate, Service};

use super::Manager;
use crate::Owner;

impl Manager {
    /// The highest rate of `service` that `caller` would be granted on `interface` with the
    /// default Tspec, and without taking anything from another reservation.
    pub fn grantable(&self, caller: &Owner, interface: &str, service: Service) -> Rate {
        let quota = caller
            .user()
            .map(|uid| self.quota.less(self.reservations.usage(uid)));
        match (self.ledger(interface), quota.transpose()) {
            (Some(ledger), Ok(quota)) => ledger.grantable(service, quota),
            _ => Rate::ZERO,
        }
    }
}
