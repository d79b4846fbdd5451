//! nftables: tables, chains, rules and sets, changed in transactions.
//!
//! Only what the manager needs is here. The numbers are those of `linux/netfilter/nf_tables.h`.

mod attributes;
mod batch;
mod expression;
mod query;
mod set;
#[cfg(test)]
mod tests;

use std::io::ErrorKind;

pub use batch::{Batch, Family, Hook, Table};
pub use expression::{
    Expression, Header, Meta, Register, SetOperation, Test, Tracked, TuplePart, Verdict, Way,
};
use netlink_packet_core::NetlinkBuffer;
use netlink_sys::{Socket, SocketAddr, protocols::NETLINK_NETFILTER};
use nix::sys::socket::{getsockopt, setsockopt, sockopt::SndBuf};
pub use query::Counter;
pub use set::{Datatype, Element, Expiry, Set};

use crate::{Error, Result, socket::verdict};

/// The send buffer that we ask for. The kernel grants `net.core.wmem_max` at most.
const SEND_BUFFER: usize = 4 << 20;
/// What the kernel keeps back of the send buffer, and the messages around a transaction.
const SEND_OVERHEAD: usize = 128;
/// An error, without the request that it answers.
const REPLY_BUFFER: usize = 4096;

/// A connection to nftables, which owns the tables that it makes.
///
/// Nobody else can change those, `nft flush ruleset` passes them over, and the kernel removes
/// them when the connection closes, however its process ends. Closing waits for an RCU grace
/// period, so keep one connection open.
#[derive(Debug)]
pub struct Nftables {
    socket: Socket,
    port: u32,
    /// The most bytes that one transaction can have.
    capacity: usize,
}

impl Nftables {
    /// Opens a connection in this thread's network namespace.
    pub fn open() -> Result<Self> {
        let mut socket = Socket::new(NETLINK_NETFILTER)?;
        let port = socket.bind_auto()?.port_number();
        socket.connect(&SocketAddr::new(0, 0))?;
        socket.set_ext_ack(true)?;
        socket.set_cap_ack(true)?;
        setsockopt(&socket, SndBuf, &SEND_BUFFER).map_err(std::io::Error::from)?;
        let granted = getsockopt(&socket, SndBuf).map_err(std::io::Error::from)?;
        Ok(Self {
            socket,
            port,
            capacity: granted.saturating_sub(SEND_OVERHEAD),
        })
    }

    /// A number that no other open connection in this namespace has.
    pub fn port(&self) -> u32 {
        self.port
    }

    /// Makes the changes. They take effect together or not at all, unless they outgrow the send
    /// buffer (some 400 KB by default): they are then several transactions, in order.
    pub fn commit(&mut self, batch: &Batch) -> Result<()> {
        for transaction in batch.transactions(self.capacity) {
            self.socket.send(&transaction, 0)?;
            self.read_errors()?;
        }
        Ok(())
    }

    /// Whether `batch` is small enough to be one transaction.
    pub fn is_atomic(&self, batch: &Batch) -> bool {
        batch.transactions(self.capacity).len() <= 1
    }

    /// The kernel has answered by the time that `send` returns, and says nothing of a success.
    fn read_errors(&mut self) -> Result<()> {
        let mut outcome = Ok(());
        let mut overflowed = Ok(());
        let mut buffer = Vec::with_capacity(REPLY_BUFFER);
        loop {
            buffer.clear();
            match self.socket.recv(&mut buffer, libc::MSG_DONTWAIT) {
                Ok(_) => outcome = outcome.and_then(|()| error_in(&buffer)),
                Err(error) if error.kind() == ErrorKind::WouldBlock => {
                    return outcome.and(overflowed);
                }
                // More errors than the socket holds. The first ones are still to be read.
                Err(error) if error.raw_os_error() == Some(libc::ENOBUFS) => {
                    overflowed = Err(error.into());
                }
                Err(error) => return Err(error.into()),
            }
        }
    }
}

fn error_in(reply: &[u8]) -> Result<()> {
    let reply = NetlinkBuffer::new_checked(reply).map_err(Error::malformed)?;
    match i32::from(reply.message_type()) {
        libc::NLMSG_ERROR => verdict(reply.payload(), reply.flags()),
        _ => Ok(()),
    }
}
