//! What a kernel that is older than the tested ones lacks.
//!
//! Vendors backport features, so an old release is a reason to warn and never to refuse.

use std::{fmt, fs};

/// A kernel's series, such as 6.1.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct Series {
    major: u32,
    minor: u32,
}

const OLDEST_TESTED: Series = Series::new(6, 1);

/// What we use, by the series that brought it. All else is older than the first of these.
const FEATURES: [(Series, &str); 6] = [
    (
        Series::new(5, 6),
        "pidfd_getfd, by which `qos run` finds a static program's sockets",
    ),
    (
        Series::new(5, 7),
        "BPF links, by which `qos run` covers a cgroup",
    ),
    (
        Series::new(5, 8),
        "CAP_BPF, without which only root can use the user engine",
    ),
    (
        Series::new(5, 11),
        "eBPF maps outside RLIMIT_MEMLOCK, so the user engine needs that limit raised",
    ),
    (
        Series::new(5, 16),
        "the egress hook of nftables, without which only root can name flows",
    ),
    (
        Series::new(5, 17),
        "HTB's minimum packet size, by which the kernel engine polices small packets",
    ),
];

impl Series {
    const fn new(major: u32, minor: u32) -> Self {
        Self { major, minor }
    }

    fn parse(release: &str) -> Option<Self> {
        let mut numbers = release.split(|c: char| !c.is_ascii_digit());
        let major = numbers.next()?.parse().ok()?;
        let minor = numbers.next()?.parse().ok()?;
        Some(Self { major, minor })
    }
}

impl fmt::Display for Series {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}.{}", self.major, self.minor)
    }
}

/// The running kernel's release, as `uname -r` prints it.
pub fn release() -> String {
    let release = fs::read_to_string("/proc/sys/kernel/osrelease").unwrap_or_default();
    release.trim().into()
}

/// Whether the running kernel is known to be of this series or a later one.
pub fn is_at_least(major: u32, minor: u32) -> bool {
    Series::parse(&release()).is_some_and(|series| series >= Series::new(major, minor))
}

/// Says what a kernel of this release lacks, if it is older than the tested ones.
pub fn warning(release: &str) -> Option<String> {
    let series = Series::parse(release).filter(|&series| series < OLDEST_TESTED)?;
    let missing: Vec<String> = FEATURES
        .iter()
        .filter(|(since, _)| series < *since)
        .map(|(since, feature)| format!("{feature} ({since})"))
        .collect();
    let untested = format!("Linux {series} is not tested: use {OLDEST_TESTED} or later");
    if missing.is_empty() {
        return Some(untested);
    }
    Some(format!(
        "{untested}. Unless its vendor has added them, it lacks {}",
        missing.join("; ")
    ))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn tested_and_later_kernels_get_no_warning() {
        for release in [
            "6.1.0-59-amd64",
            "6.12.9+deb12-amd64",
            "7.0-rc1",
            "10.0",
            "",
        ] {
            assert_eq!(warning(release), None, "{release}");
        }
    }

    #[test]
    fn an_older_kernel_is_told_only_what_it_lacks() {
        let untested = "Linux 6.0 is not tested: use 6.1 or later";
        assert_eq!(warning("6.0.12").unwrap(), untested);

        let just_before = warning("5.7.19").unwrap();
        assert!(just_before.contains("CAP_BPF") && !just_before.contains("BPF links"));
        assert!(!warning("5.8.0").unwrap().contains("CAP_BPF"));
    }
}
