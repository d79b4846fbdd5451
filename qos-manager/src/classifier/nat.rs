//! Telling whether this namespace translates addresses.
//!
//! A rule that reads what NAT did turns connection tracking on, with its cost and its limit on
//! connections. So we add one only where somebody else has done that.

use std::fs;

use qos_netlink::nft::Nftables;

pub fn is_in_use(nftables: &mut Nftables) -> bool {
    let read = |path| fs::read_to_string(path).unwrap_or_default();
    let tracked = read("/proc/sys/net/netfilter/nf_conntrack_count");
    let has_legacy_table = |path| read(path).lines().any(|table| table == "nat");
    tracked.trim().parse().is_ok_and(|count: u64| count > 0)
        || has_legacy_table("/proc/thread-self/net/ip_tables_names")
        || has_legacy_table("/proc/thread-self/net/ip6_tables_names")
        || nftables.has_nat_chain().unwrap_or(false)
}
