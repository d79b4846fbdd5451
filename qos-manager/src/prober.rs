//! The socket that sends probes to one address and reads its replies.

use std::{
    hash::{BuildHasher, RandomState},
    io::{self, IoSliceMut},
    net::{IpAddr, SocketAddr},
    os::fd::AsRawFd,
    time::{Duration, SystemTime},
};

use intserv::Time;
use nix::sys::{
    socket::{ControlMessageOwned, MsgFlags, recvmsg, setsockopt, sockopt},
    time::TimeSpec,
};
use qos_autorate::{Probe, Reply, icmp};
use qos_shape::sys::now;
use socket2::{Domain, Protocol, Socket, Type};

/// The longest IPv4 header, a reply, and a byte that shows a longer message for what it is.
const BUFFER: usize = 60 + icmp::SIZE + 1;
/// What is read in one tick, so that a flood from the address cannot hold the driver up.
const MAX_READS: usize = 256;

/// How probes get onto the managed link.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Exit {
    /// The interface that they are routed by: the managed one, or one that is built on it.
    pub device: String,
    /// See [`crate::engine::Engine::probe_tag`].
    pub tag: u32,
    /// Whether the tag reaches the qdisc only as a mark.
    pub needs_mark: bool,
}

pub struct Prober {
    socket: Socket,
    address: IpAddr,
    identifier: u16,
}

/// Fails if this process may not probe.
pub fn check_rights() -> anyhow::Result<()> {
    let purpose = "for the probes that find a bandwidth that moves";
    qos_daemon::require_capability(caps::Capability::CAP_NET_RAW, purpose)
}

/// A number that tells our replies from those to other programs.
pub fn new_identifier() -> u16 {
    RandomState::new().hash_one(()) as u16
}

impl Prober {
    pub fn open(address: IpAddr, identifier: u16, exit: &Exit) -> io::Result<Self> {
        let socket = match address {
            IpAddr::V4(_) => Socket::new(Domain::IPV4, Type::RAW, Some(Protocol::ICMPV4))?,
            IpAddr::V6(_) => Socket::new(Domain::IPV6, Type::RAW, Some(Protocol::ICMPV6))?,
        };
        socket.set_nonblocking(true)?;
        socket.bind_device(Some(exit.device.as_bytes()))?;
        socket.set_priority(exit.tag)?;
        if exit.needs_mark {
            socket.set_mark(exit.tag)?;
        }
        setsockopt(&socket, sockopt::ReceiveTimestampns, &true)?;
        // From here on, the kernel gives it only what comes from this address.
        socket.connect(&SocketAddr::new(address, 0).into())?;
        let prober = Self {
            socket,
            address,
            identifier,
        };
        // Until then it took anybody's.
        prober.read_replies(&mut Vec::new());
        Ok(prober)
    }

    pub fn send(&self, probe: &Probe) -> io::Result<()> {
        let message = icmp::request(probe, self.identifier);
        self.socket.send(&message).map(drop)
    }

    /// Adds the replies that have come, each with the time at which the kernel got it.
    pub fn read_replies(&self, replies: &mut Vec<Reply>) {
        let mut buffer = [0; BUFFER];
        for _ in 0..MAX_READS {
            let (len, received) = match self.receive(&mut buffer) {
                Ok(arrival) => arrival,
                Err(nix::Error::EAGAIN) => return,
                // An ICMP error for an earlier probe, which counts as lost.
                Err(_) => continue,
            };
            let answer = icmp::parse(self.address, &buffer[..len], self.identifier);
            replies.extend(answer.map(|answer| Reply {
                address: self.address,
                sequence: answer.sequence,
                received,
                stamp: answer.stamp,
            }));
        }
    }

    fn receive(&self, buffer: &mut [u8]) -> nix::Result<(usize, Time)> {
        let mut control = nix::cmsg_space!(TimeSpec);
        let mut parts = [IoSliceMut::new(buffer)];
        let fd = self.socket.as_raw_fd();
        let message = recvmsg::<()>(fd, &mut parts, Some(&mut control), MsgFlags::empty())?;
        let stamp = message.cmsgs()?.find_map(|control| match control {
            ControlMessageOwned::ScmTimestampns(time) => Some(Duration::from(time)),
            _ => None,
        });
        // The stamp is on the wall clock, which can be set. Only its age is used. If we lose the
        // processor between these two lines, the delay comes out long, which does less harm.
        let wall = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default();
        let time = now();
        let age = stamp.map_or(Duration::ZERO, |stamp| wall.saturating_sub(stamp));
        Ok((message.bytes, time - age))
    }
}
