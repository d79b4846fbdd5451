//! Noticing that an interface sends more than its bandwidth, whatever the engine has counted.

use std::collections::VecDeque;

use intserv::{Bytes, Rate, Time, mean_rate};

use super::link::Traffic;

/// The intervals that are judged together. Some drivers bring their counters up to date only
/// every other second.
const INTERVALS: usize = 4;
/// What a driver may count besides a frame: its checksum, a VLAN tag, and some padding.
const TRAILER: u64 = 12;
/// The bandwidth may be exceeded by one part in this many, which covers the link's bucket.
const TOLERANCE: u64 = 20;

#[derive(Debug, Clone, Copy)]
struct Sample {
    time: Time,
    transmitted: Traffic,
    limit: Rate,
}

#[derive(Debug, Clone, Default)]
pub struct OverloadWatch {
    samples: VecDeque<Sample>,
}

impl OverloadWatch {
    /// Returns the rate at which the interface has been sending, if that is above `limit`.
    pub fn observe(&mut self, time: Time, transmitted: Traffic, limit: Rate) -> Option<Rate> {
        self.samples.push_back(Sample {
            time,
            transmitted,
            limit,
        });
        let highest = self.samples.iter().map(|sample| sample.limit).max()?;
        if self.samples.len() <= INTERVALS {
            return None;
        }
        let first = self.samples.pop_front()?;
        let sent = transmitted.since(first.transmitted);
        let frames = sent.bytes.saturating_sub(sent.packets * TRAILER);
        let rate_of = |bytes| mean_rate(Bytes::new(bytes), time - first.time);
        let allowed = highest.scale(TOLERANCE + 1, TOLERANCE);
        (rate_of(frames) > allowed).then(|| rate_of(sent.bytes))
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;

    /// What it finds in each of twelve seconds, given the frames of 1,000 bytes sent by then.
    fn findings(packets: fn(u64) -> u64, limit_mbit: fn(u64) -> u64) -> Vec<Rate> {
        let mut watch = OverloadWatch::default();
        let observe = |second| {
            let transmitted = Traffic {
                packets: packets(second),
                bytes: 1000 * packets(second),
            };
            let time = Time::ZERO + Duration::from_secs(second);
            watch.observe(time, transmitted, Rate::from_mbit(limit_mbit(second)))
        };
        (0..12).filter_map(observe).collect()
    }

    #[test]
    fn a_tenth_too_much_is_found_from_the_fourth_second() {
        let found = findings(|second| 1100 * second, |_| 8);
        assert_eq!(found, [Rate::from_kbit(8800); 8]);
    }

    #[test]
    fn a_full_link_is_no_overload_though_it_is_counted_late_or_slowed() {
        assert_eq!(findings(|second| 1000 * second, |_| 8), []);
        assert_eq!(findings(|second| 2000 * (second / 2), |_| 8), []);
        let halved = |second: u64| 500 * (second + second.min(6));
        assert_eq!(
            findings(halved, |second| if second < 6 { 8 } else { 4 }),
            []
        );
    }
}
