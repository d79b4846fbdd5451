//! What the end-to-end tests share: the real programs, run in hosts of a [`qos_lab::Lab`].
//!
//! Start a test module with `use crate::harness::*`. Everything here panics on failure, and a
//! failing test prints the output of each program that it still holds.

mod bed;
mod capture;
mod client;
mod iperf;
mod machine;
mod page;
mod picture;
mod program;
mod qos;
mod terminal;
mod transfer;
mod usage;

pub use std::time::Duration;

pub use bed::{Bed, LINK};
pub use capture::Capture;
pub use client::Client;
pub use intserv::{Bytes, Rate};
pub use iperf::Iperf;
pub use machine::Machine;
pub use nix::sys::signal::Signal;
pub use page::{Block, blocks, blocks_under};
pub use picture::to_svg;
pub use program::{Finished, Program};
pub use qos::{CONFIG, Engine, NOBODY, QOS, Qos, binary_for_anyone};
pub use qos_lab::{Chain, Flood, Host, Lab, Process, Sink, Stream, Trace};
pub use serde_json::Value;
pub use terminal::Terminal;
pub use transfer::{Drain, RATE, cc, shared, source};
pub use usage::{cpu_time, descriptors, resident};

/// A user namespace can be entered only before the test runner starts its threads.
#[used]
// SAFETY: the section holds pointers to C functions, which the loader calls before `main`.
#[unsafe(link_section = ".init_array")]
static ENTER: extern "C" fn() = {
    extern "C" fn enter() {
        // A copy that runs as a program in a lab has to go on seeing that lab's files.
        if std::env::var_os("QOS_TEST_BODY").is_none()
            && let Err(error) = qos_lab::enter()
        {
            eprintln!("{error:#}");
        }
    }
    enter
};

/// Makes the tests `NAME::kernel` and `NAME::user` from each `fn NAME(engine: Engine)`.
macro_rules! on_both_engines {
    ($($name:ident),+ $(,)?) => {$(
        mod $name {
            #[test]
            fn kernel() {
                super::$name($crate::harness::Engine::Kernel);
            }

            #[test]
            fn user() {
                super::$name($crate::harness::Engine::User);
            }
        }
    )+};
}
pub(crate) use on_both_engines;

/// Polls `check` until it holds.
#[track_caller]
pub fn wait_until(what: &str, mut check: impl FnMut() -> bool) {
    qos_lab::wait_for(what, || check().then_some(())).unwrap();
}

/// Asserts that `rate` is from `low` to `high` times `reference`.
#[track_caller]
pub fn assert_rate(what: &str, rate: Rate, reference: Rate, low: f64, high: f64) {
    let ratio = rate.bps() as f64 / reference.bps() as f64;
    assert!(
        (low..=high).contains(&ratio),
        "{what}: {rate} is {ratio:.3} times {reference}, not {low} to {high}"
    );
}

/// Runs `work` on a thread of the host that is this user's.
pub fn act_as<T: Send>(host: &Host, user: u32, work: impl FnOnce() -> T + Send) -> T {
    host.run(|| {
        for call in [libc::SYS_setresgid, libc::SYS_setresuid] {
            // SAFETY: it takes no pointer. Unlike the C library's, it changes this thread alone.
            assert_eq!(unsafe { libc::syscall(call, user, user, user) }, 0);
        }
        work()
    })
}
