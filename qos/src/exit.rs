//! How a command ends.

use std::process::ExitCode;

use libqos::ErrorKind;
use qos_daemon::Signals;

pub const USAGE: u8 = 2;
pub const REFUSED: u8 = 3;

/// A failure with an exit status of its own.
#[derive(Debug)]
pub struct Exit(pub u8, pub String);

impl std::fmt::Display for Exit {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str(&self.1)
    }
}

impl std::error::Error for Exit {}

pub fn usage(message: impl ToString) -> anyhow::Error {
    Exit(USAGE, message.to_string()).into()
}

pub fn report(outcome: anyhow::Result<()>) -> ExitCode {
    let Err(error) = outcome else {
        return ExitCode::SUCCESS;
    };
    let status = match (
        error.downcast_ref::<Exit>(),
        error.downcast_ref().map(libqos::Error::kind),
    ) {
        (Some(exit), _) => exit.0,
        (_, Some(ErrorKind::Refused)) => REFUSED,
        (_, Some(ErrorKind::Invalid)) => USAGE,
        _ => 1,
    };
    tell!(
        "{}{error:#}",
        if status == REFUSED { "refused: " } else { "" }
    );
    status.into()
}

pub fn block_on<T>(work: impl Future<Output = anyhow::Result<T>>) -> anyhow::Result<T> {
    tokio::runtime::Builder::new_current_thread()
        .enable_all()
        .build()?
        .block_on(work)
}

/// Runs `work` until it ends, or a signal asks us to stop, which is a success.
pub fn until_stopped(work: impl Future<Output = anyhow::Result<()>>) -> anyhow::Result<()> {
    block_on(async {
        let mut signals = Signals::new()?;
        tokio::select! {
            outcome = work => outcome,
            _ = signals.next() => Ok(()),
        }
    })
}
