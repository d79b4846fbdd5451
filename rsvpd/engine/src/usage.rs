//! What a reservation counts for, against a user's quota or a neighbour's limits.

use intserv::{Bytes, Flowspec, Rate, Tspec, pool_size};

use crate::Host;

/// What a manager's buffer holds besides the datagram.
const BUFFER_HEADERS: u64 = 64;

/// Bandwidth and buffer memory.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Usage {
    /// The rate that takes as much of the link with the default smallest packet.
    pub rate: Rate,
    /// The size of the pools.
    pub memory: Bytes,
}

impl Usage {
    pub(crate) const ZERO: Self = Self::of_rate(Rate::ZERO);

    pub(crate) const fn of_rate(rate: Rate) -> Self {
        Self {
            rate,
            memory: Bytes::ZERO,
        }
    }

    /// What `flowspec` takes of the interface `index`. The pool is the largest that a manager may
    /// give it: one with a buffer for each of the smallest packets.
    pub(crate) fn on(host: &impl Host, index: u32, flowspec: &Flowspec) -> Self {
        Self::reshaping_on(host, index, flowspec, Bytes::ZERO)
    }

    /// The same, for a pool that also holds `reshaping` bytes.
    pub(crate) fn reshaping_on(
        host: &impl Host,
        index: u32,
        flowspec: &Flowspec,
        reshaping: Bytes,
    ) -> Self {
        let rate = charged_rate(flowspec, host.framing(index));
        let interface = host.link(index);
        let managed = (interface.as_ref()).and_then(|one| Some((one.mtu, one.control.as_ref()?)));
        let Some((mtu, control)) = managed else {
            return Self::of_rate(rate);
        };
        let tspec = fit(flowspec.tspec(), mtu);
        let mut terms = control.terms;
        terms.c = terms.c.saturating_add(reshaping);
        let buffers = pool_size(&tspec, terms, tspec.min_packet);
        let buffer = u64::from(tspec.max_packet) + BUFFER_HEADERS;
        Self {
            rate,
            memory: Bytes::new(buffers.saturating_mul(buffer)),
        }
    }

    pub(crate) fn plus(self, other: Self) -> Self {
        Self {
            rate: self.rate.saturating_add(other.rate),
            memory: self.memory.saturating_add(other.memory),
        }
    }

    /// The difference, which stops at zero.
    pub(crate) fn minus(self, other: Self) -> Self {
        Self {
            rate: self.rate.saturating_sub(other.rate),
            memory: self.memory.saturating_sub(other.memory),
        }
    }

    /// The greater of each part.
    pub(crate) fn max(self, other: Self) -> Self {
        self.plus(other.minus(self))
    }

    /// The lesser of each part.
    pub(crate) fn min(self, other: Self) -> Self {
        self.minus(self.minus(other))
    }
}

/// The sizes as a link takes them. Routers send 0 for "any".
fn fit(tspec: Tspec, mtu: u32) -> Tspec {
    let max_packet = match tspec.max_packet {
        0 => u32::MAX,
        given => given,
    };
    let fitted = Tspec {
        max_packet,
        ..tspec
    };
    fitted.clamp_to_link(mtu.max(1))
}

/// Whether `tspec` takes more of a link for its rate than the default does.
pub fn has_small_packets(tspec: Tspec) -> bool {
    fit(tspec, u32::MAX).min_packet < Tspec::DEFAULT_MIN_PACKET
}

/// The greater of the rate, and the link rate scaled so that the default smallest packet is charged
/// exactly its rate. Admission sets aside `framing` bytes for each of the smallest packets.
pub fn charged_rate(flowspec: &Flowspec, framing: u32) -> Rate {
    let usual = u64::from(Tspec::DEFAULT_MIN_PACKET);
    let smallest = u64::from(fit(flowspec.tspec(), u32::MAX).min_packet).min(usual);
    let framing = u64::from(framing);
    (flowspec.rate()).scale((smallest + framing) * usual, smallest * (usual + framing))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn small_packets_are_charged_their_framing() {
        let charged = |min_packet, max_packet| {
            let flowspec = Flowspec::ControlledLoad(Tspec {
                min_packet,
                max_packet,
                ..Tspec::new(Rate::from_kbit(780))
            });
            charged_rate(&flowspec, 14).bps()
        };
        for min_packet in [0, 64, 1400] {
            assert_eq!(charged(min_packet, 1500), 780_000);
        }
        assert_eq!(charged(64, 0), 780_000);
        assert_eq!(charged(32, 1500), 920_000);
        assert_eq!(charged(1, 1500), 9_600_000);
        assert_eq!(charged(64, 1), 9_600_000);
    }
}
