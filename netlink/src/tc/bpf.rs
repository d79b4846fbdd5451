//! eBPF filters on the hooks of a clsact qdisc.

use std::{
    collections::BTreeMap,
    os::fd::{AsRawFd, BorrowedFd},
};

use netlink_packet_core::NLM_F_DUMP;
use netlink_packet_route::{
    RouteNetlinkMessage::{DelTrafficFilter, GetTrafficFilter, NewTrafficFilter},
    tc::{TcHandle, TcHeader},
};

use super::{
    FilterList,
    encode::{message, nested, options, words},
};
use crate::{
    Error, Netlink, Result,
    socket::{CREATE, attribute, text},
};

/// `TCA_BPF_NAME`.
const NAME: u16 = 7;

/// One list of filters that the kernel has.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct FilterSummary {
    /// Lower lists are tried first.
    pub priority: u16,
    name: Option<String>,
}

impl FilterSummary {
    /// Whether it starts with an eBPF program of this name.
    pub fn is_named(&self, name: &str) -> bool {
        self.name.as_deref() == Some(name)
    }
}

impl Netlink {
    /// Adds a program whose result is the packet's fate.
    pub fn add_bpf(&mut self, list: &FilterList, program: BorrowedFd, name: &str) -> Result<()> {
        const FD: u16 = 6;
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

    /// The lists of filters that `parent` has, in the order in which they are tried.
    pub fn filters(&mut self, index: u32, parent: TcHandle) -> Result<Vec<FilterSummary>> {
        const NETLINK_HEADER: usize = 16;
        const TC_HEADER: usize = 20;
        let mut lists = BTreeMap::<u16, Option<String>>::new();
        let query = GetTrafficFilter(message(index, parent, TcHandle::UNSPEC));
        self.exchange(query, NLM_F_DUMP, |reply| {
            let payload = reply.get(NETLINK_HEADER..).unwrap_or_default();
            let header = TcHeader::parse(payload).map_err(Error::malformed)?;
            let attributes = payload.get(TC_HEADER..).unwrap_or_default();
            let kind = attribute(attributes, libc::TCA_KIND).map(text);
            let options = attribute(attributes, libc::TCA_OPTIONS);
            let name = options
                .filter(|_| kind.as_deref() == Some("bpf"))
                .and_then(|options| attribute(options, NAME));
            let first_name = lists.entry((header.info >> 16) as u16).or_default();
            *first_name = first_name.take().or(name.map(text));
            Ok(())
        })?;
        let summary = |(priority, name)| FilterSummary { priority, name };
        Ok(lists.into_iter().map(summary).collect())
    }
}
