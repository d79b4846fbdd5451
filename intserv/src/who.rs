//! Naming traffic by who sends it.

use std::fmt;

const MAX_UNIT: usize = 255;
const MAX_PATH: usize = 1024;

/// The sender whose packets a reservation covers.
#[derive(Debug, Clone, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Who {
    /// A process and its descendants, with the sockets that they have open already.
    Pid(u32),
    /// A systemd unit, through its restarts. A name with no suffix is a service's.
    Unit(String),
    /// A cgroup v2 and those in it, by its path, as `/proc/PID/cgroup` or the mount shows it.
    Cgroup(String),
    /// A network namespace that a veth joins to the manager's: a name of `ip netns`, or a path
    /// such as `/proc/PID/ns/net`.
    Netns(String),
}

/// A [`Who`] that could name nobody.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[error("{0}")]
pub struct WhoError(&'static str);

impl Who {
    /// Checks its form, and not whether there is such a sender.
    pub fn validate(&self) -> Result<(), WhoError> {
        let is_path = |path: &str| {
            (1..=MAX_PATH).contains(&path.len())
                && !path.contains(char::is_control)
                && !path.split('/').any(|part| part == "..")
        };
        let is_in_unit = |c: char| c.is_ascii_alphanumeric() || ":-_.\\@".contains(c);
        let (is_valid, rule) = match self {
            Self::Pid(pid) => (
                pid.cast_signed() > 0,
                "a process id is from 1 to 2147483647",
            ),
            Self::Unit(name) => (
                (1..=MAX_UNIT).contains(&name.len()) && name.chars().all(is_in_unit),
                "a unit's name has 1 to 255 letters, digits and :-_.\\@, as in nginx.service",
            ),
            Self::Cgroup(path) => (
                is_path(path),
                "a cgroup's path has 1 to 1024 bytes and no `..`, as in /system.slice/nginx.service",
            ),
            Self::Netns(name) => (
                is_path(name) && (name.starts_with('/') || !name.contains('/')),
                "name a network namespace as `ip netns` does, or by a full path of up to 1024 bytes",
            ),
        };
        is_valid.then_some(()).ok_or(WhoError(rule))
    }
}

impl fmt::Display for Who {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Pid(pid) => write!(f, "process {pid}"),
            Self::Unit(name) => write!(f, "unit {name}"),
            Self::Cgroup(path) => write!(f, "cgroup {path}"),
            Self::Netns(name) => write!(f, "network namespace {name}"),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_name_cannot_lead_elsewhere_or_hold_terminal_codes() {
        for fine in [
            Who::Pid(1),
            Who::Unit("getty@tty1.service".into()),
            Who::Cgroup("/a/b..c".into()),
            Who::Netns("/proc/7/ns/net".into()),
        ] {
            assert_eq!(fine.validate(), Ok(()));
        }
        for wrong in [
            Who::Pid(0),
            Who::Pid(u32::MAX),
            Who::Unit("a/b".into()),
            Who::Unit(String::new()),
            Who::Cgroup("/a/../b".into()),
            Who::Cgroup("\x1b[2J".into()),
            Who::Netns("a/b".into()),
        ] {
            assert!(wrong.validate().is_err(), "{wrong:?}");
        }
    }
}
