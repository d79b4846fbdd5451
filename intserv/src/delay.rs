//! The queueing delay bound of guaranteed service (RFC 2212), and its inverse.

use std::time::Duration;

use crate::{Bytes, Rate, Rspec, Tspec, duration};

/// How far one hop, or a whole path, falls short of a dedicated wire of rate R.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Hash)]
pub struct ErrorTerms {
    /// The rate-dependent term: it adds C/R to the delay.
    pub c: Bytes,
    /// The rate-independent term.
    pub d: Duration,
}

/// No rate meets the delay that was asked for.
#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
#[error("the lowest delay that this path can promise is {}", duration::show(*.lowest))]
pub struct Unreachable {
    /// The bound at the highest rate allowed.
    pub lowest: Duration,
}

/// The most that a conformant datagram queues when `tspec` is served at `rate`, rounded up:
///
/// `(b − M)/R · (p − R)/(p − r) + (M + C)/R + D`, without the first term when p ≤ R.
pub fn delay_bound(tspec: &Tspec, rate: Rate, terms: ErrorTerms) -> Duration {
    let packet = Bytes::from(tspec.max_packet);
    let bucket = rate.time_for(tspec.burst.saturating_sub(packet));
    let backlog = match tspec.peak {
        Some(peak) if peak <= rate => Duration::ZERO,
        Some(peak) if rate > tspec.rate => {
            let nanos = (bucket.as_nanos() * u128::from(peak.bps() - rate.bps()))
                .div_ceil(u128::from(peak.bps() - tspec.rate.bps()));
            Duration::from_nanos(nanos as u64)
        }
        _ => bucket,
    };
    (backlog + rate.time_for(packet.saturating_add(terms.c))).saturating_add(terms.d)
}

/// The rate at which `size` passes in `time`, rounded up.
pub fn mean_rate(size: Bytes, time: Duration) -> Rate {
    let bit_nanos = u128::from(size.get()) * 8_000_000_000;
    let bps = bit_nanos.div_ceil(time.as_nanos().max(1));
    Rate::from_bps(bps.try_into().unwrap_or(u64::MAX))
}

/// The buffers that a session needs if each stands for `size` bytes of its traffic: ⌈b/m⌉ rounded
/// up to a power of two, or more if a conformant flow's worst backlog, b + C + r·D, takes more.
pub fn pool_size(tspec: &Tspec, terms: ErrorTerms, size: u32) -> u64 {
    let backlog = tspec
        .burst
        .saturating_add(terms.c)
        .saturating_add(tspec.rate.bytes_in(terms.d));
    let bucket = tspec.burst.get().div_ceil(tspec.min_packet.into());
    bucket
        .next_power_of_two()
        .max(backlog.get().div_ceil(size.into()))
}

/// What a conformant flow can send while a busy machine stalls for a quarter of a second. The
/// engines hold that much, whatever the pool: a packet that is late is better than one that is lost.
pub fn stalled_backlog(tspec: &Tspec) -> Bytes {
    let arriving = tspec.rate.bytes_in(Duration::from_millis(250));
    tspec.burst.saturating_add(arriving)
}

/// The lowest R, from r up to `max_rate`, whose bound is within `delay`, and the slack left over.
pub fn rspec_for_delay(
    tspec: &Tspec,
    terms: ErrorTerms,
    delay: Duration,
    max_rate: Rate,
) -> Result<Rspec, Unreachable> {
    let bound = |bps| delay_bound(tspec, Rate::from_bps(bps), terms);
    let (mut low, mut high) = (tspec.rate.bps(), max_rate.max(tspec.rate).bps());
    if bound(high) > delay {
        return Err(Unreachable {
            lowest: bound(high),
        });
    }
    while low < high {
        let middle = low + (high - low) / 2;
        if bound(middle) <= delay {
            high = middle;
        } else {
            low = middle + 1;
        }
    }
    Ok(Rspec {
        rate: Rate::from_bps(high),
        slack: delay - bound(high),
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    const TERMS: ErrorTerms = ErrorTerms {
        c: Bytes::new(3000),
        d: Duration::from_millis(5),
    };

    // r is 500 kB/s, so a rate of 8 Mbit/s moves 1000 bytes in a millisecond.
    fn tspec(peak_mbit: Option<u64>) -> Tspec {
        Tspec {
            rate: Rate::from_mbit(4),
            burst: Bytes::new(11_000),
            peak: peak_mbit.map(Rate::from_mbit),
            min_packet: 64,
            max_packet: 1000,
        }
    }

    #[test]
    fn the_three_cases_of_the_bound() {
        let bound = |peak| delay_bound(&tspec(peak), Rate::from_mbit(8), TERMS);
        assert_eq!(bound(None), Duration::from_millis(10 + 4 + 5));
        assert_eq!(bound(Some(12)), Duration::from_millis(5 + 4 + 5));
        assert_eq!(bound(Some(8)), Duration::from_millis(4 + 5));
    }

    #[test]
    fn finds_the_rate_the_slack_or_the_lowest_delay() {
        let ask = |ms| {
            let delay = Duration::from_millis(ms);
            rspec_for_delay(&tspec(None), TERMS, delay, Rate::from_mbit(16))
        };
        let found = |ms| ask(ms).map(|rspec| (rspec.rate, rspec.slack.as_millis()));
        assert_eq!(found(19), Ok((Rate::from_mbit(8), 0)));
        assert_eq!(found(40), Ok((Rate::from_mbit(4), 7)));
        assert_eq!(ask(11).unwrap_err().lowest, Duration::from_millis(12));
    }
}
