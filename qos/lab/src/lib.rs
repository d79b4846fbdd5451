//! Hosts, links and traffic in network namespaces, for the demo, the benchmarks and the tests.
//!
//! The namespaces have no names, and the kernel kills every program started in them when this
//! process dies. So nothing needs cleaning up, even after `kill -9`.
//!
//! ```no_run
//! use intserv::Rate;
//! use qos_lab::{Chain, Flood, Stream, Wire};
//!
//! qos_lab::enter()?;
//! let net = Chain::new(1, Some((1, Wire::new(Rate::from_mbit(20)))))?;
//! let _flood = Flood::tcp(&net.sender, &net.receiver, net.to(5001), 4)?;
//! let trace = Stream::voice().run(&net.sender, &net.receiver, net.to(5004))?;
//! println!("{:?}", trace.median_delay());
//! # anyhow::Ok(())
//! ```

mod attack;
mod chain;
mod child;
mod enter;
mod flood;
mod host;
mod network;
mod process;
mod relay;
mod stream;
mod trace;

use std::{
    thread,
    time::{Duration, Instant},
};

pub use attack::{Sent, attack, watch_timers};
pub use chain::Chain;
pub use enter::enter;
pub use flood::Flood;
pub use host::Host;
pub use network::{Lab, Port, Wire};
pub use process::Process;
pub use relay::{Radio, Relay};
pub use stream::{Sink, Stream, ip_udp_headers, receive_stamped, wall_clock};
pub use trace::{Arrival, Trace};

/// How long any wait lasts. Only a failure takes this long, so it allows for a very busy machine.
pub const PATIENCE: Duration = Duration::from_secs(30);

/// Polls `check` until it gives a value, and fails with `what` after [`PATIENCE`].
pub fn wait_for<T>(what: &str, mut check: impl FnMut() -> Option<T>) -> anyhow::Result<T> {
    let start = Instant::now();
    loop {
        if let Some(value) = check() {
            return Ok(value);
        }
        let waited = start.elapsed();
        anyhow::ensure!(waited < PATIENCE, "gave up waiting for {what}");
        thread::sleep((waited / 8).clamp(Duration::from_millis(1), Duration::from_millis(100)));
    }
}
