//! Telling which interfaces lose a packet's tag on the way to their qdisc.

use std::{fs, path::Path};

use qos_netlink::Link;

/// A Wi-Fi driver with several queues chooses one by overwriting the packet's priority.
pub fn resets_priority(link: &Link) -> bool {
    link.send_queues > 1 && link.kind.is_none() && is_wireless(&link.name)
}

/// `/sys` may show another namespace, and newer drivers are missing from `/proc`.
pub fn is_wireless(name: &str) -> bool {
    let listed = fs::read_to_string("/proc/thread-self/net/wireless").unwrap_or_default();
    let mut names = listed.lines().filter_map(|line| line.split(':').next());
    names.any(|one| one.trim() == name)
        || Path::new("/sys/class/net")
            .join(name)
            .join("phy80211")
            .exists()
}
