//! Conversions between messages and [`intserv`] types. A bad message is `INVALID_ARGUMENT`.
//!
//! A Tspec or flowspec is converted, not validated: its sizes may still have to be fitted to a link.

mod flow;

use std::time::Duration;

use intserv::{
    Bytes, Delay, Demand, ErrorTerms, Flowspec, Options, Rate, Service, Spec, Treatment, Tspec,
};
use tonic::Status;

use crate::v1::{self, flowspec::Delay as Condition};

/// A duration in whole microseconds, rounded up so that a bound stays a bound.
pub fn micros(duration: Duration) -> u64 {
    u64::try_from(duration.as_nanos().div_ceil(1000)).unwrap_or(u64::MAX)
}

fn given<T: Default + PartialEq>(value: T) -> Option<T> {
    (value != T::default()).then_some(value)
}

impl From<Service> for v1::Service {
    fn from(service: Service) -> Self {
        match service {
            Service::Guaranteed => Self::Guaranteed,
            Service::ControlledLoad => Self::ControlledLoad,
        }
    }
}

/// The services that promise nothing count as the weaker of the two.
impl From<v1::Service> for Service {
    fn from(service: v1::Service) -> Self {
        let reserved = Treatment::from(service).service();
        reserved.unwrap_or(Self::ControlledLoad)
    }
}

impl From<Treatment> for v1::Service {
    fn from(treatment: Treatment) -> Self {
        match treatment {
            Treatment::Guaranteed => Self::Guaranteed,
            Treatment::ControlledLoad => Self::ControlledLoad,
            Treatment::BestEffort => Self::BestEffort,
            Treatment::Background => Self::Background,
        }
    }
}

impl From<v1::Service> for Treatment {
    fn from(service: v1::Service) -> Self {
        match service {
            v1::Service::Unspecified | v1::Service::Guaranteed => Self::Guaranteed,
            v1::Service::ControlledLoad => Self::ControlledLoad,
            v1::Service::BestEffort => Self::BestEffort,
            v1::Service::Background => Self::Background,
        }
    }
}

impl From<Tspec> for v1::Tspec {
    fn from(tspec: Tspec) -> Self {
        Self {
            rate_bps: tspec.rate.bps(),
            burst_bytes: tspec.burst.get(),
            peak_bps: tspec.peak.map_or(0, Rate::bps),
            min_packet_bytes: tspec.min_packet,
            max_packet_bytes: tspec.max_packet,
        }
    }
}

impl From<v1::Tspec> for Tspec {
    fn from(message: v1::Tspec) -> Self {
        Spec::from(message).into()
    }
}

impl From<v1::Tspec> for Spec {
    fn from(message: v1::Tspec) -> Self {
        Self {
            rate: Rate::from_bps(message.rate_bps),
            burst: given(message.burst_bytes).map(Bytes::new),
            peak: given(message.peak_bps).map(Rate::from_bps),
            min_packet: given(message.min_packet_bytes),
            max_packet: given(message.max_packet_bytes),
        }
    }
}

impl From<Flowspec> for v1::Flowspec {
    fn from(flowspec: Flowspec) -> Self {
        let (reserved_rate_bps, slack_us) = match flowspec {
            Flowspec::Guaranteed(_, rspec) => (rspec.rate.bps(), micros(rspec.slack)),
            Flowspec::ControlledLoad(_) => (0, 0),
        };
        Self {
            service: v1::Service::from(flowspec.service()).into(),
            tspec: Some(flowspec.tspec().into()),
            reserved_rate_bps,
            slack_us,
            ..Self::default()
        }
    }
}

impl TryFrom<v1::Flowspec> for Flowspec {
    type Error = Status;

    fn try_from(message: v1::Flowspec) -> Result<Self, Status> {
        if message.delay.is_some() {
            return Err(Status::invalid_argument(
                "only the manager takes a condition on the delay",
            ));
        }
        let demand = Demand::try_from(message)?;
        if demand.limit.is_some() || !demand.treatment.is_reserved() {
            return Err(Status::invalid_argument(
                "only the manager takes a limit, or a service that promises nothing",
            ));
        }
        Ok(demand.flowspec)
    }
}

impl TryFrom<v1::Flowspec> for Demand {
    type Error = Status;

    fn try_from(message: v1::Flowspec) -> Result<Self, Status> {
        let service = v1::Service::try_from(message.service).map_err(|_| {
            Status::invalid_argument(format!("service {} is unknown", message.service))
        })?;
        let treatment = Treatment::from(service);
        // A client may leave R in a message that it has switched to controlled load.
        let reserved_rate =
            given(message.reserved_rate_bps).filter(|_| treatment == Treatment::Guaranteed);
        let priority = u8::try_from(message.priority).map_err(|_| {
            let priority = message.priority;
            Status::invalid_argument(format!(
                "the priority is {priority}; give one from 0 to 255"
            ))
        })?;
        let limit = given(message.limit_bps).map(Rate::from_bps);
        // A request that gives nothing at all is told that its rate is 0.
        let needs_bucket = treatment.is_reserved() && limit.is_none();
        let tspec = message.tspec.or(needs_bucket.then(v1::Tspec::default));
        let options = Options {
            service: (service != v1::Service::Unspecified).then_some(treatment),
            bucket: tspec.map(Spec::from),
            limit,
            priority,
            min_rate: given(message.min_rate_bps).map(Rate::from_bps),
            reserved_rate: reserved_rate.map(Rate::from_bps),
            slack: Duration::from_micros(message.slack_us),
            delay: match message.delay {
                None | Some(Condition::WithinErrorTerms(false)) => Delay::Any,
                Some(Condition::MaxDelayUs(micros)) => Delay::AtMost(Duration::from_micros(micros)),
                Some(Condition::WithinErrorTerms(true)) => Delay::Advertised,
            },
        };
        let demand =
            Self::try_from(options).map_err(|error| Status::invalid_argument(error.to_string()))?;
        Ok(Self {
            reshaping: Bytes::new(message.reshaping_bytes).min(Tspec::MAX_BURST),
            ..demand
        })
    }
}

/// A default burst is left out, so that the manager may fit it to the delay.
impl From<Demand> for v1::Flowspec {
    fn from(demand: Demand) -> Self {
        let mut message = Self::from(demand.flowspec);
        if let Some(tspec) = message.tspec.as_mut().filter(|_| demand.burst_is_default) {
            tspec.burst_bytes = 0;
        }
        message.tspec = message.tspec.filter(|_| demand.treatment.is_reserved());
        message.service = v1::Service::from(demand.treatment).into();
        message.limit_bps = demand.limit.map_or(0, Rate::bps);
        message.reshaping_bytes = demand.reshaping.get();
        message.priority = demand.priority.into();
        message.min_rate_bps = demand.min_rate.map_or(0, Rate::bps);
        message.delay = match demand.delay {
            Delay::Any => None,
            // Rounded down, so that the condition stays met.
            Delay::AtMost(bound) => Some(Condition::MaxDelayUs(
                bound.as_micros().try_into().unwrap_or(u64::MAX),
            )),
            Delay::Advertised => Some(Condition::WithinErrorTerms(true)),
        };
        message
    }
}

impl From<ErrorTerms> for v1::ErrorTerms {
    fn from(terms: ErrorTerms) -> Self {
        Self {
            c_bytes: terms.c.get(),
            d_us: micros(terms.d),
        }
    }
}

impl From<v1::ErrorTerms> for ErrorTerms {
    fn from(message: v1::ErrorTerms) -> Self {
        Self {
            c: Bytes::new(message.c_bytes),
            d: Duration::from_micros(message.d_us),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_rate_alone_is_a_whole_flowspec() {
        let tspec = v1::Tspec {
            rate_bps: 5_000_000,
            ..Default::default()
        };
        let message = v1::Flowspec {
            tspec: Some(tspec),
            ..Default::default()
        };
        let flowspec = Flowspec::try_from(message).unwrap();
        assert_eq!(flowspec, Flowspec::guaranteed(Rate::from_mbit(5)));
        let again = Flowspec::try_from(v1::Flowspec::from(flowspec));
        assert_eq!(again.unwrap(), flowspec);
    }
}
