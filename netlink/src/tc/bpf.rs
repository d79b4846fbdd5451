//! eBPF filters on the hooks of a clsact qdisc.

use std::os::fd::{AsRawFd, BorrowedFd};

use netlink_packet_core::NLM_F_DUMP;
use netlink_packet_route::{
    RouteNetlinkMessage::{DelTrafficFilter, GetTrafficFilter, NewTrafficFilter},
    tc::{TcHandle, TcHeader},
};

use super::{
    FilterList,
    encode::{message, nested, options, words},
};
use crate::{Error, Netlink, Result, socket::CREATE};

impl Netlink {
    /// Adds a program whose result is the packet's fate.
    pub fn add_bpf(&mut self, list: &FilterList, program: BorrowedFd, name: &str) -> Result<()> {
        const FD: u16 = 6;
        const NAME: u16 = 7;
        const FLAGS: u16 = 8;
        const DIRECT_ACTION: u32 = 1;
        let attributes = [
            (FD, words(&[program.as_raw_fd() as u32])),
            (NAME, [name.as_bytes(), &[0]].concat()),
            (FLAGS, words(&[DIRECT_ACTION])),
        ];
        let mut message = list.message(1);
        message.attributes = options("bpf", nested(attributes));
        self.request(NewTrafficFilter(message), CREATE).map(drop)
    }

    /// Removes a whole list of filters.
    pub fn delete_filters(&mut self, list: &FilterList) -> Result<()> {
        self.request(DelTrafficFilter(list.message(0)), 0).map(drop)
    }

    /// Whether `parent` has a list of filters whose priority passes `test`.
    pub fn has_filters(
        &mut self,
        index: u32,
        parent: TcHandle,
        test: impl Fn(u16) -> bool,
    ) -> Result<bool> {
        let mut found = false;
        self.exchange(
            GetTrafficFilter(message(index, parent, TcHandle::UNSPEC)),
            NLM_F_DUMP,
            |reply| {
                let header = TcHeader::parse(reply.get(16..).unwrap_or_default())
                    .map_err(Error::malformed)?;
                found |= test((header.info >> 16) as u16);
                Ok(())
            },
        )?;
        Ok(found)
    }
}
