//! The highest rate that a request with nothing but a rate would be granted.
//!
//! That is less than the free bandwidth: the smallest packets need their framing, and the pools,
//! the earlier delay bounds or a quota may run out first. So the admission test itself is asked.

use intserv::{Demand, Endpoint, FlowPattern, Flowspec, Protocol, Rate, Service, Tspec};

use super::Ledger;
use crate::{Quota, Selector};

/// The search ends once it is within one part in this many. Anybody may ask for a status, and
/// each step runs the engine's test.
const PRECISION: u64 = 200;
/// A rate is shown in a unit of which it has 1 to 999, with this many decimals.
const SHOWN_DECIMALS: u32 = 3;

impl Ledger {
    /// A rate of `service` that is granted with the default Tspec, whatever the protocol, and is
    /// shown without rounding. It is zero if there is none.
    pub fn grantable(&self, service: Service, quota: Option<Quota>) -> Rate {
        let capacity = self.model.capacity();
        let free = capacity.datagram_rate(self.free(service), Tspec::DEFAULT_MIN_PACKET);
        let most = round_down(quota.map_or(free, |quota| free.min(quota.rate)));
        let is_granted = |rate| self.grants_by_default(service, rate, quota);
        // From above, since the lowest rates wait longest, and may be refused where others are not.
        let mut granted = most.bps();
        let mut refused = granted;
        while !is_granted(Rate::from_bps(granted)) {
            if granted < Tspec::MIN_RATE.bps() {
                return Rate::ZERO;
            }
            refused = granted;
            granted = round_down(Rate::from_bps(granted / 2)).bps();
        }
        while refused - granted > granted / PRECISION {
            let middle = round_down(Rate::from_bps(granted.midpoint(refused)));
            if is_granted(middle) {
                granted = middle.bps();
            } else {
                refused = middle.bps();
            }
        }
        Rate::from_bps(granted)
    }

    fn grants_by_default(&self, service: Service, rate: Rate, quota: Option<Quota>) -> bool {
        let tspec = Tspec::new(rate);
        let flowspec = match service {
            Service::Guaranteed => Flowspec::guaranteed(rate),
            Service::ControlledLoad => Flowspec::ControlledLoad(tspec),
        };
        let demand = Demand::from(flowspec);
        let of = |protocol| FlowPattern::new(protocol, Endpoint::ANY, Endpoint::ANY);
        let flows = [FlowPattern::ANY, of(Protocol::UDP), of(Protocol::TCP)];
        let passes = |flow| {
            let load = self.load(&demand, &[Selector::from(flow)]);
            self.test(&load, quota).is_ok()
        };
        demand.validate().is_ok() && flows.into_iter().all(passes)
    }
}

/// Drops the digits that would not be shown, so that the rate can be typed as it is read.
fn round_down(rate: Rate) -> Rate {
    let unit_digits = rate.bps().checked_ilog10().unwrap_or(0) / 3 * 3;
    let step = 10u64.pow(unit_digits.saturating_sub(SHOWN_DECIMALS));
    Rate::from_bps(rate.bps() / step * step)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_rounded_rate_reads_back_as_itself() {
        for (bps, expected) in [
            (999_999, 999_999),
            (14_654_999, 14_654_000),
            (999_999_999, 999_999_000),
            (7_327_999_999, 7_327_000_000),
        ] {
            let rounded = round_down(Rate::from_bps(bps));
            assert_eq!(rounded.bps(), expected);
            assert_eq!(rounded.to_string().parse(), Ok(rounded));
        }
    }
}
