//! What a reservation asks of a link. Flags, config files and gRPC messages each fill in
//! [`Options`]; the defaults and the checks are here alone.

use std::{ops::RangeInclusive, time::Duration};

use crate::{Bytes, Flowspec, Rate, Rspec, Service, Spec, SpecError, Treatment, Tspec};

/// No link has a larger MTU.
const LARGEST_DATAGRAM: u32 = 65_535;

/// A reservation as a user gives it. What is `None` takes its default.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Options {
    /// By default guaranteed; with a limit controlled load; with a limit alone best effort.
    pub service: Option<Treatment>,
    /// The token bucket, if a rate was given.
    pub bucket: Option<Spec>,
    /// Guaranteed service: R, which is r by default.
    pub reserved_rate: Option<Rate>,
    /// Guaranteed service: S.
    pub slack: Duration,
    /// Guaranteed service: what its delay bound must meet.
    pub delay: Delay,
    /// The most that it may send.
    pub limit: Option<Rate>,
    /// The higher wins when there is no room for both.
    pub priority: u8,
    /// What its rate may shrink to, before it is suspended.
    pub min_rate: Option<Rate>,
}

/// What a request says of its delay bound.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub enum Delay {
    /// Any bound will do.
    #[default]
    Any,
    /// This bound or a lower one, or else a refusal.
    AtMost(Duration),
    /// Service at R within the link's C and D terms, which a path adds up hop by hop.
    Advertised,
}

/// [`Options`] with the defaults filled in.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Demand {
    /// The service and the traffic. Where nothing is reserved it is controlled load at the limit,
    /// and only gives the sizes of packets.
    pub flowspec: Flowspec,
    /// It agrees with `flowspec`, unless nothing is reserved.
    pub treatment: Treatment,
    /// The condition on the bound.
    pub delay: Delay,
    /// No burst was given, so admission may lower the default one to suit the delay.
    pub burst_is_default: bool,
    /// The most that it may send.
    pub limit: Option<Rate>,
    /// The higher wins when there is no room for both.
    pub priority: u8,
    /// What its rate may shrink to, before it is suspended.
    pub min_rate: Option<Rate>,
    /// Guaranteed service: what the hops before may add to a burst, which its pool holds too.
    pub reshaping: Bytes,
}

impl From<Flowspec> for Demand {
    fn from(flowspec: Flowspec) -> Self {
        Self {
            flowspec,
            treatment: flowspec.service().into(),
            delay: Delay::Any,
            burst_is_default: false,
            limit: None,
            priority: 0,
            min_rate: None,
            reshaping: Bytes::ZERO,
        }
    }
}

impl Options {
    /// The service that was named, or else the one that the other options call for.
    fn treatment(&self) -> Treatment {
        let needs_a_bound = self.delay != Delay::Any || self.reserved_rate.is_some();
        match (self.service, self.bucket, self.limit) {
            (Some(named), ..) => named,
            (None, None, _) => Treatment::BestEffort,
            // Guaranteed traffic is held to its rate, and would never reach a ceiling.
            (None, Some(_), Some(_)) if !needs_a_bound => Treatment::ControlledLoad,
            (None, Some(_), _) => Treatment::Guaranteed,
        }
    }
}

/// It refuses options that contradict each other. Ranges are left to [`Demand::validate`].
impl TryFrom<Options> for Demand {
    type Error = SpecError;

    fn try_from(options: Options) -> Result<Self, SpecError> {
        let treatment = options.treatment();
        if options.reserved_rate.is_some() && treatment != Treatment::Guaranteed {
            return Err(SpecError::GuaranteedOnly("reserved-rate"));
        }
        let flowspec = match (treatment.service(), options.bucket.map(Tspec::from)) {
            (Some(Service::Guaranteed), Some(tspec)) => {
                let rate = options.reserved_rate.unwrap_or(tspec.rate);
                let slack = options.slack;
                Flowspec::Guaranteed(tspec, Rspec { rate, slack })
            }
            (Some(Service::ControlledLoad), Some(tspec)) => Flowspec::ControlledLoad(tspec),
            (Some(_), None) => return Err(SpecError::NoRate),
            (None, Some(_)) => return Err(SpecError::ReservedOnly("rate", treatment.name())),
            (None, None) => Self::unreserved(treatment, options.limit).flowspec,
        };
        Ok(Self {
            flowspec,
            treatment,
            delay: options.delay,
            burst_is_default: options.bucket.is_none_or(|bucket| bucket.burst.is_none()),
            limit: options.limit,
            priority: options.priority,
            min_rate: options.min_rate,
            reshaping: Bytes::ZERO,
        })
    }
}

impl Demand {
    /// Best effort or background, with nothing reserved.
    pub fn unreserved(treatment: Treatment, limit: Option<Rate>) -> Self {
        // A limit that is out of range is reported as such, and not as a rate.
        let nominal = limit.unwrap_or(Rate::MAX).clamp(Tspec::MIN_RATE, Rate::MAX);
        let tspec = Tspec {
            max_packet: LARGEST_DATAGRAM,
            burst: Tspec::new(nominal).burst.max(LARGEST_DATAGRAM.into()),
            ..Tspec::new(nominal)
        };
        Self {
            treatment,
            limit,
            burst_is_default: true,
            ..Self::from(Flowspec::ControlledLoad(tspec))
        }
    }

    /// The bandwidth that it asks to have set aside.
    pub fn reserved_rate(&self) -> Rate {
        if self.treatment.is_reserved() {
            self.flowspec.rate()
        } else {
            Rate::ZERO
        }
    }

    /// Checks that the values are in range and agree with each other.
    pub fn validate(&self) -> Result<(), SpecError> {
        self.flowspec.validate()?;
        let least_limit = self.reserved_rate().max(Tspec::MIN_RATE);
        match self.limit {
            Some(limit) if !(least_limit..=Rate::MAX).contains(&limit) => {
                return Err(SpecError::Limit(limit, least_limit));
            }
            None if self.treatment == Treatment::BestEffort => return Err(SpecError::NoRate),
            _ => {}
        }
        let rate = self.flowspec.tspec().rate;
        let reserved_only = |option| Err(SpecError::ReservedOnly(option, self.treatment.name()));
        match self.min_rate {
            Some(_) if !self.treatment.is_reserved() => return reserved_only("min-rate"),
            Some(least) if !(Tspec::MIN_RATE..=rate).contains(&least) => {
                return Err(SpecError::MinRate(least, rate));
            }
            _ => {}
        }
        if self.priority != 0 && !self.treatment.is_reserved() {
            return reserved_only("priority");
        }
        match (self.delay, self.flowspec.service()) {
            (Delay::AtMost(_), Service::ControlledLoad) => Err(SpecError::GuaranteedOnly("delay")),
            (Delay::AtMost(Duration::ZERO), _) => Err(SpecError::ZeroDelay),
            _ => Ok(()),
        }
    }

    /// The same conditions for another flowspec. The burst stays open to fitting only if the new
    /// one is a default too.
    pub fn with_flowspec(self, flowspec: Flowspec) -> Self {
        let tspec = flowspec.tspec();
        let default = Tspec::from(Spec {
            rate: tspec.rate,
            burst: None,
            peak: None,
            min_packet: None,
            max_packet: Some(tspec.max_packet),
        });
        Self {
            flowspec,
            treatment: flowspec.service().into(),
            burst_is_default: self.burst_is_default && tspec.burst == default.burst,
            ..self
        }
    }

    /// The token rates that it can do with: from its least, if it is elastic, to its full rate.
    pub fn rates(&self) -> RangeInclusive<Rate> {
        let full = self.flowspec.tspec().rate;
        self.min_rate.unwrap_or(full)..=full
    }

    /// What it asks for once its token rate has shrunk to `rate`. The burst and R shrink in
    /// proportion, so that a burst takes as long to send as before.
    pub fn shrunk_to(self, rate: Rate) -> Self {
        let full = self.flowspec.tspec();
        if rate >= full.rate {
            return self;
        }
        let burst = u128::from(full.burst.get()) * u128::from(rate.bps());
        let burst = u64::try_from(burst / u128::from(full.rate.bps())).unwrap_or(u64::MAX);
        let two_packets = Bytes::new(2 * u64::from(full.max_packet));
        let tspec = Tspec {
            rate,
            burst: Bytes::new(burst).max(two_packets.min(full.burst)),
            ..full
        };
        let flowspec = match self.flowspec {
            Flowspec::Guaranteed(_, rspec) => {
                let rate = rspec.rate.scale(rate.bps(), full.rate.bps());
                Flowspec::Guaranteed(tspec, Rspec { rate, ..rspec })
            }
            Flowspec::ControlledLoad(_) => Flowspec::ControlledLoad(tspec),
        };
        Self { flowspec, ..self }
    }

    /// The flowspec on a link with this MTU, with a default burst fitted to the delay.
    pub fn fitted(&self, mtu: u32) -> Flowspec {
        let mut tspec = self.flowspec.tspec().clamp_to_link(mtu);
        if let (Delay::AtMost(delay), true) = (self.delay, self.burst_is_default) {
            // A link full of such bursts sends them in half the delay, which leaves the other
            // half for what is ahead of them.
            let wanted = tspec.rate.bytes_in(delay / 2).get();
            let packet = u64::from(tspec.max_packet).max(1);
            let whole_packets = (wanted / packet).max(1);
            tspec.burst = tspec.burst.min(Bytes::new(whole_packets * packet));
        }
        self.flowspec.with_tspec(tspec)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn options(kbit: u64, burst: Option<u64>, delay: Delay) -> Options {
        Options {
            bucket: Some(Spec {
                rate: Rate::from_kbit(kbit),
                burst: burst.map(Bytes::new),
                peak: None,
                min_packet: None,
                max_packet: None,
            }),
            delay,
            ..Options::default()
        }
    }

    #[test]
    fn only_a_default_burst_gives_way_to_the_delay() {
        let within = |millis| Delay::AtMost(Duration::from_millis(millis));
        let burst = |kbit, burst, delay| {
            let demand = Demand::try_from(options(kbit, burst, delay)).unwrap();
            demand.fitted(1500).tspec().burst.get()
        };
        assert_eq!(burst(4800, None, Delay::Any), 60_000);
        assert_eq!(burst(4800, None, within(20)), 6000);
        assert_eq!(burst(4800, None, within(1000)), 60_000);
        assert_eq!(burst(80, None, within(20)), 1500);
        assert_eq!(burst(4800, Some(60_000), within(20)), 60_000);
    }

    #[test]
    fn the_burst_and_the_reserved_rate_shrink_with_the_rate() {
        let options = Options {
            reserved_rate: Some(Rate::from_mbit(12)),
            ..options(8000, Some(40_000), Delay::Any)
        };
        let demand = Demand::try_from(options).unwrap();
        let shrunk = |kbit| demand.shrunk_to(Rate::from_kbit(kbit)).flowspec;
        assert_eq!(shrunk(2000).rate(), Rate::from_mbit(3));
        assert_eq!(shrunk(2000).tspec().burst.get(), 10_000);
        assert_eq!(shrunk(1).tspec().burst.get(), 3000);
        assert_eq!(shrunk(1).validate(), Ok(()));
        assert_eq!(shrunk(9000), demand.flowspec);
    }

    #[test]
    fn the_options_choose_the_service_and_must_agree() {
        let limit = Some(Rate::from_mbit(6));
        let rate = options(2000, None, Delay::Any);
        let none = Options::default();
        let background = Options {
            service: Some(Treatment::Background),
            ..none
        };
        let treatment = |options| {
            let demand = Demand::try_from(options)?;
            demand.validate().map(|()| demand.treatment)
        };
        assert_eq!(treatment(rate), Ok(Treatment::Guaranteed));
        assert_eq!(
            treatment(Options { limit, ..rate }),
            Ok(Treatment::ControlledLoad)
        );
        assert_eq!(
            treatment(Options { limit, ..none }),
            Ok(Treatment::BestEffort)
        );
        assert_eq!(treatment(background), Ok(Treatment::Background));
        assert_eq!(treatment(none), Err(SpecError::NoRate));

        let low = Rate::from_mbit(1);
        let two = Rate::from_mbit(2);
        let below_rate = Options {
            limit: Some(low),
            ..rate
        };
        assert_eq!(treatment(below_rate), Err(SpecError::Limit(low, two)));
        let above_rate = Options {
            min_rate: limit,
            ..rate
        };
        assert_eq!(
            treatment(above_rate),
            Err(SpecError::MinRate(Rate::from_mbit(6), two))
        );
        for (option, options) in [
            (
                "rate",
                Options {
                    bucket: rate.bucket,
                    ..background
                },
            ),
            (
                "priority",
                Options {
                    priority: 1,
                    ..background
                },
            ),
            (
                "min-rate",
                Options {
                    min_rate: Some(low),
                    ..background
                },
            ),
        ] {
            assert_eq!(
                treatment(options),
                Err(SpecError::ReservedOnly(option, "background"))
            );
        }
    }

    #[test]
    fn controlled_load_has_no_delay_and_no_reserved_rate() {
        let controlled = |delay| Options {
            service: Some(Treatment::ControlledLoad),
            ..options(100, None, delay)
        };
        let with_delay = Demand::try_from(controlled(Delay::AtMost(Duration::from_secs(1))));
        assert_eq!(
            with_delay.unwrap().validate(),
            Err(SpecError::GuaranteedOnly("delay"))
        );
        let with_rate = Options {
            reserved_rate: Some(Rate::from_mbit(1)),
            ..controlled(Delay::Any)
        };
        assert_eq!(
            Demand::try_from(with_rate),
            Err(SpecError::GuaranteedOnly("reserved-rate"))
        );
    }
}
