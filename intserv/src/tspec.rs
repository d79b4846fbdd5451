//! The token-bucket traffic specification, its limits and its ordering (RFC 2212).

use std::time::Duration;

use crate::{Bytes, Rate};

/// What a flow may send: over any time T, at most `M + min(pT, rT + b − M)` bytes.
///
/// Peers send values that make no sense, so any values fit; [`Tspec::validate`] checks them.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub struct Tspec {
    /// The token rate, r.
    pub rate: Rate,
    /// The bucket depth, b.
    pub burst: Bytes,
    /// The peak rate, p; `None` is infinite.
    pub peak: Option<Rate>,
    /// The minimum policed unit, m: a shorter datagram counts as this many bytes.
    pub min_packet: u32,
    /// The largest datagram, M.
    pub max_packet: u32,
}

/// A [`Tspec`] as a user gives it: what is left out takes the default of [`Tspec::new`].
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Spec {
    /// The token rate.
    pub rate: Rate,
    /// The bucket depth.
    pub burst: Option<Bytes>,
    /// The peak rate.
    pub peak: Option<Rate>,
    /// The minimum policed unit.
    pub min_packet: Option<u32>,
    /// The largest datagram.
    pub max_packet: Option<u32>,
}

/// A default gives way to a size that was given and would clash with it.
impl From<Spec> for Tspec {
    fn from(spec: Spec) -> Self {
        let default = Self::new(spec.rate);
        let max_packet = spec.max_packet.unwrap_or(default.max_packet);
        let two_packets = Bytes::new(2 * u64::from(max_packet.min(65_535)));
        Self {
            rate: spec.rate,
            burst: spec.burst.unwrap_or(default.burst.max(two_packets)),
            peak: spec.peak,
            min_packet: spec
                .min_packet
                .unwrap_or(default.min_packet.min(max_packet)),
            max_packet,
        }
    }
}

/// Why a specification cannot be reserved.
#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum SpecError {
    /// r or R is outside the supported range.
    #[error("the rate is {0}; give one from {min} to {max}", min = Tspec::MIN_RATE, max = Rate::MAX)]
    Rate(Rate),
    /// p is below r, or above the limit.
    #[error("the peak rate is {0}; give one from the rate ({1}) to {max}, or none", max = Rate::MAX)]
    Peak(Rate, Rate),
    /// b is below M, or above the limit.
    #[error("the burst is {0}; give one from the largest packet ({1} B) to {max}", max = Tspec::MAX_BURST)]
    Burst(Bytes, u32),
    /// m is zero or above M.
    #[error("the smallest packet is {0} B; give a size from 1 B to the largest packet ({1} B)")]
    Packet(u32, u32),
    /// R is below r.
    #[error("the reserved rate is {0}; give at least the token rate ({1})")]
    ReservedRate(Rate, Rate),
    /// This option was given with controlled load.
    #[error("`{0}` is for guaranteed service: leave it out, or ask for that service")]
    GuaranteedOnly(&'static str),
    /// A delay bound of zero was asked for.
    #[error("the delay is 0; give the most that a packet may wait, such as 20ms")]
    ZeroDelay,
    /// Nothing was asked for.
    #[error("give a rate to reserve, such as `--rate 2mbit`, or a cap, such as `--limit 6mbit`")]
    NoRate,
    /// This option was given with a service that promises nothing.
    #[error("`{0}` is for a reservation, and {1} service promises nothing: leave out one of them")]
    ReservedOnly(&'static str, &'static str),
    /// The limit is below the rate, or outside the supported range.
    #[error("the limit is {0}; give one from {1} to {max}", max = Rate::MAX)]
    Limit(Rate, Rate),
    /// The least rate is above the rate, or too low to be reserved.
    #[error("the least rate is {0}; give one from {min} to the rate ({1})", min = Tspec::MIN_RATE)]
    MinRate(Rate, Rate),
}

impl Tspec {
    /// The lowest rate that can be reserved.
    pub const MIN_RATE: Rate = Rate::from_kbit(1);
    /// The deepest bucket that can be reserved.
    pub const MAX_BURST: Bytes = Bytes::new(1_000_000_000);
    /// The default m.
    pub const DEFAULT_MIN_PACKET: u32 = 64;
    /// The default M.
    pub const DEFAULT_MAX_PACKET: u32 = 1500;

    /// A specification for `rate` with default sizes and no peak rate.
    ///
    /// The bucket holds 100 ms of traffic, which covers a sender that its scheduler keeps
    /// waiting; but at least two packets, and at most 1 MiB so that its pool stays small.
    pub fn new(rate: Rate) -> Self {
        let burst = rate.bytes_in(Duration::from_millis(100));
        Self {
            rate,
            burst: burst.clamp((2 * Self::DEFAULT_MAX_PACKET).into(), Bytes::new(1 << 20)),
            peak: None,
            min_packet: Self::DEFAULT_MIN_PACKET,
            max_packet: Self::DEFAULT_MAX_PACKET,
        }
    }

    /// Checks that the values are in range and agree with each other.
    pub fn validate(&self) -> Result<(), SpecError> {
        if !(Self::MIN_RATE..=Rate::MAX).contains(&self.rate) {
            return Err(SpecError::Rate(self.rate));
        }
        if let Some(peak) = self.peak.filter(|p| !(self.rate..=Rate::MAX).contains(p)) {
            return Err(SpecError::Peak(peak, self.rate));
        }
        if !(1..=self.max_packet).contains(&self.min_packet) {
            return Err(SpecError::Packet(self.min_packet, self.max_packet));
        }
        if !(self.max_packet.into()..=Self::MAX_BURST).contains(&self.burst) {
            return Err(SpecError::Burst(self.burst, self.max_packet));
        }
        Ok(())
    }

    /// Fits the sizes to a link. Routers send m = 0 and M = 2³¹ − 1 to mean "any size":
    /// M becomes at most `mtu`, a zero m becomes the default, and b holds at least one packet.
    pub fn clamp_to_link(self, mtu: u32) -> Self {
        let max_packet = self.max_packet.min(mtu);
        let min_packet = match self.min_packet {
            0 => Self::DEFAULT_MIN_PACKET,
            given => given,
        };
        Self {
            burst: self.burst.max(max_packet.into()),
            min_packet: min_packet.min(max_packet),
            max_packet,
            ..self
        }
    }

    /// Whether this is "as good as or better than" `other`.
    pub fn covers(&self, other: &Self) -> bool {
        self.least_common(*other) == *self
    }

    /// The least common Tspec: it describes the traffic of either flow.
    pub fn least_common(self, other: Self) -> Self {
        Self {
            rate: self.rate.max(other.rate),
            burst: self.burst.max(other.burst),
            peak: self.peak.zip(other.peak).map(|(a, b)| a.max(b)),
            min_packet: self.min_packet.min(other.min_packet),
            max_packet: self.max_packet.max(other.max_packet),
        }
    }

    /// The merge of two receivers' requests: the least common Tspec, with the smaller M.
    pub fn merge(self, other: Self) -> Self {
        Self {
            max_packet: self.max_packet.min(other.max_packet),
            ..self.least_common(other)
        }
    }

    /// The traffic of both flows together.
    pub fn sum(self, other: Self) -> Self {
        Self {
            rate: self.rate.saturating_add(other.rate),
            burst: self.burst.saturating_add(other.burst),
            peak: self.peak.zip(other.peak).map(|(a, b)| a.saturating_add(b)),
            ..self.least_common(other)
        }
    }

    /// The smaller of two ordered Tspecs; of unordered ones, the smaller values but the larger b.
    pub fn minimum(self, other: Self) -> Self {
        if self.covers(&other) {
            other
        } else if other.covers(&self) {
            self
        } else {
            Self {
                rate: self.rate.min(other.rate),
                peak: self.peak.into_iter().chain(other.peak).min(),
                ..self.merge(other)
            }
        }
    }

    /// The greatest Tspec that both cover.
    pub fn greatest_lower(self, other: Self) -> Self {
        Self {
            rate: self.rate.min(other.rate),
            burst: self.burst.min(other.burst),
            peak: self.peak.into_iter().chain(other.peak).min(),
            min_packet: self.min_packet.max(other.min_packet),
            max_packet: self.max_packet.min(other.max_packet),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn tspec(kbit: u64, burst: u64, peak: Option<u64>, m: u32, big_m: u32) -> Tspec {
        Tspec {
            rate: Rate::from_kbit(kbit),
            burst: Bytes::new(burst),
            peak: peak.map(Rate::from_kbit),
            min_packet: m,
            max_packet: big_m,
        }
    }

    #[test]
    fn combines_unordered_tspecs_as_the_rfc_says() {
        let a = tspec(100, 9000, Some(300), 64, 1000);
        let b = tspec(200, 3000, None, 100, 1500);
        assert!(!a.covers(&b) && !b.covers(&a));
        assert_eq!(a.merge(b), tspec(200, 9000, None, 64, 1000));
        assert_eq!(a.least_common(b), tspec(200, 9000, None, 64, 1500));
        assert_eq!(a.sum(b), tspec(300, 12000, None, 64, 1500));
        assert_eq!(a.minimum(b), tspec(100, 9000, Some(300), 64, 1000));
        assert_eq!(a.greatest_lower(b), tspec(100, 3000, Some(300), 100, 1000));
        assert_eq!(a.sum(b).minimum(a), a);
    }

    #[test]
    fn a_routers_any_size_becomes_usable() {
        let sent = tspec(48, 1000, Some(48), 0, i32::MAX as u32);
        assert!(sent.validate().is_err());
        let clamped = sent.clamp_to_link(1500);
        assert_eq!(clamped, tspec(48, 1500, Some(48), 64, 1500));
        assert_eq!(clamped.validate(), Ok(()));
    }

    #[test]
    fn validation_names_the_field() {
        for (bad, word) in [
            (tspec(0, 3000, None, 64, 1500), "the rate"),
            (tspec(10, 3000, Some(9), 64, 1500), "the peak"),
            (tspec(10, 1499, None, 64, 1500), "the burst"),
            (tspec(10, 3000, None, 1501, 1500), "the smallest"),
        ] {
            assert!(bad.validate().unwrap_err().to_string().starts_with(word));
        }
    }
}
