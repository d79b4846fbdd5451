//! The sockets that RSVP messages come and go by.

mod header;

use std::{
    io::{self, IoSlice, IoSliceMut},
    net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, SocketAddrV6},
    os::fd::AsRawFd,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
};

use anyhow::{Context, Result};
use nix::{
    errno::Errno,
    sys::socket::{
        ControlMessage, ControlMessageOwned, MsgFlags, SockaddrStorage, recvmsg, sendmsg,
        setsockopt, sockopt,
    },
};
use qos_daemon::CONTROL_PRIORITY;
use rsvp_engine::{Arrival, Datagram};
use socket2::{Domain, Protocol, Socket, Type};
use tokio::io::unix::AsyncFd;

pub const RSVP: i32 = 46;
/// Pu and Pu' of RFC 2205, appendix C.
const UDP_PORTS: [u16; 2] = [1698, 1699];
/// Class selector 6, for network control.
const TOS: u8 = 0xc0;
const BUFFER: usize = 8 << 20;
const IPV6_ROUTER_ALERT_ISOLATE: i32 = 30;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Role {
    /// Takes what is for this host and what has Router Alert, and sends to neighbours.
    V4,
    /// Takes what is for this host, and sends to neighbours.
    V6,
    /// Sends with Router Alert, and with the sender's address as the source.
    AlertV4,
    /// The same, and takes what has Router Alert.
    AlertV6,
    Udp,
    /// Sends on what Router Alert has taken, and is another node's.
    ForwardV4,
    ForwardV6,
}

/// A datagram that has come.
pub struct Received<'a> {
    pub arrival: Arrival,
    /// With its IP header, if it may be in transit.
    pub packet: &'a [u8],
    /// The RSVP message.
    pub payload: &'a [u8],
}

pub struct Port {
    pub role: Role,
    socket: AsyncFd<Socket>,
    is_intercepting: AtomicBool,
}

fn set(socket: &Socket, level: i32, name: i32, value: i32) -> io::Result<()> {
    // SAFETY: the pointer and the length are those of `value`.
    let result = unsafe {
        libc::setsockopt(
            socket.as_raw_fd(),
            level,
            name,
            (&raw const value).cast(),
            4,
        )
    };
    Ok(Errno::result(result).map(drop)?)
}

fn open(role: Role) -> io::Result<Socket> {
    let v6 = matches!(role, Role::V6 | Role::AlertV6 | Role::ForwardV6);
    let (kind, protocol) = match role {
        Role::V4 | Role::V6 => (Type::RAW, RSVP),
        Role::AlertV4 | Role::AlertV6 | Role::ForwardV4 | Role::ForwardV6 => {
            (Type::RAW, libc::IPPROTO_RAW)
        }
        Role::Udp => (Type::DGRAM, libc::IPPROTO_UDP),
    };
    let socket = Socket::new(
        if v6 { Domain::IPV6 } else { Domain::IPV4 },
        kind.nonblocking(),
        Some(Protocol::from(protocol)),
    )?;
    let (ip, ip6) = (libc::IPPROTO_IP, libc::IPPROTO_IPV6);
    let common: &[_] = if v6 {
        &[
            (ip6, libc::IPV6_RECVPKTINFO, 1),
            (ip6, libc::IPV6_RECVHOPLIMIT, 1),
            (ip6, libc::IPV6_MULTICAST_LOOP, 0),
            (ip6, libc::IPV6_TCLASS, TOS.into()),
        ]
    } else {
        &[
            (ip, libc::IP_PKTINFO, 1),
            (ip, libc::IP_MULTICAST_LOOP, 0),
            (ip, libc::IP_TOS, TOS.into()),
        ]
    };
    common
        .iter()
        .try_for_each(|&(level, name, value)| set(&socket, level, name, value))?;
    match role {
        // Without this, Router Alert would bring the packets of every network namespace.
        Role::AlertV6 => set(&socket, ip6, IPV6_ROUTER_ALERT_ISOLATE, 1)?,
        Role::Udp => {
            socket.bind(&SocketAddr::from((Ipv4Addr::UNSPECIFIED, UDP_PORTS[0])).into())?
        }
        // What they send is not ours, and gets no tag.
        Role::ForwardV4 | Role::ForwardV6 => return Ok(socket),
        Role::V4 | Role::V6 | Role::AlertV4 => {}
    }
    // By the tag the engines tell our messages from a flood of protocol 46, and know those in UDP.
    // It comes after IP_TOS, which sets the priority too.
    if socket.set_priority(CONTROL_PRIORITY).is_err() {
        tracing::warn!("a flood can crowd out RSVP: this kernel wants CAP_NET_ADMIN to protect it");
    }
    setsockopt(&socket, sockopt::RcvBufForce, &BUFFER)
        .or_else(|_| setsockopt(&socket, sockopt::RcvBuf, &BUFFER))?;
    setsockopt(&socket, sockopt::SndBufForce, &BUFFER)
        .or_else(|_| setsockopt(&socket, sockopt::SndBuf, &BUFFER))?;
    Ok(socket)
}

impl Port {
    pub fn open(role: Role) -> Result<Arc<Self>> {
        let socket =
            open(role).with_context(|| format!("cannot open the {role:?} socket for RSVP"))?;
        Ok(Arc::new(Self {
            role,
            socket: qos_daemon::readable(socket)?,
            is_intercepting: AtomicBool::new(false),
        }))
    }

    /// Has it take only what comes in by one interface.
    pub fn bind_to(&self, index: u32) -> io::Result<()> {
        let socket = self.socket.get_ref();
        set(
            socket,
            libc::SOL_SOCKET,
            libc::SO_BINDTOIFINDEX,
            index as i32,
        )
    }

    /// Has a [`Role::V4`] or a [`Role::AlertV6`] take what would be forwarded, if that has Router
    /// Alert; or leave it to the kernel again.
    pub fn set_intercepting(&self, is_on: bool) -> io::Result<()> {
        if self.is_intercepting.load(Relaxed) == is_on {
            return Ok(());
        }
        let socket = self.socket.get_ref();
        if self.role == Role::V4 {
            set(
                socket,
                libc::IPPROTO_IP,
                libc::IP_ROUTER_ALERT,
                is_on.into(),
            )?;
        } else {
            let value = if is_on { header::ALERT_RSVP.into() } else { -1 };
            set(socket, libc::IPPROTO_IPV6, libc::IPV6_ROUTER_ALERT, value)?;
        }
        self.is_intercepting.store(is_on, Relaxed);
        Ok(())
    }

    /// Waits for a datagram, and hands it and a few more that are waiting to `each`.
    pub async fn receive(
        &self,
        buffer: &mut [u8],
        mut each: impl FnMut(Received),
    ) -> io::Result<()> {
        let mut ready = self.socket.readable().await?;
        for _ in 0..64 {
            match self.read(buffer) {
                Ok(Some(received)) => each(received),
                Err(Errno::EAGAIN) => {
                    ready.clear_ready();
                    break;
                }
                // An ICMP error about something that we sent, or a packet that is not RSVP.
                Ok(None) | Err(_) => {}
            }
        }
        Ok(())
    }

    fn read<'a>(&self, buffer: &'a mut [u8]) -> nix::Result<Option<Received<'a>>> {
        let mut control = nix::cmsg_space!(libc::in6_pktinfo, libc::c_int);
        let mut parts = [IoSliceMut::new(buffer)];
        let message = recvmsg::<SockaddrStorage>(
            self.socket.as_raw_fd(),
            &mut parts,
            Some(&mut control),
            MsgFlags::empty(),
        )?;
        let v4 = message
            .address
            .and_then(|a| Some(IpAddr::from(a.as_sockaddr_in()?.ip())));
        let Some(source) = v4.or_else(|| Some(message.address?.as_sockaddr_in6()?.ip().into()))
        else {
            return Ok(None);
        };
        let mut arrival = Arrival {
            interface: 0,
            source,
            destination: source,
            ttl: 0,
            udp: self.role == Role::Udp,
        };
        for control in message.cmsgs()? {
            match control {
                ControlMessageOwned::Ipv4PacketInfo(info) => {
                    arrival.interface = info.ipi_ifindex as u32;
                    arrival.destination = info.ipi_addr.s_addr.to_ne_bytes().into();
                }
                ControlMessageOwned::Ipv6PacketInfo(info) => {
                    (arrival.interface, arrival.destination) =
                        (info.ipi6_ifindex, info.ipi6_addr.s6_addr.into());
                }
                ControlMessageOwned::Ipv6HopLimit(limit) => arrival.ttl = limit as u8,
                _ => {}
            }
        }
        let len = message.bytes;
        let packet = &buffer[..len];
        let payload = match self.role {
            Role::V4 | Role::AlertV6 => header::strip(packet).map(|(ttl, payload)| {
                arrival.ttl = ttl;
                payload
            }),
            Role::V6 | Role::Udp => Some(packet),
            Role::AlertV4 | Role::ForwardV4 | Role::ForwardV6 => None,
        };
        Ok(payload.map(|payload| Received {
            arrival,
            packet,
            payload,
        }))
    }

    /// The port that `datagram` leaves by.
    pub fn role_for(datagram: &Datagram) -> Role {
        match (
            datagram.udp,
            datagram.alert_via.is_some(),
            datagram.destination.is_ipv4(),
        ) {
            (true, ..) => Role::Udp,
            (_, true, true) => Role::AlertV4,
            (_, true, false) => Role::AlertV6,
            (_, false, true) => Role::V4,
            (_, false, false) => Role::V6,
        }
    }

    pub fn send(&self, datagram: &Datagram) -> nix::Result<usize> {
        if let Some(via) = datagram.alert_via.filter(|_| self.role != Role::Udp) {
            let header = header::with_alert(datagram);
            return self.send_packet(&[&header, &datagram.payload], datagram.interface, via);
        }
        // A neighbour beyond a router without RSVP may be routed by another interface.
        let to = datagram.destination;
        let on_link =
            to.is_multicast() || matches!(to, IpAddr::V6(to) if to.is_unicast_link_local());
        let index = if on_link { datagram.interface } else { 0 };
        self.send_to(
            &[&datagram.payload],
            datagram.source,
            to,
            index,
            datagram.ttl,
        )
    }

    /// Sends another host's packet on to `via`, with one less to live and no other change.
    pub fn forward(&self, packet: &[u8], index: u32, via: IpAddr) -> nix::Result<usize> {
        let packet = header::aged(packet).ok_or(Errno::EINVAL)?;
        self.send_packet(&[&packet], index, via)
    }

    /// With a header of ours, the kernel takes the address as the next hop, and ignores the TTL.
    fn send_packet(&self, parts: &[&[u8]], index: u32, via: IpAddr) -> nix::Result<usize> {
        let any = match via {
            IpAddr::V4(_) => Ipv4Addr::UNSPECIFIED.into(),
            IpAddr::V6(_) => Ipv6Addr::UNSPECIFIED.into(),
        };
        self.send_to(parts, any, via, index, 1)
    }

    fn send_to(
        &self,
        parts: &[&[u8]],
        source: IpAddr,
        to: IpAddr,
        index: u32,
        ttl: u8,
    ) -> nix::Result<usize> {
        let parts: Vec<_> = parts.iter().map(|part| IoSlice::new(part)).collect();
        let send = |controls: &[ControlMessage], to: SocketAddr| {
            sendmsg(
                self.socket.as_raw_fd(),
                &parts,
                controls,
                MsgFlags::empty(),
                Some(&SockaddrStorage::from(to)),
            )
        };
        let ttl = i32::from(ttl);
        match (source, to) {
            (IpAddr::V4(source), IpAddr::V4(_)) => {
                let source = libc::in_addr {
                    s_addr: source.to_bits().to_be(),
                };
                let info = libc::in_pktinfo {
                    ipi_ifindex: index as i32,
                    ipi_spec_dst: source,
                    ipi_addr: source,
                };
                let port = if self.role == Role::Udp {
                    UDP_PORTS[1]
                } else {
                    0
                };
                let controls = [
                    ControlMessage::Ipv4PacketInfo(&info),
                    ControlMessage::Ipv4Ttl(&ttl),
                ];
                send(&controls, (to, port).into())
            }
            (IpAddr::V6(source), IpAddr::V6(to)) => {
                let info = libc::in6_pktinfo {
                    ipi6_addr: libc::in6_addr {
                        s6_addr: source.octets(),
                    },
                    ipi6_ifindex: index,
                };
                let controls = [
                    ControlMessage::Ipv6PacketInfo(&info),
                    ControlMessage::Ipv6HopLimit(&ttl),
                ];
                send(&controls, SocketAddrV6::new(to, 0, 0, index).into())
            }
            _ => Err(Errno::EAFNOSUPPORT),
        }
    }
}
