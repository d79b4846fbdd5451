//! The speed that an interface's driver reports, for `bandwidth = "link"`.

use std::{io, os::fd::AsRawFd};

use intserv::Rate;
use qos_netlink::Link;
use socket2::{Domain, Socket, Type};

use crate::wireless;

/// Drivers that report a made-up figure, or that of a USB port, and have no kind in netlink.
const MADE_UP: [&str; 14] = [
    "virtio_net",
    "vmxnet3",
    "hv_netvsc",
    "vif",
    "ena",
    "gve",
    "mana",
    "ibmveth",
    "netdevsim",
    "rndis_host",
    "qmi_wwan",
    "cdc_mbim",
    "huawei_cdc_ncm",
    "ipheth",
];
/// The one kind of interface that is a real port: that of a switch chip.
const SWITCH_PORT: &str = "dsa";

#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
enum Cause {
    #[error("is a {0} device, and the speed that it reports is not that of a wire of its own")]
    Virtual(String),
    #[error("is a radio, whose speed changes all the time")]
    Radio,
    #[error("reports no speed")]
    Unknown,
    #[error("is half duplex, so what it receives takes from what it can send")]
    HalfDuplex,
}

#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[error(
    "{name} {cause}, so `link` cannot be its bandwidth: give what it really carries, as in \
     --bandwidth 100mbit, or a range and an address to probe, as in --bandwidth 20mbit..100mbit \
     --probe ADDR"
)]
pub struct SpeedError {
    name: String,
    cause: Cause,
}

/// What the kernel says of an interface.
#[derive(Debug, Default)]
struct Facts {
    driver: Option<String>,
    is_wireless: bool,
    mbit: Option<u32>,
    is_half_duplex: bool,
}

/// `None` if the link is down, and so has no speed yet.
pub fn of(link: &Link) -> Result<Option<Rate>, SpeedError> {
    let mut facts = Facts {
        driver: ethtool::driver(&link.name).ok(),
        is_wireless: wireless::is_wireless(&link.name),
        ..Facts::default()
    };
    if let Ok(settings) = ethtool::settings(&link.name) {
        facts.mbit = settings.mbit();
        facts.is_half_duplex = settings.is_half_duplex();
    }
    judge(link, facts).map_err(|cause| SpeedError {
        name: link.name.clone(),
        cause,
    })
}

fn judge(link: &Link, facts: Facts) -> Result<Option<Rate>, Cause> {
    let kind = link.kind.clone().filter(|kind| kind != SWITCH_PORT);
    let driver = facts.driver.filter(|driver| MADE_UP.contains(&&**driver));
    let loopback = link.loopback.then(|| "loopback".into());
    if let Some(what) = kind.or(driver).or(loopback) {
        return Err(Cause::Virtual(what));
    }
    match facts.mbit {
        _ if facts.is_wireless => Err(Cause::Radio),
        _ if !link.up => Ok(None),
        None => Err(Cause::Unknown),
        Some(_) if facts.is_half_duplex => Err(Cause::HalfDuplex),
        Some(mbit) => Ok(Some(Rate::from_mbit(mbit.into()))),
    }
}

/// Two requests of `linux/ethtool.h`. Unlike `/sys`, they ask our own network namespace.
mod ethtool {
    use super::*;

    const GET_SETTINGS: u32 = 1;
    const GET_DRIVER: u32 = 3;
    /// The size of `struct ethtool_drvinfo`, the larger of the two answers.
    const SIZE: usize = 196;

    mod field {
        pub const DRIVER: std::ops::Range<usize> = 4..36;
        pub const SPEED_LOW: usize = 12;
        pub const DUPLEX: usize = 14;
        pub const SPEED_HIGH: usize = 28;
    }

    pub struct Settings([u8; SIZE]);

    impl Settings {
        pub fn mbit(&self) -> Option<u32> {
            let half = |at: usize| u32::from(u16::from_ne_bytes([self.0[at], self.0[at + 1]]));
            let speed = half(field::SPEED_HIGH) << 16 | half(field::SPEED_LOW);
            // Each of these stands for "unknown" in some driver.
            (![0, u16::MAX.into(), u32::MAX].contains(&speed)).then_some(speed)
        }

        pub fn is_half_duplex(&self) -> bool {
            self.0[field::DUPLEX] == 0
        }
    }

    pub fn settings(name: &str) -> io::Result<Settings> {
        ask(name, GET_SETTINGS).map(Settings)
    }

    pub fn driver(name: &str) -> io::Result<String> {
        let answer = ask(name, GET_DRIVER)?;
        let text = answer[field::DRIVER].split(|&byte| byte == 0).next();
        Ok(String::from_utf8_lossy(text.unwrap_or_default()).into())
    }

    fn ask(name: &str, command: u32) -> io::Result<[u8; SIZE]> {
        let socket = Socket::new(Domain::IPV4, Type::DGRAM, None)?;
        let mut data = [0; SIZE];
        data[..4].copy_from_slice(&command.to_ne_bytes());
        let mut request = libc::ifreq {
            ifr_name: [0; libc::IFNAMSIZ],
            ifr_ifru: libc::__c_anonymous_ifr_ifru {
                ifru_data: data.as_mut_ptr().cast(),
            },
        };
        let bytes = name.bytes().take(libc::IFNAMSIZ - 1);
        for (place, byte) in request.ifr_name.iter_mut().zip(bytes) {
            *place = byte as libc::c_char;
        }
        // SAFETY: the name ends with a zero, and `data` outlives the call and has room for the
        // answer to either command.
        let outcome =
            unsafe { libc::ioctl(socket.as_raw_fd(), libc::SIOCETHTOOL as _, &raw mut request) };
        nix::errno::Errno::result(outcome)?;
        Ok(data)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn speed(
        kind: Option<&str>,
        driver: &str,
        up: bool,
        mbit: Option<u32>,
    ) -> Result<Option<Rate>, Cause> {
        let link = Link {
            kind: kind.map(String::from),
            up,
            ..Link::default()
        };
        let facts = Facts {
            driver: Some(driver.into()),
            mbit,
            ..Facts::default()
        };
        judge(&link, facts)
    }

    #[test]
    fn only_a_real_port_is_believed() {
        let gigabit = Ok(Some(Rate::from_mbit(1000)));
        assert_eq!(speed(None, "igb", true, Some(1000)), gigabit);
        assert_eq!(speed(Some("dsa"), "mt7530", true, Some(1000)), gigabit);
        assert_eq!(speed(None, "igb", false, None), Ok(None));
        assert_eq!(speed(None, "igb", true, None), Err(Cause::Unknown));
        for up in [true, false] {
            let refused = |what: &str| Err(Cause::Virtual(what.into()));
            assert_eq!(
                speed(None, "virtio_net", up, Some(1000)),
                refused("virtio_net")
            );
            assert_eq!(
                speed(Some("bond"), "bonding", up, Some(2000)),
                refused("bond")
            );
        }
    }
}
