//! A paced UDP stream whose packets carry a number and their sending time.

use std::{
    io::{self, IoSliceMut},
    net::{SocketAddr, UdpSocket},
    os::fd::{AsFd, AsRawFd},
    sync::{Arc, OnceLock},
    thread::{self, JoinHandle},
    time::{Duration, Instant, SystemTime},
};

use anyhow::{Context, Result, anyhow};
use intserv::{Bytes, Rate, Time};
use nix::sys::{
    socket::{ControlMessageOwned, MsgFlags, recvmsg, setsockopt, sockopt},
    time::TimeSpec,
};

use crate::{Arrival, Host, Trace};

/// A sequence number and a time.
const STAMP: usize = 16;
/// A sink takes this much silence, once the sender is done, to mean that the rest is lost.
const QUIET: Duration = Duration::from_millis(500);

/// The bytes in front of a UDP payload in a datagram to `address`.
pub fn ip_udp_headers(address: SocketAddr) -> usize {
    if address.is_ipv4() { 28 } else { 48 }
}

/// The clock that the kernel stamps arrivals with.
pub fn wall_clock() -> Time {
    Time::ZERO + SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default()
}

/// Receives a datagram, and returns its length and when the kernel got it. The socket needs
/// `SO_TIMESTAMPNS`; without that the time is now.
pub fn receive_stamped(socket: impl AsFd, buffer: &mut [u8]) -> io::Result<(usize, Time)> {
    let mut control = nix::cmsg_space!(TimeSpec);
    let mut parts = [IoSliceMut::new(buffer)];
    let fd = socket.as_fd().as_raw_fd();
    let message = recvmsg::<()>(fd, &mut parts, Some(&mut control), MsgFlags::empty())?;
    let stamp = message.cmsgs()?.find_map(|control| match control {
        ControlMessageOwned::ScmTimestampns(time) => Some(Time::ZERO + Duration::from(time)),
        _ => None,
    });
    Ok((message.bytes, stamp.unwrap_or_else(wall_clock)))
}

/// An unbound port of the family of `peer`.
pub(crate) fn socket_toward(host: &Host, peer: SocketAddr) -> io::Result<UdpSocket> {
    host.run(|| {
        UdpSocket::bind(if peer.is_ipv4() {
            "0.0.0.0:0"
        } else {
            "[::]:0"
        })
    })
}

/// What to send. It uses a plain socket, as a program that knows nothing of reservations would.
#[derive(Debug, Clone, Copy)]
pub struct Stream {
    /// The rate, counting IP datagrams.
    pub rate: Rate,
    /// The size of each IP datagram.
    pub size: usize,
    /// How long to send for.
    pub duration: Duration,
}

impl Stream {
    /// Datagrams of 1000 bytes at `rate`, for two seconds.
    pub fn new(rate: Rate) -> Self {
        Self {
            rate,
            size: 1000,
            duration: Duration::from_secs(2),
        }
    }

    /// 200 bytes every 5 ms, which is 320 kbit/s, for two seconds.
    pub fn voice() -> Self {
        Self {
            size: 200,
            ..Self::new(Rate::from_kbit(320))
        }
    }

    /// The same stream for another time.
    pub fn lasting(self, duration: Duration) -> Self {
        Self { duration, ..self }
    }

    /// Sends from one host to `address` on another, and returns what arrived.
    pub fn run(&self, from: &Host, to: &Host, address: SocketAddr) -> Result<Trace> {
        let sink = Sink::bind(to, address)?;
        let sent = self.send(&socket_toward(from, address)?, address);
        sink.finish(sent.with_context(|| format!("cannot send to {address}"))?)
    }

    /// Sends on `socket`, and returns the number of packets. A sender that wakes late catches
    /// up; one that its socket holds back sends fewer.
    pub fn send(&self, socket: &UdpSocket, to: SocketAddr) -> io::Result<u64> {
        let mut payload = vec![0; self.size.saturating_sub(ip_udp_headers(to)).max(STAMP)];
        let start = Instant::now();
        let mut sent = 0;
        loop {
            let due = self.rate.time_for(Bytes::new(sent * self.size as u64));
            let now = start.elapsed();
            if due.max(now) >= self.duration {
                return Ok(sent);
            }
            thread::sleep(due.saturating_sub(now));
            payload[..8].copy_from_slice(&sent.to_be_bytes());
            payload[8..STAMP].copy_from_slice(&wall_clock().as_nanos().to_be_bytes());
            socket.send_to(&payload, to)?;
            sent += 1;
        }
    }
}

/// Records the packets of a [`Stream`] as they arrive.
#[derive(Debug)]
pub struct Sink {
    expected: Arc<OnceLock<u64>>,
    thread: Option<JoinHandle<Vec<Arrival>>>,
}

impl Sink {
    /// Starts to listen on `address` in `host`.
    pub fn bind(host: &Host, address: SocketAddr) -> Result<Self> {
        let socket = host.bind(|| UdpSocket::bind(address));
        let socket = socket.with_context(|| format!("cannot listen on {address}"))?;
        Ok(Self::on(socket)?)
    }

    /// Starts to read `socket`, which may have joined a multicast group.
    pub fn on(socket: UdpSocket) -> io::Result<Self> {
        // A reader that is kept off the CPU must not look like loss in the network.
        const BUFFER: usize = 16 << 20;
        setsockopt(&socket, sockopt::RcvBufForce, &BUFFER)
            .or_else(|_| setsockopt(&socket, sockopt::RcvBuf, &BUFFER))?;
        setsockopt(&socket, sockopt::ReceiveTimestampns, &true)?;
        socket.set_read_timeout(Some(QUIET / 20))?;
        let headers = ip_udp_headers(socket.local_addr()?);
        let expected = Arc::<OnceLock<u64>>::default();
        let theirs = expected.clone();
        let thread = Some(thread::spawn(move || record(&socket, headers, &theirs)));
        Ok(Self { expected, thread })
    }

    /// Waits until all `sent` packets are in, or no more come.
    pub fn finish(mut self, sent: u64) -> Result<Trace> {
        self.expected.get_or_init(|| sent);
        let arrivals = self.thread.take().and_then(|thread| thread.join().ok());
        let arrivals = arrivals.ok_or_else(|| anyhow!("the receiving thread failed"))?;
        Ok(Trace { sent, arrivals })
    }
}

impl Drop for Sink {
    fn drop(&mut self) {
        self.expected.get_or_init(|| 0);
    }
}

fn record(socket: &UdpSocket, headers: usize, expected: &OnceLock<u64>) -> Vec<Arrival> {
    let mut arrivals = Vec::new();
    let mut buffer = vec![0; 1 << 16];
    let mut silences = 0;
    while expected
        .get()
        .is_none_or(|&all| (arrivals.len() as u64) < all && silences < 20)
    {
        let Ok((len, received)) = receive_stamped(socket, &mut buffer) else {
            silences += u32::from(expected.get().is_some());
            continue;
        };
        silences = 0;
        if let ([sequence, sent, ..], _) = buffer[..len].as_chunks() {
            arrivals.push(Arrival {
                sequence: u64::from_be_bytes(*sequence),
                sent: Time::from_nanos(u64::from_be_bytes(*sent)),
                received,
                size: (len + headers) as u64,
            });
        }
    }
    arrivals
}
