//! A cgroup for the program, below our own.

use std::{
    fs::{self, File},
    io,
    path::{Path, PathBuf},
};

const PREFIX: &str = "qos-run-";

pub struct Cgroup {
    path: PathBuf,
    pub folder: File,
}

fn owner(path: &Path) -> Option<&str> {
    path.file_name()?.to_str()?.strip_prefix(PREFIX)
}

/// Ours, or if we are under another `qos run` the one above: its tags would win over ours.
fn own() -> Option<PathBuf> {
    let mounts = fs::read_to_string("/proc/self/mounts").ok()?;
    let mut rows = mounts
        .lines()
        .map(|line| line.split(' ').collect::<Vec<_>>());
    let root = rows.find(|row| row.get(2) == Some(&"cgroup2"))?[1];
    let groups = fs::read_to_string("/proc/self/cgroup").ok()?;
    let path = Path::new(root).join(groups.lines().find_map(|line| line.strip_prefix("0::/"))?);
    if owner(&path).is_some() {
        path.parent().map(PathBuf::from)
    } else {
        Some(path)
    }
}

impl Cgroup {
    pub fn create() -> io::Result<Self> {
        let parent = own().ok_or(io::ErrorKind::Unsupported)?;
        // Moving a process down needs this right too.
        File::options()
            .write(true)
            .open(parent.join("cgroup.procs"))?;
        // What a killed `qos run` left. The kernel refuses to remove one that is in use.
        for entry in fs::read_dir(&parent)?.flatten() {
            if owner(&entry.path()).is_some_and(|pid| !Path::new("/proc").join(pid).exists()) {
                let _ = fs::remove_dir(entry.path());
            }
        }
        let path = parent.join(format!("{PREFIX}{}", std::process::id()));
        fs::create_dir(&path)?;
        Ok(Self {
            folder: File::open(&path)?,
            path,
        })
    }

    /// The file that a process writes to in order to join.
    pub fn entrance(&self) -> io::Result<File> {
        File::options()
            .write(true)
            .open(self.path.join("cgroup.procs"))
    }
}

impl Drop for Cgroup {
    /// Processes that outlive the program go back to where they would have been.
    fn drop(&mut self) {
        for pid in fs::read_to_string(self.path.join("cgroup.procs"))
            .unwrap_or_default()
            .lines()
        {
            let _ = fs::write(self.path.with_file_name("cgroup.procs"), pid);
        }
        let _ = fs::remove_dir(&self.path);
    }
}
