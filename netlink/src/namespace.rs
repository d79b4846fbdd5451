//! The numbers by which one network namespace knows others.

use std::os::fd::{AsRawFd, BorrowedFd};

use netlink_packet_route::{
    RouteNetlinkMessage::{GetNsId, NewNsId},
    nsid::{NsidAttribute, NsidMessage},
};

use crate::{Error, Netlink, Result};

/// Asks the kernel to choose the number.
const ANY_ID: i32 = -1;

impl Netlink {
    /// This namespace's number for `namespace`, which is given one if it has none.
    ///
    /// The kernel gives the number out again once that namespace has ended.
    pub fn namespace_id(&mut self, namespace: BorrowedFd) -> Result<u32> {
        let mut query = NsidMessage::default();
        query.attributes = vec![NsidAttribute::Fd(namespace.as_raw_fd().cast_unsigned())];
        let mut assign = query.clone();
        assign.attributes.push(NsidAttribute::Id(ANY_ID));
        match self.request(NewNsId(assign), 0) {
            Err(error) if error.errno != libc::EEXIST => return Err(error),
            _ => {}
        }
        let id = self.ask_namespace_id(query)?;
        id.ok_or_else(|| Error::malformed("the namespace was given no number"))
    }

    /// This namespace's number for that of a process, if it has one. It needs no right over the
    /// process.
    pub fn namespace_id_of(&mut self, pid: u32) -> Result<Option<u32>> {
        let mut query = NsidMessage::default();
        query.attributes = vec![NsidAttribute::Pid(pid)];
        self.ask_namespace_id(query)
    }

    fn ask_namespace_id(&mut self, query: NsidMessage) -> Result<Option<u32>> {
        let attributes = match self.request(GetNsId(query), 0)?.pop() {
            Some(NewNsId(reply)) => reply.attributes,
            _ => Vec::new(),
        };
        let id = attributes.iter().find_map(|attribute| match attribute {
            NsidAttribute::Id(id) => u32::try_from(*id).ok(),
            _ => None,
        });
        Ok(id)
    }
}
