//! Why a program was not loaded. The kernel says `EPERM` or `EINVAL` for several causes, and
//! each has another mend.

use std::io;

use aya::{EbpfError, maps::MapError, programs::ProgramError, util::KernelVersion};
use caps::{CapSet, Capability};

/// The first with `CAP_BPF`, and with a clock for programs that are not GPL.
const OLDEST_KERNEL: KernelVersion = KernelVersion::new(5, 8, 0);
/// Before this one, maps and programs count against `RLIMIT_MEMLOCK`.
const NO_MEMLOCK_KERNEL: KernelVersion = KernelVersion::new(5, 11, 0);
/// How much of the verifier's log is kept. The whole has a line for each step of each path.
const LOG_LINES: usize = 12;

/// Each message includes its cause, since clients get only the text.
#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("Linux {0} is too old for our eBPF programs, which need {OLDEST_KERNEL} or later")]
    KernelTooOld(KernelVersion),
    #[error("this kernel was built without eBPF (CONFIG_BPF_SYSCALL)")]
    NotBuiltIn,
    #[error("loading eBPF needs CAP_BPF: run as root, or grant it")]
    NoCapability,
    #[error("the kernel will lock no more memory for eBPF: raise RLIMIT_MEMLOCK (LimitMEMLOCK=)")]
    LockedMemory,
    #[error(
        "eBPF is forbidden here in spite of CAP_BPF: by a user namespace, a seccomp filter or a \
         security module"
    )]
    Forbidden,
    #[error(
        "the kernel's verifier refused our eBPF program ({0}): please report that, with \
         `uname -r` and the manager's log"
    )]
    Refused(String),
    #[error("the eBPF object's `{0}` is not what the manager expects: run scripts/build-bpf")]
    Mismatch(&'static str),
    #[error("cannot set up eBPF: {0}")]
    Other(String),
}

/// What tells the causes apart.
#[derive(Debug, Clone, Copy)]
struct Host {
    kernel: Option<KernelVersion>,
    has_capability: bool,
}

impl Host {
    fn current() -> Self {
        let has = |capability| caps::has_cap(None, CapSet::Effective, capability).unwrap_or(false);
        Self {
            kernel: KernelVersion::current().ok(),
            has_capability: has(Capability::CAP_BPF) || has(Capability::CAP_SYS_ADMIN),
        }
    }

    /// `log` is empty unless the call got as far as the verifier.
    fn explain(self, error: &io::Error, log: &[&str]) -> Error {
        let older_than = |version| self.kernel.filter(|&kernel| kernel < version);
        if let Some(kernel) = older_than(OLDEST_KERNEL) {
            return Error::KernelTooOld(kernel);
        }
        match (error.raw_os_error(), log.last()) {
            (Some(libc::ENOSYS), _) => Error::NotBuiltIn,
            _ if !self.has_capability => Error::NoCapability,
            (_, Some(&reason)) => Error::Refused(reason.into()),
            (Some(libc::EPERM), _) if older_than(NO_MEMLOCK_KERNEL).is_some() => {
                Error::LockedMemory
            }
            (Some(libc::EPERM | libc::EACCES), _) => Error::Forbidden,
            _ => Error::Other(error.to_string()),
        }
    }
}

/// The end of the verifier's log, less the summary that follows its reason.
fn last_lines(log: &str) -> Vec<&str> {
    let mut lines: Vec<_> = log.lines().collect();
    lines.retain(|line| !line.is_empty() && !line.starts_with("processed "));
    lines.split_off(lines.len().saturating_sub(LOG_LINES))
}

impl From<ProgramError> for Error {
    fn from(error: ProgramError) -> Self {
        let ProgramError::LoadError {
            io_error,
            verifier_log,
        } = error
        else {
            return Self::other(error);
        };
        let log = verifier_log.to_string();
        let lines = last_lines(&log);
        for line in &lines {
            tracing::error!("verifier: {line}");
        }
        Host::current().explain(&io_error, &lines)
    }
}

impl From<MapError> for Error {
    fn from(error: MapError) -> Self {
        match error {
            MapError::CreateError { io_error, .. } => Host::current().explain(&io_error, &[]),
            error => Self::other(error),
        }
    }
}

impl From<EbpfError> for Error {
    fn from(error: EbpfError) -> Self {
        match error {
            EbpfError::MapError(error) => error.into(),
            error => Self::other(error),
        }
    }
}

impl From<io::Error> for Error {
    fn from(error: io::Error) -> Self {
        Self::other(error)
    }
}

impl Error {
    fn other(error: impl Into<anyhow::Error>) -> Self {
        Self::Other(format!("{:#}", error.into()))
    }
}

#[cfg(test)]
mod tests {
    use libc::{EACCES, EINVAL, ENOMEM, ENOSYS, EPERM};

    use super::*;

    #[test]
    fn each_cause_has_its_own_message() {
        let refusal = "7: (61) r1 = *(u32 *)(r10 -8)\ninvalid read from stack\nprocessed 8 insns\n";
        for (minor, has_capability, errno, log, expected) in [
            (4, true, EINVAL, "", "Linux 5.4.0 is too old"),
            (15, true, ENOSYS, "", "built without eBPF"),
            (15, false, EPERM, "", "needs CAP_BPF"),
            (10, true, EPERM, "", "RLIMIT_MEMLOCK"),
            (15, true, EPERM, "", "in spite of CAP_BPF"),
            (15, true, EACCES, refusal, "(invalid read from stack)"),
            (15, true, EPERM, refusal, "verifier refused"),
            (15, true, ENOMEM, "", "memory"),
        ] {
            let host = Host {
                kernel: Some(KernelVersion::new(5, minor, 0)),
                has_capability,
            };
            let error = host.explain(&io::Error::from_raw_os_error(errno), &last_lines(log));
            assert!(error.to_string().contains(expected), "{error}");
        }
    }

    #[test]
    fn only_the_end_of_a_long_log_is_kept() {
        let log: String = (0..100).map(|step| format!("{step}\n")).collect();
        let lines = last_lines(&log);
        assert_eq!((lines.len(), lines.last()), (LOG_LINES, Some(&"99")));
    }
}
