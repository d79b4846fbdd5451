//! A row of hosts with the daemons running.

use std::{ops::Deref, time::Duration};

use intserv::Rate;
use qos_lab::{Chain, Process, Stream, Wire};

use super::{Engine, Qos, wait_until};

/// The bandwidth that live tests run at: low enough for a busy machine to keep up.
pub const LINK: Rate = Rate::from_mbit(20);

/// The bandwidth that managers are told for a hop that is no bottleneck.
const FAST_LINK: Rate = Rate::from_mbit(100);

/// A [`Chain`], which it dereferences to, with a bottleneck of [`LINK`].
pub struct Bed {
    /// The manager of each hop, from the sender's on.
    pub managers: Vec<Process>,
    /// The rsvpd of each host, from the sender's to the receiver's.
    pub rsvpds: Vec<Process>,
    chain: Chain,
    bottleneck: usize,
}

impl Bed {
    /// No daemons yet. The bottleneck is hop 0 for the sender's link, hop n for that of router n.
    pub fn new(routers: usize, bottleneck: usize) -> Self {
        Self {
            managers: Vec::new(),
            rsvpds: Vec::new(),
            chain: Chain::new(routers, Some((bottleneck, Wire::behind(LINK)))).unwrap(),
            bottleneck,
        }
    }

    /// A sender, whose `eth0` is managed, and a receiver whose link addresses it knows. The
    /// kernel drops or reorders a burst that is sent while it is still asking for them.
    #[track_caller]
    pub fn pair(engine: Engine) -> Self {
        let bed = Self::new(0, 0).managed(engine);
        let probe = Stream::voice().lasting(Duration::from_millis(5));
        for address in [bed.to(9), bed.to6(9)] {
            wait_until("a first datagram to arrive", || {
                probe
                    .run(&bed.sender, &bed.receiver, address)
                    .is_ok_and(|trace| !trace.arrivals.is_empty())
            });
        }
        bed
    }

    /// Manages each interface that points toward the receiver: the bottleneck at [`LINK`], and
    /// the others at 100 Mbit/s.
    #[track_caller]
    pub fn managed(mut self, engine: Engine) -> Self {
        for hop in 0..self.hops.len() {
            let (host, interface) = self.chain.egress(hop);
            let bandwidth = if hop == self.bottleneck {
                LINK
            } else {
                FAST_LINK
            };
            self.managers
                .push(host.manager(engine, interface, bandwidth));
        }
        self
    }

    /// Starts `rsvpd ARGS` on every host.
    #[track_caller]
    pub fn with_rsvp(mut self, args: &str) -> Self {
        let Chain {
            sender,
            routers,
            receiver,
            ..
        } = &self.chain;
        for host in [sender].into_iter().chain(routers).chain([receiver]) {
            self.rsvpds.push(host.rsvpd(args));
        }
        self
    }
}

impl Deref for Bed {
    type Target = Chain;

    fn deref(&self) -> &Chain {
        &self.chain
    }
}
