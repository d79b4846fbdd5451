//! Our program on the interface's egress hook.
//!
//! Filters there run in order, and the first verdict ends the list. So ours goes ahead of all
//! others, which then see each packet when the engine sends it.

use std::os::fd::{BorrowedFd, OwnedFd};

use anyhow::{Context, Result, bail, ensure};
use qos_daemon::TAG_MAJOR;
use qos_netlink::{
    Link, Netlink,
    tc::{FilterList, Qdisc, TcHandle, handle},
};

use crate::{FILTER_NAME, bpf::tcx};

const CLSACT: TcHandle = handle(0xffff, 0);
const INGRESS: TcHandle = handle(0xffff, TcHandle::MIN_INGRESS);
const EGRESS: TcHandle = handle(0xffff, TcHandle::MIN_EGRESS);

/// The priority of a filter that is alone. It leaves the usual ones free, and tells whose the
/// clsact qdisc is, even to the manager that comes after one that was killed.
const ON_OUR_QDISC: u16 = TAG_MAJOR;
const ON_THEIR_QDISC: u16 = TAG_MAJOR + 1;

pub struct Hook {
    netlink: Netlink,
    index: u32,
    place: Place,
}

enum Place {
    Filter,
    /// A tcx program, which runs before all filters, for as long as its link is open.
    Tcx {
        id: u32,
        _link: OwnedFd,
    },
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
    let filters = netlink.filters(index, EGRESS).unwrap_or_default();
    for ours in filters.iter().filter(|one| one.is_named(FILTER_NAME)) {
        let _ = netlink.delete_filters(&list(index, ours.priority));
        let is_unused = |hook| netlink.filters(index, hook).is_ok_and(|all| all.is_empty());
        if ours.priority == ON_OUR_QDISC && [INGRESS, EGRESS].into_iter().all(is_unused) {
            let _ = netlink.delete_qdisc(index, TcHandle::CLSACT, CLSACT);
        }
    }
}

impl Hook {
    pub fn attach(link: &Link, program: BorrowedFd) -> Result<Self> {
        let mut netlink = Netlink::open()?;
        let index = link.index;
        let mut qdiscs = netlink.qdiscs(index)?.into_iter();
        let theirs = qdiscs.find(|qdisc| qdisc.parent == TcHandle::CLSACT);
        ensure!(
            theirs.as_ref().is_none_or(|qdisc| qdisc.kind == "clsact"),
            "{} has somebody else's ingress qdisc, where the user engine needs a clsact: move its \
             filters to a clsact qdisc, or use the kernel engine",
            link.name
        );
        let first_filter = netlink.filters(index, EGRESS)?.first().map(|f| f.priority);
        let is_shared = first_filter.is_some() || tcx::first_at_egress(index).is_some();
        let place = if is_shared && let Ok(link) = tcx::attach_first_at_egress(program, index) {
            let id = tcx::first_at_egress(index).context("its tcx program was removed")?;
            Place::Tcx { id, _link: link }
        } else if theirs.is_some() {
            add_before(&mut netlink, link, program, first_filter)?;
            Place::Filter
        } else {
            add_with_qdisc(&mut netlink, index, program)?;
            Place::Filter
        };
        Ok(Self {
            netlink,
            index,
            place,
        })
    }

    /// Fails unless our program is the first to see each packet.
    pub fn check(&mut self) -> Result<()> {
        let first_program = tcx::first_at_egress(self.index);
        let is_first = match self.place {
            Place::Tcx { id, .. } => first_program == Some(id),
            Place::Filter => {
                let filters = self.netlink.filters(self.index, EGRESS)?;
                let position = filters.iter().position(|one| one.is_named(FILTER_NAME));
                position.context("its filter was removed")? == 0 && first_program.is_none()
            }
        };
        ensure!(is_first, "somebody's egress filter is ahead of ours");
        Ok(())
    }
}

/// On somebody else's qdisc, whose `first` filter, if it has any, has this priority.
fn add_before(
    netlink: &mut Netlink,
    link: &Link,
    program: BorrowedFd,
    first: Option<u16>,
) -> Result<()> {
    let priority = match first {
        None => ON_THEIR_QDISC,
        Some(first @ 2..) => (first - 1).min(ON_OUR_QDISC - 1),
        Some(_) => bail!(
            "somebody else's egress filter has pref 1 on {}, and could keep packets from the user \
             engine: give it pref 2 or more, or use the kernel engine",
            link.name
        ),
    };
    let added = netlink.add_bpf(&list(link.index, priority), program, FILTER_NAME);
    added.context("the kernel needs cls_bpf")
}

fn add_with_qdisc(netlink: &mut Netlink, index: u32, program: BorrowedFd) -> Result<()> {
    let qdisc = netlink.add_qdisc(index, TcHandle::CLSACT, CLSACT, &Qdisc::Clsact);
    qdisc.context("the kernel needs sch_ingress")?;
    let added = netlink.add_bpf(&list(index, ON_OUR_QDISC), program, FILTER_NAME);
    if added.is_err() {
        let _ = netlink.delete_qdisc(index, TcHandle::CLSACT, CLSACT);
    }
    added.context("the kernel needs cls_bpf")
}

impl Drop for Hook {
    fn drop(&mut self) {
        clear(&mut self.netlink, self.index);
    }
}
