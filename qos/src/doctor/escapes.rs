//! What on this machine would take traffic past a reservation.

use std::fs;

use qos_manager::classifier::topology::{is_bond, is_bridge, is_tunnel};
use qos_netlink::{
    Link, Netlink,
    tc::{TcHandle, handle},
};

const EGRESS: TcHandle = handle(0xffff, TcHandle::MIN_EGRESS);
/// Where Debian and Fedora keep the ruleset that they load at boot.
const SAVED_RULESETS: [&str; 2] = ["/etc/nftables.conf", "/etc/sysconfig/nftables.conf"];

/// A way past the reservations, with its mend.
pub struct Escape {
    pub subject: String,
    pub text: String,
}

/// `managed` are the names of the managed interfaces.
pub fn find(managed: &[&str]) -> qos_netlink::Result<Vec<Escape>> {
    let mut netlink = Netlink::open()?;
    let links = netlink.links()?;
    let mut escapes = Vec::new();
    for link in &links {
        let texts = if managed.contains(&link.name.as_str()) {
            let filters = foreign_filters(&mut netlink, link)?;
            vec![of_managed(link, &links), filters]
        } else {
            vec![of_unmanaged(&mut netlink, link)?]
        };
        escapes.extend(texts.into_iter().flatten().map(|text| Escape {
            subject: link.name.clone(),
            text,
        }));
    }
    escapes.extend(SAVED_RULESETS.into_iter().filter_map(of_saved_ruleset));
    Ok(escapes)
}

fn of_managed(link: &Link, links: &[Link]) -> Option<String> {
    let ports = |of: &Link| {
        let ports = links.iter().filter(|one| one.controller == Some(of.index));
        ports.map(|one| one.name.as_str()).collect::<Vec<_>>()
    };
    if is_bridge(link) && ports(link).len() > 1 {
        return Some(format!(
            "it is a bridge, and what passes from port to port skips its queues: for that, manage \
             the port ({})",
            ports(link).join(", ")
        ));
    }
    let controller = links
        .iter()
        .find(|one| Some(one.index) == link.controller)?;
    let name = &controller.name;
    (is_bond(controller) && ports(controller).len() > 1)
        .then(|| format!("packets may take another port of the bond {name}: manage {name} instead"))
}

fn of_unmanaged(netlink: &mut Netlink, link: &Link) -> qos_netlink::Result<Option<String>> {
    if !(link.up && is_tunnel(link)) {
        return Ok(None);
    }
    // A TAP with no address is a virtual machine's, or the user engine's.
    let is_tap = link.kind.as_deref() == Some("tun") && link.ethernet;
    let addresses = netlink.addresses()?;
    let has_ipv4 = (addresses.iter()).any(|one| one.index == link.index && one.address.is_ipv4());
    Ok((has_ipv4 || !is_tap).then(|| {
        format!(
            "it is a tunnel, so no other interface sees the flows inside it: to reserve for those, \
             manage {} too",
            link.name
        )
    }))
}

fn foreign_filters(netlink: &mut Netlink, link: &Link) -> qos_netlink::Result<Option<String>> {
    let filters = netlink.filters(link.index, EGRESS)?;
    let foreign = filters
        .iter()
        .filter(|one| !one.is_named(qos_manager::FILTER_NAME));
    let priorities: Vec<String> = foreign.map(|one| one.priority.to_string()).collect();
    Ok((!priorities.is_empty()).then(|| {
        format!(
            "it has somebody else's egress filters (pref {}), and what those redirect leaves \
             another way: see `tc filter show dev {} egress`",
            priorities.join(", "),
            link.name
        )
    }))
}

fn of_saved_ruleset(path: &str) -> Option<Escape> {
    let ruleset = fs::read_to_string(path).ok()?;
    ruleset.contains("table netdev qos_").then(|| Escape {
        subject: path.into(),
        text: "it has a copy of the manager's tables, with which the firewall does not load: \
               remove each table whose name starts with qos_"
            .into(),
    })
}
