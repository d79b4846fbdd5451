//! A pod whose sandbox runs on this node.

use intserv::Who;

#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Pod {
    pub namespace: String,
    pub name: String,
    /// The runtime's id. A pod gets a new sandbox if its old one dies.
    pub sandbox: String,
    /// What tells its packets from others', if anything does.
    pub who: Option<Who>,
    /// It has been let start. Its containers may then restart, even while nothing is reserved.
    pub has_started: bool,
}

/// The cgroup of the pod with this UID, if `parent` is one, and not shared with other pods.
pub fn own_cgroup(uid: &str, parent: &str) -> Option<Who> {
    // systemd takes a dash for a level, so the kubelet writes an underscore.
    let leaf = parent.rsplit('/').next()?.replace('_', "-");
    if uid.is_empty() || !leaf.contains(uid) {
        return None;
    }
    let Some(slice) = parent
        .strip_suffix(".slice")
        .filter(|_| !parent.contains('/'))
    else {
        return Some(Who::Cgroup(parent.into()));
    };
    // The slice a-b.slice is at /a.slice/a-b.slice.
    let ends = slice.match_indices('-').map(|(at, _)| at);
    let levels = ends.chain([slice.len()]);
    let path = levels.map(|end| format!("/{}.slice", &slice[..end]));
    Some(Who::Cgroup(path.collect()))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_cgroup_of_the_pods_own_names_it() {
        let systemd = "/kubepods.slice/kubepods-burstable.slice/kubepods-burstable-pod1_2.slice";
        for (parent, path) in [
            (
                "/kubepods/burstable/pod1-2",
                Some("/kubepods/burstable/pod1-2"),
            ),
            (systemd, Some(systemd)),
            ("kubepods-burstable-pod1_2.slice", Some(systemd)),
            ("/kubepods/burstable", None),
            ("/", None),
            ("", None),
        ] {
            let expected = path.map(|path| Who::Cgroup(path.into()));
            assert_eq!(own_cgroup("1-2", parent), expected, "{parent}");
        }
    }
}
