//! Our filter on the interface's egress hook.

use std::os::fd::BorrowedFd;

use anyhow::{Context, Result, ensure};
use qos_daemon::TAG_MAJOR;
use qos_netlink::{
    Link, Netlink,
    tc::{FilterList, Qdisc, TcHandle, handle},
};

const CLSACT: TcHandle = handle(0xffff, 0);
const INGRESS: TcHandle = handle(0xffff, TcHandle::MIN_INGRESS);
const EGRESS: TcHandle = handle(0xffff, TcHandle::MIN_EGRESS);

/// Its priority is low, so that others' filters see a packet first. It also tells whose the
/// clsact qdisc is, even to the manager that comes after one that was killed.
const ON_OUR_QDISC: u16 = TAG_MAJOR;
const ON_THEIR_QDISC: u16 = TAG_MAJOR + 1;

pub struct Hook {
    netlink: Netlink,
    index: u32,
}

fn list(index: u32, priority: u16) -> FilterList {
    FilterList {
        index,
        parent: EGRESS,
        priority,
        protocol: libc::ETH_P_ALL as u16,
    }
}

/// Removes our filter, and our qdisc unless somebody has come to use it.
pub fn clear(netlink: &mut Netlink, index: u32) {
    let _ = netlink.delete_filters(&list(index, ON_THEIR_QDISC));
    if netlink.delete_filters(&list(index, ON_OUR_QDISC)).is_ok()
        && [INGRESS, EGRESS]
            .into_iter()
            .all(|hook| netlink.has_filters(index, hook, |_| true) == Ok(false))
    {
        let _ = netlink.delete_qdisc(index, TcHandle::CLSACT, CLSACT);
    }
}

impl Hook {
    pub fn attach(link: &Link, program: BorrowedFd) -> Result<Self> {
        let (mut netlink, Link { index, name, .. }) = (Netlink::open()?, link);
        let theirs = netlink
            .qdiscs(*index)?
            .into_iter()
            .find(|qdisc| qdisc.parent == TcHandle::CLSACT);
        ensure!(
            theirs.as_ref().is_none_or(|qdisc| qdisc.kind == "clsact"),
            "{name} has somebody else's ingress qdisc, where the user engine needs a clsact: move its \
             filters to a clsact qdisc, or use the kernel engine"
        );
        if theirs.is_none() {
            netlink
                .add_qdisc(*index, TcHandle::CLSACT, CLSACT, &Qdisc::Clsact)
                .context("the kernel needs sch_ingress")?;
        }
        let priority = if theirs.is_none() {
            ON_OUR_QDISC
        } else {
            ON_THEIR_QDISC
        };
        if let Err(error) = netlink.add_bpf(&list(*index, priority), program, "qos-manager") {
            let _ = theirs
                .is_none()
                .then(|| netlink.delete_qdisc(*index, TcHandle::CLSACT, CLSACT));
            return Err(error).context("the kernel needs cls_bpf");
        }
        Ok(Self {
            netlink,
            index: *index,
        })
    }

    pub fn is_attached(&mut self) -> bool {
        let ours = |priority| [ON_OUR_QDISC, ON_THEIR_QDISC].contains(&priority);
        self.netlink.has_filters(self.index, EGRESS, ours) == Ok(true)
    }
}

impl Drop for Hook {
    fn drop(&mut self) {
        clear(&mut self.netlink, self.index);
    }
}
