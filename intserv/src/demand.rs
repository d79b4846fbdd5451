//! What a reservation asks of a link. Flags, config files and gRPC messages each fill in
//! [`Options`]; the defaults and the checks are here alone.

use std::time::Duration;

use crate::{Bytes, Flowspec, Rate, Rspec, Service, Spec, SpecError, Tspec};

/// A reservation as a user gives it. What is `None` takes its default.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Options {
    /// Guaranteed by default.
    pub service: Option<Service>,
    /// The token bucket.
    pub bucket: Spec,
    /// Guaranteed service: R, which is r by default.
    pub reserved_rate: Option<Rate>,
    /// Guaranteed service: S.
    pub slack: Duration,
    /// Guaranteed service: what its delay bound must meet.
    pub delay: Delay,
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
    /// The service and the traffic.
    pub flowspec: Flowspec,
    /// The condition on the bound.
    pub delay: Delay,
    /// No burst was given, so admission may lower the default one to suit the delay.
    pub burst_is_default: bool,
}

impl From<Flowspec> for Demand {
    fn from(flowspec: Flowspec) -> Self {
        Self {
            flowspec,
            delay: Delay::Any,
            burst_is_default: false,
        }
    }
}

/// It refuses options that contradict each other. Ranges are left to [`Demand::validate`].
impl TryFrom<Options> for Demand {
    type Error = SpecError;

    fn try_from(options: Options) -> Result<Self, SpecError> {
        let tspec = Tspec::from(options.bucket);
        let flowspec = match options.service.unwrap_or(Service::Guaranteed) {
            Service::Guaranteed => {
                let rate = options.reserved_rate.unwrap_or(tspec.rate);
                let slack = options.slack;
                Flowspec::Guaranteed(tspec, Rspec { rate, slack })
            }
            Service::ControlledLoad if options.reserved_rate.is_some() => {
                return Err(SpecError::GuaranteedOnly("reserved-rate"));
            }
            Service::ControlledLoad => Flowspec::ControlledLoad(tspec),
        };
        Ok(Self {
            flowspec,
            delay: options.delay,
            burst_is_default: options.bucket.burst.is_none(),
        })
    }
}

impl Demand {
    /// Checks that the values are in range and agree with each other.
    pub fn validate(&self) -> Result<(), SpecError> {
        self.flowspec.validate()?;
        match (self.delay, self.flowspec.service()) {
            (Delay::AtMost(_), Service::ControlledLoad) => Err(SpecError::GuaranteedOnly("delay")),
            (Delay::AtMost(Duration::ZERO), _) => Err(SpecError::ZeroDelay),
            _ => Ok(()),
        }
    }

    /// The same condition for another flowspec. The burst stays open to fitting only if the new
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
            delay: self.delay,
            burst_is_default: self.burst_is_default && tspec.burst == default.burst,
        }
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
            service: None,
            bucket: Spec {
                rate: Rate::from_kbit(kbit),
                burst: burst.map(Bytes::new),
                peak: None,
                min_packet: None,
                max_packet: None,
            },
            reserved_rate: None,
            slack: Duration::ZERO,
            delay,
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
    fn controlled_load_has_no_delay_and_no_reserved_rate() {
        let controlled = |delay| Options {
            service: Some(Service::ControlledLoad),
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
