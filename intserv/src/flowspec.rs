//! A request for guaranteed (RFC 2212) or controlled-load (RFC 2211) service.

use std::{fmt, str::FromStr, time::Duration};

use serde::{Deserialize, Serialize};

use crate::{Rate, SpecError, Tspec};

/// The two Integrated Services.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Service {
    /// A rate and a delay bound. Traffic is held to the reservation.
    Guaranteed,
    /// Service as on a lightly loaded link. Excess traffic is best effort.
    ControlledLoad,
}

impl fmt::Display for Service {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::Guaranteed => "guaranteed",
            Self::ControlledLoad => "controlled-load",
        })
    }
}

impl FromStr for Service {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        [Self::Guaranteed, Self::ControlledLoad]
            .into_iter()
            .find(|service| service.to_string().eq_ignore_ascii_case(text))
            .ok_or_else(|| format!("{text:?} is not a service: use guaranteed or controlled-load"))
    }
}

/// What a guaranteed flow asks of each hop.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub struct Rspec {
    /// The reserved rate, R: at least the token rate. A higher one lowers the delay bound.
    pub rate: Rate,
    /// The slack, S: delay that the receiver can spare.
    pub slack: Duration,
}

/// A service and the traffic that it is for.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub enum Flowspec {
    /// Guaranteed service.
    Guaranteed(Tspec, Rspec),
    /// Controlled-load service.
    ControlledLoad(Tspec),
}

impl Flowspec {
    /// Asks for `service`; if guaranteed, with R = r and no slack.
    pub fn new(service: Service, tspec: Tspec) -> Self {
        let rspec = Rspec {
            rate: tspec.rate,
            slack: Duration::ZERO,
        };
        match service {
            Service::Guaranteed => Self::Guaranteed(tspec, rspec),
            Service::ControlledLoad => Self::ControlledLoad(tspec),
        }
    }

    /// Guaranteed service at `rate`, with the defaults of [`Tspec::new`].
    pub fn guaranteed(rate: Rate) -> Self {
        Self::new(Service::Guaranteed, Tspec::new(rate))
    }

    /// Controlled-load service at `rate`, with the defaults of [`Tspec::new`].
    pub fn controlled_load(rate: Rate) -> Self {
        Self::ControlledLoad(Tspec::new(rate))
    }

    /// The service asked for.
    pub fn service(&self) -> Service {
        match self {
            Self::Guaranteed(..) => Service::Guaranteed,
            Self::ControlledLoad(_) => Service::ControlledLoad,
        }
    }

    /// The traffic.
    pub fn tspec(&self) -> Tspec {
        match *self {
            Self::Guaranteed(tspec, _) | Self::ControlledLoad(tspec) => tspec,
        }
    }

    /// The same request for other traffic.
    pub fn with_tspec(self, tspec: Tspec) -> Self {
        match self {
            Self::Guaranteed(_, rspec) => Self::Guaranteed(tspec, rspec),
            Self::ControlledLoad(_) => Self::ControlledLoad(tspec),
        }
    }

    /// The bandwidth that is set aside: R if guaranteed, else r.
    pub fn rate(&self) -> Rate {
        match self {
            Self::Guaranteed(_, rspec) => rspec.rate,
            Self::ControlledLoad(tspec) => tspec.rate,
        }
    }

    /// The envelope that a hop enforces: the Tspec, with r and p raised to R if guaranteed.
    pub fn envelope(&self) -> Tspec {
        let (tspec, rate) = (self.tspec(), self.rate());
        Tspec {
            rate,
            peak: tspec.peak.map(|peak| peak.max(rate)),
            ..tspec
        }
    }

    /// Checks that the values are in range and agree with each other.
    pub fn validate(&self) -> Result<(), SpecError> {
        self.tspec().validate()?;
        match self.rate() {
            rate if rate > Rate::MAX => Err(SpecError::Rate(rate)),
            rate if rate < self.tspec().rate => {
                Err(SpecError::ReservedRate(rate, self.tspec().rate))
            }
            _ => Ok(()),
        }
    }

    /// Whether this is as good as `other` or better. Different services are not ordered.
    pub fn covers(&self, other: &Self) -> bool {
        match (self, other) {
            (Self::Guaranteed(a, x), Self::Guaranteed(b, y)) => {
                a.covers(b) && x.rate >= y.rate && x.slack <= y.slack
            }
            (Self::ControlledLoad(a), Self::ControlledLoad(b)) => a.covers(b),
            _ => false,
        }
    }

    /// The request that satisfies both receivers, or `None` if their services differ.
    pub fn merge(self, other: Self) -> Option<Self> {
        self.combine(other, Tspec::merge, |x, y| Rspec {
            rate: x.rate.max(y.rate),
            slack: x.slack.min(y.slack),
        })
    }

    /// The greatest request that both cover, or `None` if their services differ.
    pub fn greatest_lower(self, other: Self) -> Option<Self> {
        self.combine(other, Tspec::greatest_lower, |x, y| Rspec {
            rate: x.rate.min(y.rate),
            slack: x.slack.max(y.slack),
        })
    }

    fn combine(
        self,
        other: Self,
        tspecs: fn(Tspec, Tspec) -> Tspec,
        rspecs: fn(Rspec, Rspec) -> Rspec,
    ) -> Option<Self> {
        match (self, other) {
            (Self::Guaranteed(a, x), Self::Guaranteed(b, y)) => {
                Some(Self::Guaranteed(tspecs(a, b), rspecs(x, y)))
            }
            (Self::ControlledLoad(a), Self::ControlledLoad(b)) => {
                Some(Self::ControlledLoad(tspecs(a, b)))
            }
            _ => None,
        }
    }
}

impl fmt::Display for Flowspec {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} {}", self.rate(), self.service())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn merging_takes_the_larger_rate_and_the_smaller_slack() {
        let request = |mbit, slack| {
            let rspec = Rspec {
                rate: Rate::from_mbit(mbit),
                slack: Duration::from_millis(slack),
            };
            Flowspec::Guaranteed(Tspec::new(Rate::from_mbit(1)), rspec)
        };
        let (a, b) = (request(2, 1), request(3, 5));
        assert_eq!(a.merge(b), Some(request(3, 1)));
        assert_eq!(a.greatest_lower(b), Some(request(2, 5)));
        assert!(request(3, 1).covers(&a) && !a.covers(&b) && !b.covers(&a));
        assert_eq!(a.merge(Flowspec::controlled_load(a.rate())), None);
    }
}
