//! What both engines need for a bandwidth that moves.

use std::time::Duration;

use intserv::{Bytes, Rate};

use super::LinkModel;

/// The IP datagram of a probe, over IPv6.
const PROBE_DATAGRAM: u32 = 60;

impl LinkModel {
    /// What a probe takes of the link.
    pub fn probe_frame(&self) -> Bytes {
        (PROBE_DATAGRAM + self.framing).into()
    }

    /// The probes that may be ahead of any other packet: a full bucket, and one that overdraws it.
    pub fn probe_burst(&self) -> Bytes {
        match self.probing {
            Rate::ZERO => Bytes::ZERO,
            _ => Bytes::new(2 * self.probe_frame().get()),
        }
    }

    /// What `share`, a part of the floor, grows to when the link is run at `rate`.
    pub fn share_at(&self, share: Rate, rate: Rate) -> Rate {
        share.scale(rate.bps(), self.bandwidth.bps())
    }

    /// The limit of a class that is not set again with each rate. If it may have the whole link,
    /// only the link holds it back. A smaller share stays a share of the floor, and so is never
    /// exceeded.
    pub fn standing_limit(&self, share: Rate) -> Rate {
        if share >= self.bandwidth {
            self.ceiling
        } else {
            share
        }
    }

    /// [`Self::burst`] at `rate`. It takes no longer than at the floor, so no bound changes.
    pub fn burst_at(&self, lateness: Duration, rate: Rate) -> Bytes {
        self.burst(lateness).max(rate.bytes_in(lateness))
    }
}
