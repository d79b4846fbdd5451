//! One request, and its replies.

use netlink_packet_core::{
    NLM_F_ACK, NLM_F_ACK_TLVS, NLM_F_CREATE, NLM_F_DUMP, NLM_F_EXCL, NLM_F_REQUEST, NetlinkBuffer,
    NetlinkMessage, NetlinkPayload, NlasIterator,
};
use netlink_packet_route::RouteNetlinkMessage;
use netlink_sys::{Socket, SocketAddr, protocols::NETLINK_ROUTE};

use crate::{Error, Result};

pub(crate) const CREATE: u16 = NLM_F_CREATE | NLM_F_EXCL;
/// The kernel fills a dump's datagrams to 32 KiB at most.
const BUFFER: usize = 64 * 1024;
const NLMSGERR_ATTR_MSG: u16 = 1;
/// An error number, then the header of the request that it answers.
const CAPPED_ERROR: usize = 20;

/// A connection to the kernel's routing and traffic-control tables.
#[derive(Debug)]
pub struct Netlink {
    socket: Socket,
    sequence: u32,
    buffer: Vec<u8>,
}

impl Netlink {
    /// Opens a connection in this thread's network namespace.
    pub fn open() -> Result<Self> {
        let mut socket = Socket::new(NETLINK_ROUTE)?;
        socket.bind_auto()?;
        socket.connect(&SocketAddr::new(0, 0))?;
        socket.set_ext_ack(true)?;
        socket.set_cap_ack(true)?;
        Ok(Self {
            socket,
            sequence: 0,
            buffer: Vec::with_capacity(BUFFER),
        })
    }

    /// Has the kernel obey the attributes of a dump's request, which it otherwise ignores.
    pub(crate) fn check_strictly(&mut self, on: bool) -> Result<()> {
        Ok(self.socket.set_netlink_get_strict_chk(on)?)
    }

    /// Sends `message` with the `NLM_F_*` `flags`, and returns the replies.
    pub fn request(
        &mut self,
        message: RouteNetlinkMessage,
        flags: u16,
    ) -> Result<Vec<RouteNetlinkMessage>> {
        let mut replies = Vec::new();
        self.exchange(message, flags, |reply| {
            let reply = NetlinkMessage::deserialize(reply).map_err(Error::malformed)?;
            if let NetlinkPayload::InnerMessage(inner) = reply.payload {
                replies.push(inner);
            }
            Ok(())
        })?;
        Ok(replies)
    }

    /// Lists a whole table.
    pub fn dump(&mut self, message: RouteNetlinkMessage) -> Result<Vec<RouteNetlinkMessage>> {
        self.request(message, NLM_F_DUMP)
    }

    /// Sends `message` and hands each reply, header included, to `each`. It reads to the end
    /// even after `each` fails, since the kernel allows one unfinished dump a socket.
    pub(crate) fn exchange(
        &mut self,
        message: RouteNetlinkMessage,
        flags: u16,
        mut each: impl FnMut(&[u8]) -> Result<()>,
    ) -> Result<()> {
        self.send(message, flags)?;
        let mut outcome = Ok(());
        loop {
            self.buffer.clear();
            match self.socket.recv(&mut self.buffer, 0) {
                Err(error) if error.kind() == std::io::ErrorKind::Interrupted => continue,
                other => other?,
            };
            let mut rest = self.buffer.as_slice();
            while !rest.is_empty() {
                let reply = NetlinkBuffer::new_checked(rest).map_err(Error::malformed)?;
                let length = reply.length() as usize;
                match i32::from(reply.message_type()) {
                    _ if reply.sequence_number() != self.sequence => {}
                    libc::NLMSG_ERROR | libc::NLMSG_DONE => {
                        return verdict(reply.payload(), reply.flags()).and(outcome);
                    }
                    _ => outcome = outcome.and_then(|()| each(&rest[..length])),
                }
                rest = rest.get(length.next_multiple_of(4)..).unwrap_or_default();
            }
        }
    }

    fn send(&mut self, message: RouteNetlinkMessage, flags: u16) -> Result<()> {
        self.sequence = self.sequence.wrapping_add(1);
        let mut message = NetlinkMessage::from(message);
        message.header.flags = flags | NLM_F_REQUEST | NLM_F_ACK;
        message.header.sequence_number = self.sequence;
        message.finalize();
        let mut bytes = vec![0; message.buffer_len()];
        message.serialize(&mut bytes);
        self.socket.send(&bytes, 0)?;
        Ok(())
    }
}

pub(crate) fn verdict(payload: &[u8], flags: u16) -> Result<()> {
    let code = payload.first_chunk().map_or(0, |b| i32::from_ne_bytes(*b));
    if code >= 0 {
        return Ok(());
    }
    let attributes = payload
        .get(CAPPED_ERROR..)
        .filter(|_| flags & NLM_F_ACK_TLVS != 0);
    Err(Error {
        errno: -code,
        detail: attribute(attributes.unwrap_or_default(), NLMSGERR_ATTR_MSG).map(text),
    })
}

/// The value of the first attribute of this `kind`.
pub(crate) fn attribute(attributes: &[u8], kind: u16) -> Option<&[u8]> {
    NlasIterator::new(attributes)
        .map_while(std::result::Result::ok)
        .find(|attribute| attribute.kind() == kind)
        .and_then(|attribute| {
            let length = usize::from(attribute.length());
            attribute.into_inner().get(4..length)
        })
}

pub(crate) fn text(value: &[u8]) -> String {
    String::from_utf8_lossy(value).trim_end_matches('\0').into()
}
