//! Where systemd puts the cgroup of a unit.

use qos_process::{Cgroup, Hierarchy};

/// The kinds of unit that have a cgroup.
const SUFFIXES: [&str; 6] = [".service", ".scope", ".slice", ".socket", ".mount", ".swap"];
/// A user can make any number in their own part of the tree.
const MAX_SLICES: usize = 1024;

/// `top` and the slices in it. A unit's cgroup is directly in one of those, and only that
/// systemd's user can make one there.
pub fn slices(top: Cgroup) -> Vec<Cgroup> {
    let mut found = vec![top];
    let mut next = 0;
    while let Some(parent) = found.get(next).cloned() {
        let inside = parent
            .children()
            .filter(|one| one.name().ends_with(".slice"));
        let room = MAX_SLICES - found.len();
        found.extend(inside.take(room));
        next += 1;
    }
    found
}

/// The cgroup of a running unit. An ordinary `user`'s own systemd is tried before the system's.
pub fn of_unit(hierarchy: &Hierarchy, name: &str, user: Option<u32>) -> Option<Cgroup> {
    let has_suffix = SUFFIXES.iter().any(|suffix| name.ends_with(suffix));
    let name = format!("{name}{}", if has_suffix { "" } else { ".service" });
    // systemd escapes a name that could be taken for a controller's file, such as io.service.
    let escaped = format!("_{name}");
    let root = hierarchy.root();
    let own = user.map(|uid| root.child(format!("user.slice/user-{uid}.slice/user@{uid}.service")));
    let exists = |cgroup: &Cgroup| cgroup.directory().is_dir();
    // Most are here, and a unit that is starting should not wait for a search.
    let usual = Some(root.child("system.slice").child(&name)).filter(exists);
    usual.filter(|_| own.is_none()).or_else(|| {
        let slices = own.into_iter().chain([root]).flat_map(slices);
        let mut places = slices.flat_map(|slice| [slice.child(&name), slice.child(&escaped)]);
        places.find(exists)
    })
}

/// The level of a service's cgroup, unless it names a slice. A template has a slice of its own.
pub fn usual_level(unit: &str) -> u8 {
    if unit.contains('@') { 3 } else { 2 }
}
