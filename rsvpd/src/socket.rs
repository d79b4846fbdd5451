//! The sockets that RSVP messages come and go by.

mod header;

use std::{
    io::{self, IoSlice, IoSliceMut},
    net::{IpAddr, Ipv4Addr, SocketAddr, SocketAddrV6},
    os::fd::AsRawFd,
    sync::Arc,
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

const RSVP: i32 = 46;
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
}

pub struct Port {
    pub role: Role,
    socket: AsyncFd<Socket>,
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
    let v6 = matches!(role, Role::V6 | Role::AlertV6);
    let (kind, protocol) = match role {
        Role::V4 | Role::V6 => (Type::RAW, RSVP),
        Role::AlertV4 | Role::AlertV6 => (Type::RAW, libc::IPPROTO_RAW),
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
        Role::V4 => set(&socket, ip, libc::IP_ROUTER_ALERT, 1)?,
        Role::AlertV6 => {
            // Without this, the socket would get the packets of every network namespace.
            set(&socket, ip6, IPV6_ROUTER_ALERT_ISOLATE, 1)?;
            set(
                &socket,
                ip6,
                libc::IPV6_ROUTER_ALERT,
                header::ALERT_RSVP.into(),
            )?;
        }
        Role::Udp => {
            socket.bind(&SocketAddr::from((Ipv4Addr::UNSPECIFIED, UDP_PORTS[0])).into())?
        }
        Role::V6 | Role::AlertV4 => {}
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
        }))
    }

    /// Waits for a datagram, and hands it and a few more that are waiting to `each`.
    pub async fn receive(
        &self,
        buffer: &mut [u8],
        mut each: impl FnMut(Arrival, &[u8]),
    ) -> io::Result<()> {
        let mut ready = self.socket.readable().await?;
        for _ in 0..64 {
            match self.read(buffer) {
                Ok(Some((arrival, payload))) => each(arrival, payload),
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

    fn read<'a>(&self, buffer: &'a mut [u8]) -> nix::Result<Option<(Arrival, &'a [u8])>> {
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
        Ok(match self.role {
            Role::V4 | Role::AlertV6 => header::strip(&buffer[..len])
                .map(|(ttl, payload)| (Arrival { ttl, ..arrival }, payload)),
            Role::V6 | Role::Udp => Some((arrival, &buffer[..len])),
            Role::AlertV4 => None,
        })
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
        let alert = matches!(self.role, Role::AlertV4 | Role::AlertV6);
        let header = if alert {
            header::with_alert(datagram)
        } else {
            Vec::new()
        };
        // With a header of ours, the kernel takes this address as the next hop.
        let to = datagram
            .alert_via
            .filter(|_| alert)
            .unwrap_or(datagram.destination);
        let parts = [IoSlice::new(&header), IoSlice::new(&datagram.payload)];
        let send = |controls: &[ControlMessage], to: SocketAddr| {
            sendmsg(
                self.socket.as_raw_fd(),
                &parts,
                controls,
                MsgFlags::empty(),
                Some(&SockaddrStorage::from(to)),
            )
        };
        // A neighbour beyond a router without RSVP may be routed by another interface.
        let on_link = alert
            || to.is_multicast()
            || matches!(to, IpAddr::V6(to) if to.is_unicast_link_local());
        let (index, ttl) = (
            if on_link { datagram.interface } else { 0 },
            i32::from(datagram.ttl),
        );
        match (datagram.source, to) {
            (IpAddr::V4(source), IpAddr::V4(_)) => {
                let source = libc::in_addr {
                    s_addr: if alert { 0 } else { source.to_bits().to_be() },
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
                send(
                    &[
                        ControlMessage::Ipv4PacketInfo(&info),
                        ControlMessage::Ipv4Ttl(&ttl),
                    ],
                    (to, port).into(),
                )
            }
            (IpAddr::V6(source), IpAddr::V6(to)) => {
                let source = libc::in6_addr {
                    s6_addr: if alert { [0; 16] } else { source.octets() },
                };
                let info = libc::in6_pktinfo {
                    ipi6_addr: source,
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
