//! The socket that packets leave by.

use std::{
    mem::{MaybeUninit, zeroed},
    os::fd::{AsRawFd, OwnedFd},
};

use anyhow::{Context, Result};
use nix::{
    errno::Errno,
    sys::socket::{AddressFamily, SockFlag, SockType, setsockopt, socket, sockopt},
};
use qos_netlink::Link;
use qos_sched::{Packet, Scheduler};

use super::{
    frame::{self, VIRTIO},
    intake::OWN,
};

const PACKET_VNET_HDR: i32 = 15;

/// Sends on the engine's interface. Its tag takes its packets past the intake.
pub struct Output {
    socket: OwnedFd,
    index: i32,
    carries_ethernet: bool,
    /// The interface is an IFB, and takes Ethernet frames, but the packets are bare IP.
    needs_header: bool,
}

/// What one message points to, besides its packet.
struct Parts {
    address: libc::sockaddr_ll,
    headers: frame::Headers,
    slices: [libc::iovec; 2],
}

fn slice(bytes: &[u8]) -> libc::iovec {
    libc::iovec {
        iov_base: bytes.as_ptr().cast_mut().cast(),
        iov_len: bytes.len(),
    }
}

impl Output {
    pub fn open(link: &Link, carries_ethernet: bool) -> Result<Self> {
        let flags = SockFlag::SOCK_CLOEXEC | SockFlag::SOCK_NONBLOCK;
        let socket = socket(AddressFamily::Packet, SockType::Raw, flags, None)
            .context("CAP_NET_RAW is needed to send packets")?;
        setsockopt(&socket, sockopt::Priority, &OWN.tag().cast_signed())?;
        let _ = setsockopt(&socket, sockopt::SndBufForce, &(32 << 20));
        // SAFETY: the pointer and the length are those of one number.
        Errno::result(unsafe {
            libc::setsockopt(
                socket.as_raw_fd(),
                libc::SOL_PACKET,
                PACKET_VNET_HDR,
                std::ptr::from_ref(&1i32).cast(),
                4,
            )
        })?;
        Ok(Self {
            socket,
            index: link.index.cast_signed(),
            carries_ethernet,
            needs_header: link.ethernet && !carries_ethernet,
        })
    }

    /// The message for `bytes`. It points to them and into `place`.
    fn message(&self, bytes: &[u8], place: &mut MaybeUninit<Parts>) -> libc::mmsghdr {
        // The kernel reads the protocol from an Ethernet header.
        let protocol = match bytes.get(VIRTIO).map(|first| first >> 4) {
            _ if self.carries_ethernet => 0,
            Some(6) => libc::ETH_P_IPV6 as u16,
            _ => libc::ETH_P_IP as u16,
        };
        // SAFETY: it is plain data.
        let parts = place.write(unsafe { zeroed() });
        parts.address.sll_family = libc::AF_PACKET as u16;
        parts.address.sll_ifindex = self.index;
        parts.address.sll_protocol = protocol.to_be();
        parts.slices = match bytes.split_first_chunk().filter(|_| self.needs_header) {
            Some((virtio, datagram)) => {
                parts.headers = frame::with_ethernet(virtio, protocol);
                [slice(&parts.headers), slice(datagram)]
            }
            None => [slice(bytes), slice(&[])],
        };
        // SAFETY: it is plain data.
        let mut message = unsafe { zeroed::<libc::mmsghdr>() };
        message.msg_hdr.msg_name = std::ptr::from_mut(&mut parts.address).cast();
        message.msg_hdr.msg_namelen = size_of::<libc::sockaddr_ll>() as u32;
        message.msg_hdr.msg_iov = parts.slices.as_mut_ptr();
        message.msg_hdr.msg_iovlen = if self.needs_header { 2 } else { 1 };
        message
    }

    /// Sends up to a batch of packets, and returns how many the kernel refused.
    pub fn send<'a>(&self, packets: impl IntoIterator<Item = &'a Packet>) -> u64 {
        let mut parts = [const { MaybeUninit::uninit() }; Scheduler::BATCH];
        // SAFETY: it is plain data.
        let mut messages = [unsafe { zeroed::<libc::mmsghdr>() }; Scheduler::BATCH];
        let mut count = 0;
        for (packet, place) in packets.into_iter().zip(&mut parts) {
            messages[count] = self.message(packet.bytes(), place);
            count += 1;
        }
        let mut done = 0;
        let mut refused = 0;
        while done < count {
            let rest = &mut messages[done..count];
            let socket = self.socket.as_raw_fd();
            // SAFETY: each message points into `parts` and to a packet, which outlive the call.
            let sent = unsafe { libc::sendmmsg(socket, rest.as_mut_ptr(), rest.len() as u32, 0) };
            refused += u64::from(sent <= 0);
            done += sent.max(1) as usize;
        }
        refused
    }
}
