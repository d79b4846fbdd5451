//! The IFB device that an engine schedules downloads on. Linux has queues only on the way out, so
//! what arrives is sent out on this device, which then hands it back.

use anyhow::{Context, Result};
use qos_netlink::{
    Link, Netlink,
    packet::link::{InfoKind, LinkAttribute, LinkInfo},
};

const KIND: &str = "ifb";
/// An IFB's own is 32, which one batch of the user engine's would overflow.
const QUEUE_PACKETS: u32 = 1000;

/// Dropping it removes the device. Whatever redirects to it must be gone by then.
pub struct Ifb {
    netlink: Netlink,
    pub link: Link,
}

fn name(index: u32) -> String {
    format!("qos{index}in")
}

/// The index of the interface that `link` is our IFB for, if it is one.
fn source(link: &Link) -> Option<u32> {
    let number = link.name.strip_prefix("qos")?.strip_suffix("in")?;
    number
        .parse()
        .ok()
        .filter(|_| link.kind.as_deref() == Some(KIND))
}

/// Removes the IFBs that a killed manager left for `link`, and for interfaces that have gone.
pub fn clear(link: &Link, links: &[Link]) -> qos_netlink::Result<()> {
    let is_stale = |index| index == link.index || links.iter().all(|one| one.index != index);
    for stale in links.iter().filter(|one| source(one).is_some_and(is_stale)) {
        match Netlink::open()?.delete_link(stale.index) {
            Err(error) if error.errno == libc::ENODEV => {}
            outcome => outcome?,
        }
    }
    Ok(())
}

impl Ifb {
    pub fn add(link: &Link, mtu: u32) -> Result<Self> {
        let mut netlink = Netlink::open()?;
        let name = name(link.index);
        let added = netlink.add_link(&name, vec![LinkInfo::Kind(InfoKind::Ifb)]);
        added.with_context(|| format!("cannot make {name}; the kernel needs the module ifb"))?;
        let link = netlink.link(&name)?.context("the IFB has gone")?;
        let mut ifb = Self { netlink, link };
        let index = ifb.link.index;
        ifb.netlink.forbid_own_address(index);
        (ifb.netlink).set_link(index, LinkAttribute::TxQueueLen(QUEUE_PACKETS))?;
        ifb.set_mtu(mtu)?;
        ifb.netlink.set_up(index, true)?;
        Ok(ifb)
    }

    pub fn set_mtu(&mut self, mtu: u32) -> qos_netlink::Result<()> {
        self.link.mtu = mtu;
        (self.netlink).set_link(self.link.index, LinkAttribute::Mtu(mtu))
    }

    /// Whether it is among `links`, and up. If not, all that is sent to it is lost.
    pub fn is_in_place(&self, links: &[Link]) -> bool {
        let is_it = |one: &Link| one.index == self.link.index && one.name == self.link.name;
        links.iter().any(|one| is_it(one) && one.up)
    }
}

impl Drop for Ifb {
    fn drop(&mut self) {
        // It fails if somebody has removed it.
        let _ = self.netlink.delete_link(self.link.index);
    }
}
