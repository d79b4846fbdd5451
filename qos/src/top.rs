//! `qos top`: a screen of its own on a terminal, and tables one after another elsewhere.

mod draw;
mod figures;
mod meter;
mod plain;
mod screen;
mod view;

use std::time::{Duration, Instant};

use anyhow::Result;
use intserv::duration;
use meter::Meter;
use qos_proto::Daemon;
use screen::Ending;

use crate::{exit::until_stopped, status, table};

/// Asking more often would keep the manager from its work.
const SHORTEST_INTERVAL: Duration = Duration::from_millis(100);

/// Watch the rate and health of links and reservations; q ends it
#[derive(Debug, clap::Args)]
pub struct Args {
    /// The time between updates
    #[arg(long, value_name = "DURATION", default_value = "1s", value_parser = duration::parse)]
    interval: Duration,
    /// End after this many updates
    #[arg(long, short = 'n', value_name = "N")]
    count: Option<u64>,
}

/// What the manager said, and when.
struct Reading {
    status: Result<qos_proto::v1::StatusResponse>,
    time: Instant,
}

impl Reading {
    async fn take() -> Self {
        let status = status::within(Daemon::Manager, status::manager()).await;
        let time = Instant::now();
        Self { status, time }
    }
}

pub fn main(args: &Args) -> Result<()> {
    let interval = args.interval.max(SHORTEST_INTERVAL);
    until_stopped(async {
        // A manager that goes later is waited for, but one that is not there now is an error.
        let first = Reading::take().await;
        let mut meter = Meter::new(first.status?, first.time);
        if screen::is_available() {
            let ending = screen::run(&mut meter, interval, args.count).await?;
            // The screen has gone, and with it what the user asked to see.
            if ending == Ending::Counted {
                say!("{}", plain::tables(&meter, table::width()).trim_end());
            }
            return Ok(());
        }
        for _ in 0..args.count.unwrap_or(u64::MAX) {
            tokio::time::sleep(interval).await;
            meter.record(Reading::take().await);
            say!("{}", plain::tables(&meter, table::width()));
        }
        Ok(())
    })
}
