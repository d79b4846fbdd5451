//! SPEC as a change to a reservation: what it leaves out stays, as far as the rest allows.

use std::time::Duration;

use intserv::{Delay, Demand, Flowspec, Options, Rate, Spec, SpecError, Treatment, Tspec};

use super::SpecArgs;

impl SpecArgs {
    /// The flag that gives `old` another rate: `--rate` if it is reserved, and else `--limit`.
    pub fn rate_of(old: &Demand, rate: Rate) -> Self {
        let is_reserved = old.treatment.is_reserved();
        Self {
            rate: is_reserved.then_some(rate),
            limit: (!is_reserved).then_some(rate),
            ..Self::default()
        }
    }

    /// Whether no flag was given.
    pub fn is_empty(&self) -> bool {
        self.rate.is_none()
            && self.delay.is_none()
            && self.limit.is_none()
            && self.service.is_none()
            && self.priority.is_none()
            && self.min_rate.is_none()
            && self.reserved_rate.is_none()
            && !self.names_sizes()
    }

    fn names_sizes(&self) -> bool {
        let bucket = self.bucket;
        bucket.burst.is_some()
            || bucket.peak.is_some()
            || bucket.min_packet.or(bucket.max_packet).is_some()
    }

    /// `old` with these flags in place of its values. With no `old`, the defaults fill the rest.
    pub fn applied_to(&self, old: Option<&Demand>) -> Result<Demand, SpecError> {
        let service = self.service.or_else(|| self.service_that_stays(old?));
        // Only a service that promises something keeps what describes a promise.
        let stays_reserved = service.is_none_or(Treatment::is_reserved);
        let promise = old.filter(|old| stays_reserved && old.treatment.is_reserved());
        let bound = promise.filter(|_| service != Some(Treatment::ControlledLoad));

        let old_rate = promise.map(|old| old.flowspec.tspec().rate);
        let ceiling = [self.limit, self.reserved_rate, self.bucket.peak];
        let ceiling = ceiling.into_iter().flatten().min().unwrap_or(Rate::MAX);
        let floor = self.min_rate.unwrap_or(Rate::ZERO);
        let rate = (self.rate).or(old_rate.map(|rate| rate.max(floor).min(ceiling)));
        if rate.is_none() && self.names_sizes() {
            return Err(SpecError::NoRate);
        }
        let at_least = rate.unwrap_or(Rate::ZERO);

        let old_reserved_rate = bound.map(Demand::reserved_rate);
        let old_reserved_rate = old_reserved_rate.filter(|reserved| Some(*reserved) > old_rate);
        let reserved_rate = self.reserved_rate.or(old_reserved_rate.map(|reserved| {
            let within_limit = reserved.min(self.limit.unwrap_or(Rate::MAX));
            within_limit.max(at_least)
        }));
        let old_limit = old.and_then(|old| old.limit);
        let old_min_rate = promise.and_then(|old| old.min_rate);
        let old_delay = bound.map_or(Delay::Any, |old| old.delay);
        let options = Options {
            service,
            bucket: rate.map(|rate| self.bucket_at(rate, promise)),
            reserved_rate,
            slack: match bound.map(|old| old.flowspec) {
                Some(Flowspec::Guaranteed(_, rspec)) => rspec.slack,
                _ => Duration::ZERO,
            },
            delay: self.delay.map_or(old_delay, Delay::AtMost),
            limit: (self.limit)
                .or(old_limit.map(|limit| limit.max(reserved_rate.unwrap_or(at_least)))),
            priority: (self.priority).unwrap_or(promise.map_or(0, |old| old.priority)),
            min_rate: (self.min_rate).or(old_min_rate.map(|least| least.min(at_least))),
        };
        let demand = Demand::try_from(options)?;
        demand.validate()?;
        Ok(demand)
    }

    /// The old service, unless the flags call for another, as they would in `qos reserve`.
    fn service_that_stays(&self, old: &Demand) -> Option<Treatment> {
        let is_outgrown = match old.treatment {
            // It is held to its rate, and would never reach a ceiling.
            Treatment::Guaranteed => self.limit.is_some() && old.limit.is_none(),
            Treatment::ControlledLoad => self.delay.is_some() || self.reserved_rate.is_some(),
            Treatment::BestEffort | Treatment::Background => self.rate.is_some(),
        };
        match (is_outgrown, old.treatment) {
            (false, service) => Some(service),
            (true, Treatment::ControlledLoad) => Some(Treatment::Guaranteed),
            (true, _) => None,
        }
    }

    fn bucket_at(&self, rate: Rate, old: Option<&Demand>) -> Spec {
        let given = self.bucket.spec(rate);
        let Some(old) = old else {
            return given;
        };
        let tspec = old.flowspec.tspec();
        // libqos spells out a default burst, which should follow the rate all the same.
        let follows_rate = old.burst_is_default
            || rate != tspec.rate && tspec.burst == Tspec::new(tspec.rate).burst;
        let max_packet = given.max_packet.unwrap_or(tspec.max_packet);
        let old_burst = (!follows_rate).then(|| tspec.burst.max(max_packet.into()));
        Spec {
            rate,
            burst: given.burst.or(old_burst),
            peak: given.peak.or(tspec.peak.map(|peak| peak.max(rate))),
            min_packet: given.min_packet.or(Some(tspec.min_packet.min(max_packet))),
            max_packet: Some(max_packet),
        }
    }
}

#[cfg(test)]
mod tests {
    use clap::Parser;

    use super::*;
    use crate::Command;

    fn applied(flags: &str, old: Option<&Demand>) -> Result<Demand, SpecError> {
        let words = "qos modify 1".split(' ').chain(flags.split(' '));
        let Command::Modify(args) = Command::parse_from(words) else {
            unreachable!();
        };
        args.spec.applied_to(old)
    }

    #[test]
    fn what_is_not_named_stays_and_gives_way_where_it_must() {
        for (old, change, expected) in [
            (
                "--rate 2M --delay 20ms --priority 5",
                "--rate 4M",
                "--rate 4M --delay 20ms --priority 5",
            ),
            (
                "--rate 2M --burst 9000 --max-packet 500",
                "--rate 4M",
                "--rate 4M --burst 9000 --max-packet 500",
            ),
            ("--rate 2M", "--burst 9000", "--rate 2M --burst 9000"),
            ("--rate 2M --priority 5", "--priority 0", "--rate 2M"),
            (
                "--rate 8M --min-rate 4M",
                "--rate 3M",
                "--rate 3M --min-rate 3M",
            ),
            (
                "--rate 2M --peak 3M --reserved-rate 3M",
                "--rate 5M",
                "--rate 5M --peak 5M",
            ),
            (
                "--rate 2M --reserved-rate 3M",
                "--rate 1M",
                "--rate 1M --reserved-rate 3M",
            ),
            ("--rate 2M", "--limit 6M", "--rate 2M --limit 6M"),
            (
                "--rate 2M --delay 20ms",
                "--limit 1M",
                "--rate 1M --limit 1M --delay 20ms",
            ),
            (
                "--rate 2M --delay 20ms",
                "--service controlled-load",
                "--rate 2M --service controlled-load",
            ),
            (
                "--rate 2M --service controlled-load",
                "--delay 20ms",
                "--rate 2M --delay 20ms",
            ),
            (
                "--rate 2M --limit 6M --priority 1",
                "--service background",
                "--service background --limit 6M",
            ),
            ("--limit 6M", "--limit 2M", "--limit 2M"),
            ("--limit 6M", "--rate 8M", "--rate 8M --limit 8M"),
            (
                "--service background",
                "--limit 2M",
                "--service background --limit 2M",
            ),
            ("--service background", "--rate 2M", "--rate 2M"),
        ] {
            let old = applied(old, None).unwrap();
            let expected = applied(expected, None).unwrap();
            assert_eq!(applied(change, Some(&old)), Ok(expected), "{change}");
        }
    }

    #[test]
    fn flags_that_mean_nothing_for_a_cap_are_refused() {
        let cap = applied("--limit 6M", None).unwrap();
        for flags in [
            "--priority 1",
            "--min-rate 1M",
            "--burst 9000",
            "--delay 20ms",
        ] {
            assert!(applied(flags, Some(&cap)).is_err(), "{flags}");
        }
    }
}
