//! HTB classes.

use intserv::{Bytes, Rate};
use netlink_packet_core::NLM_F_CREATE;
use netlink_packet_route::{
    RouteNetlinkMessage::{DelTrafficClass, NewTrafficClass},
    tc::TcHandle,
};

use super::encode::{message, nested, options, rate64, ratespec, ticks, words};
use crate::{Netlink, Result};

/// The settings of an HTB class.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct HtbClass {
    /// What it may send without borrowing.
    pub rate: Rate,
    /// The bucket of `rate`.
    pub burst: Bytes,
    /// What it may send with borrowing.
    pub ceil: Rate,
    /// The bucket of `ceil`.
    pub ceil_burst: Bytes,
    /// From 0, served first, to 7.
    pub priority: u8,
    /// The bytes of one turn among classes of equal priority.
    pub quantum: u32,
    /// Bytes added to each packet's size.
    pub overhead: u16,
    /// The least that a packet counts as. Linux before 5.17 may ignore it.
    pub min_size: u16,
}

impl Netlink {
    /// Adds an HTB class, or changes it and keeps its packets and its tokens.
    pub fn set_class(
        &mut self,
        index: u32,
        parent: TcHandle,
        handle: TcHandle,
        class: &HtbClass,
    ) -> Result<()> {
        const PARMS: u16 = 1;
        const RATE64: u16 = 6;
        const CEIL64: u16 = 7;
        let parameters = [
            ratespec(class.rate, class.overhead, class.min_size),
            ratespec(class.ceil, class.overhead, class.min_size),
            words(&[
                ticks(class.rate, class.burst),
                ticks(class.ceil, class.ceil_burst),
                class.quantum.min(i32::MAX as u32),
                0,
                class.priority.into(),
            ]),
        ];
        let list = [
            (PARMS, parameters.concat()),
            (RATE64, rate64(class.rate)),
            (CEIL64, rate64(class.ceil)),
        ];
        let mut message = message(index, parent, handle);
        message.attributes = options("htb", nested(list));
        self.request(NewTrafficClass(message), NLM_F_CREATE)
            .map(drop)
    }

    /// Removes a class, with its packets. No filter may point to it.
    pub fn delete_class(&mut self, index: u32, handle: TcHandle) -> Result<()> {
        self.request(DelTrafficClass(message(index, TcHandle::UNSPEC, handle)), 0)
            .map(drop)
    }
}
