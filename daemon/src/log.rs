//! Logs, to standard error.

use std::io::{IsTerminal, stderr};

use tracing_subscriber::EnvFilter;

#[derive(Debug, Clone, Copy, clap::ValueEnum)]
enum Format {
    Text,
    Json,
}

/// The logging flags of a daemon.
#[derive(Debug, clap::Args)]
pub struct LogArgs {
    /// How to write logs; QOS_LOG sets their level, such as "debug"
    #[arg(long, value_name = "FORMAT", default_value = "text")]
    log_format: Format,
}

impl LogArgs {
    /// Starts logging.
    pub fn init(&self) {
        let filter = EnvFilter::try_from_env("QOS_LOG").unwrap_or_else(|_| EnvFilter::new("info"));
        let logs = tracing_subscriber::fmt()
            .with_env_filter(filter)
            .with_target(false)
            .log_internal_errors(false)
            .with_writer(stderr);
        // It fails only if a logger is set already, which then stays.
        let _ = match self.log_format {
            Format::Text => logs.with_ansi(stderr().is_terminal()).try_init(),
            Format::Json => logs.json().flatten_event(true).try_init(),
        };
    }
}
