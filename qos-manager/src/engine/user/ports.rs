//! The TAPs that packets come in by, and the socket that they leave by.

use std::{
    fs::File,
    io::Read,
    mem::zeroed,
    os::{
        fd::{AsRawFd, OwnedFd},
        unix::fs::OpenOptionsExt,
    },
};

use anyhow::{Context, Result};
use nix::{
    errno::Errno,
    sys::socket::{AddressFamily, SockFlag, SockType, setsockopt, socket, sockopt},
};
use qos_netlink::{
    Link, Netlink,
    packet::link::{AfSpecInet6, AfSpecUnspec, In6AddrGenMode, LinkAttribute},
};
use qos_sched::{Packet, Scheduler};

use super::{frame::VIRTIO, intake::OWN};

const PACKET_VNET_HDR: i32 = 15;

/// A TAP, or for a link without Ethernet a TUN. It goes when its descriptor does.
pub struct Tap {
    pub file: File,
    pub index: u32,
    pub name: String,
}

impl Tap {
    /// Its ring holds `packets`. Without `gso_packets`, the kernel splits them for us.
    pub fn open(link: &Link, role: &str, packets: u32, gso_packets: bool) -> Result<Self> {
        let mut options = File::options();
        let file = options
            .read(true)
            .write(true)
            .custom_flags(libc::O_NONBLOCK)
            .open("/dev/net/tun");
        let file =
            file.context("cannot open /dev/net/tun: load the tun module and give that file its usual mode, 666, or use the kernel engine")?;
        let name = format!("qos{}{role}", link.index);
        let kind = if link.ethernet {
            libc::IFF_TAP
        } else {
            libc::IFF_TUN
        };

        // SAFETY: an `ifreq` is plain data, and the name leaves room for its zero byte.
        unsafe {
            let mut request = zeroed::<libc::ifreq>();
            request
                .ifr_name
                .iter_mut()
                .zip(name.bytes())
                .for_each(|(to, from)| *to = from as _);
            request.ifr_ifru.ifru_flags =
                (kind | libc::IFF_NO_PI | libc::IFF_VNET_HDR | libc::IFF_TUN_EXCL) as _;
            Errno::result(libc::ioctl(file.as_raw_fd(), libc::TUNSETIFF, &request))
                .with_context(|| format!("cannot make {name}"))?;
        }
        let mut netlink = Netlink::open()?;
        let index = netlink.link(&name)?.context("the TAP has gone")?.index;
        // It fails without IPv6, and then the TAP gets no address anyway.
        let no_address = AfSpecUnspec::Inet6(vec![AfSpecInet6::AddrGenMode(In6AddrGenMode::None)]);
        let _ = netlink.set_link(index, LinkAttribute::AfSpecUnspec(vec![no_address]));
        netlink.set_link(index, LinkAttribute::TxQueueLen(packets))?;
        netlink.set_up(index, true)?;
        let tap = Self { file, index, name };
        tap.allow_gso_packets(gso_packets).map(|()| tap)
    }

    pub fn allow_gso_packets(&self, allowed: bool) -> Result<()> {
        let offloads = libc::TUN_F_CSUM
            | if allowed {
                libc::TUN_F_TSO4 | libc::TUN_F_TSO6 | libc::TUN_F_TSO_ECN
            } else {
                0
            };
        // SAFETY: it takes a number, and no pointer.
        Errno::result(unsafe {
            libc::ioctl(
                self.file.as_raw_fd(),
                libc::TUNSETOFFLOAD,
                libc::c_ulong::from(offloads),
            )
        })?;
        Ok(())
    }

    /// The size of the next packet, or `None` if there is none.
    pub fn read(&self, buffer: &mut [u8]) -> Option<usize> {
        (&self.file).read(buffer).ok()
    }
}

/// Sends on the real interface. Its tag takes its packets past the intake.
pub struct Output {
    socket: OwnedFd,
    link: Link,
}

impl Output {
    pub fn open(link: &Link) -> Result<Self> {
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
            link: link.clone(),
        })
    }

    /// Sends up to a batch of packets, and returns how many the kernel refused.
    pub fn send<'a>(&self, packets: impl IntoIterator<Item = &'a Packet>) -> u64 {
        // SAFETY: all three are plain data. Each message points into the two other arrays and to
        // a packet, which outlive the call.
        unsafe {
            let mut addresses = [zeroed::<libc::sockaddr_ll>(); Scheduler::BATCH];
            let mut parts = [zeroed::<libc::iovec>(); Scheduler::BATCH];
            let mut messages = [zeroed::<libc::mmsghdr>(); Scheduler::BATCH];
            let mut count = 0;
            for (((packet, address), part), message) in packets
                .into_iter()
                .zip(&mut addresses)
                .zip(&mut parts)
                .zip(&mut messages)
            {
                let bytes = packet.bytes();
                // The kernel reads the protocol from an Ethernet header.
                let protocol = match bytes.get(VIRTIO).map(|first| first >> 4) {
                    _ if self.link.ethernet => 0,
                    Some(6) => libc::ETH_P_IPV6,
                    _ => libc::ETH_P_IP,
                };
                (address.sll_family, address.sll_ifindex) =
                    (libc::AF_PACKET as u16, self.link.index.cast_signed());
                address.sll_protocol = (protocol as u16).to_be();
                *part = libc::iovec {
                    iov_base: bytes.as_ptr().cast_mut().cast(),
                    iov_len: bytes.len(),
                };
                let header = &mut message.msg_hdr;
                (header.msg_name, header.msg_namelen) = (
                    std::ptr::from_mut(address).cast(),
                    size_of::<libc::sockaddr_ll>() as u32,
                );
                (header.msg_iov, header.msg_iovlen) = (part, 1);
                count += 1;
            }
            let (mut done, mut refused) = (0, 0);
            while done < count {
                let sent = libc::sendmmsg(
                    self.socket.as_raw_fd(),
                    messages[done..].as_mut_ptr(),
                    (count - done) as u32,
                    0,
                );
                refused += u64::from(sent <= 0);
                done += sent.max(1) as usize;
            }
            refused
        }
    }
}
