//! The way past the shaper for exempt traffic. Only a link with exemptions has it.
//!
//! ```text
//! htb, with no limit
//! ├ scheduled  priority 0: the tbf, and all that is below it
//! └ exempt     priority 1: it takes the rest of the interface's own speed
//! ```

use intserv::{Bytes, Rate};
use qos_daemon::TAG_MAJOR;
use qos_netlink::{
    Netlink,
    tc::{FilterList, HtbClass, Qdisc, TcHandle, handle},
};

use super::counting;
use crate::engine::LinkModel;

pub const ROOT: TcHandle = handle(TAG_MAJOR - 2, 0);
pub const SCHEDULED: TcHandle = handle(ROOT.major, 1);
pub const EXEMPT: TcHandle = handle(ROOT.major, 2);
const QUEUE: TcHandle = handle(TAG_MAJOR - 3, 0);
/// The kernel's usual `txqueuelen`.
const QUEUE_PACKETS: u32 = 1000;

fn unlimited(priority: u8) -> HtbClass {
    let rate = Rate::from_mbit(1_000_000);
    let burst = Bytes::new(16 << 20);
    HtbClass {
        rate,
        burst,
        ceil: rate,
        ceil_burst: burst,
        priority,
        quantum: 1 << 16,
        overhead: 0,
        min_size: 0,
    }
}

pub fn install(netlink: &mut Netlink, index: u32, model: &LinkModel) -> qos_netlink::Result<()> {
    let root = Qdisc::Htb {
        default: SCHEDULED.minor,
        sizing: counting::sizing(model),
    };
    netlink.add_qdisc(index, TcHandle::ROOT, ROOT, &root)?;
    netlink.set_class(index, ROOT, SCHEDULED, &unlimited(0))?;
    netlink.set_class(index, ROOT, EXEMPT, &unlimited(1))?;
    let fair = netlink.add_qdisc(index, EXEMPT, QUEUE, &Qdisc::FqCodel);
    fair.or_else(|_| netlink.add_qdisc(index, EXEMPT, QUEUE, &Qdisc::Pfifo(QUEUE_PACKETS)))
}

/// For an interface that loses the priority, where the classifier sets the mark too.
pub fn follow_marks(netlink: &mut Netlink, index: u32) -> qos_netlink::Result<()> {
    netlink.add_mark_filter(&FilterList {
        index,
        parent: ROOT,
        priority: 1,
        protocol: libc::ETH_P_ALL as u16,
    })
}
