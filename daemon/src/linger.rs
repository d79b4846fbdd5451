//! Cutting short a close that waits for a client.
//!
//! The last close of a socket with `SO_LINGER`, or of a terminal, waits for its data to drain.
//! The kernel gives that wait up when a signal is pending, and the close still completes.

use std::{ffi::c_int, sync::OnceLock, time::Duration};

use nix::{
    sys::{
        signal::{
            SaFlags, SigAction, SigEvent, SigHandler, SigSet, SigevNotify, Signal, sigaction,
        },
        timer::{Expiration, Timer, TimerSetTimeFlags},
    },
    time::ClockId,
    unistd::gettid,
};

/// It is ignored by default, and the daemons have no other use for it.
const SIGNAL: Signal = Signal::SIGURG;
/// The longest that one system call lingers.
const PERIOD: Duration = Duration::from_millis(2);

/// Runs `work`, which may close a client's descriptors, while a timer interrupts this thread.
///
/// Some closes cannot be interrupted, so this too belongs off the runtime's thread.
pub fn without_lingering<T>(work: impl FnOnce() -> T) -> T {
    let _timer = start_timer().inspect_err(|error| tracing::debug!(%error, "cannot set a timer"));
    work()
}

fn start_timer() -> nix::Result<Timer> {
    static HANDLED: OnceLock<nix::Result<()>> = OnceLock::new();
    (*HANDLED.get_or_init(handle_signal))?;
    SigSet::from(SIGNAL).thread_unblock()?;
    let event = SigEvent::new(SigevNotify::SigevThreadId {
        signal: SIGNAL,
        thread_id: gettid().as_raw(),
        si_value: 0,
    });
    let mut timer = Timer::new(ClockId::CLOCK_MONOTONIC, event)?;
    let every_period = Expiration::Interval(PERIOD.into());
    timer.set(every_period, TimerSetTimeFlags::empty())?;
    Ok(timer)
}

/// An ignored signal is never pending, so it needs a handler.
fn handle_signal() -> nix::Result<()> {
    extern "C" fn do_nothing(_: c_int) {}
    let handler = SigHandler::Handler(do_nothing);
    let action = SigAction::new(handler, SaFlags::SA_RESTART, SigSet::empty());
    // SAFETY: the handler touches nothing, and the old one is not used.
    unsafe { sigaction(SIGNAL, &action) }.map(drop)
}
