//! Finding and reading cgroups, of version 2.

use std::{
    fmt, fs, io,
    path::{Component, Path, PathBuf},
};

use nix::sys::statfs::{CGROUP2_SUPER_MAGIC, statfs};

use crate::Error;

/// A walk of a subtree ends after this many cgroups, since a user can make any number.
const MAX_WALK: usize = 4096;

/// The mounted tree of cgroups.
#[derive(Debug, Clone)]
pub struct Hierarchy {
    mount: PathBuf,
}

/// The place of a cgroup, which may or may not exist. It shows as in `/proc/PID/cgroup`.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Cgroup {
    mount: PathBuf,
    relative: PathBuf,
}

/// The mount points of the whole tree in a `mountinfo` file.
fn mount_points(mountinfo: &str) -> impl Iterator<Item = &str> {
    mountinfo.lines().filter_map(|line| {
        let (mount, filesystem) = line.split_once(" - ")?;
        let mut fields = mount.split(' ').skip(3);
        let is_whole = fields.next()? == "/";
        fields
            .next()
            .filter(|_| is_whole && filesystem.starts_with("cgroup2 "))
    })
}

impl Hierarchy {
    /// Finds it. `ip netns exec` hides it, but root can still reach the first process's.
    pub fn find() -> Result<Self, Error> {
        for (process, root) in [("self", ""), ("1", "/proc/1/root")] {
            let mountinfo = fs::read_to_string(format!("/proc/{process}/mountinfo"));
            for point in mount_points(&mountinfo.unwrap_or_default()) {
                let mount = PathBuf::from(format!("{root}{point}"));
                // A later mount may cover it.
                if statfs(&mount).is_ok_and(|fs| fs.filesystem_type() == CGROUP2_SUPER_MAGIC) {
                    return Ok(Self { mount });
                }
            }
        }
        Err(Error::NoHierarchy)
    }

    /// The cgroup that all others are in.
    pub fn root(&self) -> Cgroup {
        Cgroup {
            mount: self.mount.clone(),
            relative: PathBuf::new(),
        }
    }

    /// The cgroup at `path`, which is from the root, or has the mount point before it. `None` if
    /// it has `..` in it.
    pub fn cgroup(&self, path: &str) -> Option<Cgroup> {
        let path = Path::new(path);
        let hidden = self.mount.strip_prefix("/proc/1/root");
        let mount = Path::new("/").join(hidden.unwrap_or(&self.mount));
        let mut cgroup = self.root();
        for component in path.strip_prefix(mount).unwrap_or(path).components() {
            match component {
                Component::Normal(name) => cgroup.relative.push(name),
                Component::ParentDir => return None,
                _ => {}
            }
        }
        Some(cgroup)
    }

    /// The cgroup that a process is in.
    pub fn cgroup_of(&self, pid: u32) -> Result<Cgroup, Error> {
        let list = fs::read_to_string(format!("/proc/{pid}/cgroup"));
        let list = list.map_err(|_| Error::NoProcess(pid))?;
        let path = list.lines().find_map(|line| line.strip_prefix("0::/"));
        path.and_then(|path| self.cgroup(path))
            .ok_or(Error::NoHierarchy)
    }
}

impl Cgroup {
    /// Its directory.
    pub fn directory(&self) -> PathBuf {
        self.mount.join(&self.relative)
    }

    /// The last part of its path.
    pub fn name(&self) -> &str {
        let name = self.relative.file_name();
        name.and_then(|name| name.to_str()).unwrap_or_default()
    }

    /// How far it is below the root.
    pub fn level(&self) -> usize {
        self.relative.components().count()
    }

    /// The one that it is in.
    pub fn parent(&self) -> Option<Self> {
        Some(Self {
            mount: self.mount.clone(),
            relative: self.relative.parent()?.into(),
        })
    }

    /// The one called `name` in it.
    pub fn child(&self, name: impl AsRef<Path>) -> Self {
        Self {
            mount: self.mount.clone(),
            relative: self.relative.join(name),
        }
    }

    /// Those in it now.
    pub fn children(&self) -> impl Iterator<Item = Self> {
        let entries = fs::read_dir(self.directory()).into_iter().flatten();
        entries
            .flatten()
            .filter(|entry| entry.file_type().is_ok_and(|kind| kind.is_dir()))
            .map(|entry| self.child(entry.file_name()))
    }

    /// Itself and its descendants, each before its children.
    pub fn subtree(&self) -> Vec<Self> {
        let mut found = vec![self.clone()];
        let mut next = 0;
        while let Some(parent) = found.get(next).cloned() {
            let room = MAX_WALK - found.len();
            found.extend(parent.children().take(room));
            next += 1;
        }
        found
    }

    /// The processes that are directly in it.
    pub fn processes(&self) -> Vec<u32> {
        let list = fs::read_to_string(self.directory().join("cgroup.procs")).unwrap_or_default();
        let pids = list.lines().filter_map(|pid| pid.parse().ok());
        // One outside our PID namespace is listed as 0, which a write would take for ourselves.
        pids.filter(|&pid| pid != 0).collect()
    }

    /// Whether it, or a descendant, has a process.
    pub fn is_populated(&self) -> bool {
        let events = fs::read_to_string(self.directory().join("cgroup.events"));
        events.is_ok_and(|events| events.lines().any(|line| line == "populated 1"))
    }

    pub(crate) fn admit(&self, pid: u32) -> io::Result<()> {
        fs::write(self.directory().join("cgroup.procs"), pid.to_string())
    }
}

impl fmt::Display for Cgroup {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "/{}", self.relative.display())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_mounts_of_the_whole_tree_count() {
        let mountinfo = "30 25 0:26 / /sys/fs/cgroup/cpu rw shared:9 - cgroup cgroup rw,cpu\n\
                         31 25 0:27 /system.slice /mnt rw - cgroup2 cgroup2 rw\n\
                         32 25 0:27 / /sys/fs/cgroup/unified rw shared:4 - cgroup2 cgroup2 rw\n";
        let points: Vec<_> = mount_points(mountinfo).collect();
        assert_eq!(points, ["/sys/fs/cgroup/unified"]);
    }

    #[test]
    fn a_path_is_read_with_or_without_the_mount_point_and_stays_inside() {
        for mount in ["/sys/fs/cgroup", "/proc/1/root/sys/fs/cgroup"] {
            let mount = mount.into();
            let hierarchy = Hierarchy { mount };
            for path in ["a/b", "/a/b/", "/sys/fs/cgroup/a/./b"] {
                let cgroup = hierarchy.cgroup(path).unwrap();
                assert_eq!(cgroup.to_string(), "/a/b");
                assert_eq!(cgroup.level(), 2);
            }
            assert_eq!(hierarchy.cgroup("/a/../../etc"), None);
        }
    }
}
