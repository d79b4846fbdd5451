//! The TAPs that packets come in by.

use std::{
    fs::File,
    io::Read,
    mem::zeroed,
    os::{fd::AsRawFd, unix::fs::OpenOptionsExt},
};

use anyhow::{Context, Result};
use nix::errno::Errno;
use qos_netlink::{Link, Netlink, packet::link::LinkAttribute};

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
        netlink.forbid_own_address(index);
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
