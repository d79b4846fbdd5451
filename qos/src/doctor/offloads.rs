//! An interface's offloads, as ethtool has them.

use std::{fs, os::fd::AsRawFd, os::unix::net::UnixDatagram};

use intserv::Rate;

const GET_GSO: u32 = 0x23;
const GET_FLAGS: u32 = 0x25;
const LRO: u32 = 1 << 15;

fn get(name: &str, command: u32) -> Option<u32> {
    let (socket, mut value) = (UnixDatagram::unbound().ok()?, [command, 0]);
    // SAFETY: an `ifreq` is plain data, the name leaves room for its zero byte, and the kernel
    // writes one `ethtool_value`, which is two words.
    unsafe {
        let mut request = std::mem::zeroed::<libc::ifreq>();
        request
            .ifr_name
            .iter_mut()
            .zip(name.bytes().take(libc::IFNAMSIZ - 1))
            .for_each(|(to, from)| *to = from as _);
        request.ifr_ifru.ifru_data = value.as_mut_ptr().cast();
        (libc::ioctl(socket.as_raw_fd(), libc::SIOCETHTOOL as _, &mut request) == 0)
            .then_some(value[1])
    }
}

pub fn check(name: &str, bandwidth: Rate) -> Result<String, String> {
    let forwards =
        fs::read_to_string("/proc/sys/net/ipv4/ip_forward").is_ok_and(|text| text.trim() == "1");
    let fast = bandwidth >= Rate::from_mbit(1000);
    match (get(name, GET_FLAGS), get(name, GET_GSO)) {
        (Some(flags), _) if flags & LRO != 0 && forwards => Err(format!(
            "LRO merges packets that cannot be forwarded: ethtool -K {name} lro off"
        )),
        (_, Some(0)) if fast => Err(format!(
            "segmentation offload is off, which costs CPU at this rate: ethtool -K {name} gso on"
        )),
        _ if fast => Ok("GSO packets stay whole, except in slow sessions".into()),
        _ => Ok("GSO packets are split, so they cannot delay a reserved packet".into()),
    }
}
