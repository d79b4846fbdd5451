//! Logs, to standard error.

use std::io::{self, IsTerminal, Write, stderr};

use tracing_subscriber::EnvFilter;

use crate::terminal;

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
            Format::Text if stderr().is_terminal() => logs.with_writer(|| Wrapped).try_init(),
            Format::Text => logs.with_ansi(false).try_init(),
            Format::Json => logs.json().flatten_event(true).try_init(),
        };
    }
}

/// Standard error, with each entry fitted to the terminal. The logger writes one at a time.
struct Wrapped;

impl Write for Wrapped {
    fn write(&mut self, entry: &[u8]) -> io::Result<usize> {
        terminal::print(stderr(), String::from_utf8_lossy(entry).trim_end());
        Ok(entry.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
