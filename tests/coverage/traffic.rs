//! Counted streams, and a flood beside them.

use std::{
    cell,
    net::{SocketAddr, UdpSocket},
    thread,
    time::Instant,
};

use nix::sys::socket::{
    setsockopt,
    sockopt::{RcvBufForce, SndBufForce},
};

use super::{
    namings::Cell,
    programs::Owner,
    sending::{BANDWIDTH, Network, Way},
};
use crate::harness::*;

pub const DATAGRAMS: u64 = 20;
const GAP: Duration = Duration::from_millis(40);
const PAYLOAD: usize = 1200;
const FRAGMENTED_PAYLOAD: usize = 2000;
/// So many that flow queueing alone leaves a stream a quarter of what it needs.
const FLOOD_FLOWS: usize = 96;
const BUFFER: usize = 16 << 20;

/// One stream's two sockets.
pub struct Sender {
    socket: UdpSocket,
    sink: UdpSocket,
    to: SocketAddr,
    payload: Vec<u8>,
    arrived: cell::Cell<u64>,
}

/// A socket that never pushes back.
fn open(host: &Host, address: SocketAddr) -> UdpSocket {
    with_buffers(host.udp(&address.to_string()))
}

fn with_buffers(socket: UdpSocket) -> UdpSocket {
    setsockopt(&socket, SndBufForce, &BUFFER).unwrap();
    setsockopt(&socket, RcvBufForce, &BUFFER).unwrap();
    socket.set_nonblocking(true).unwrap();
    socket
}

fn add_options(socket: &UdpSocket) {
    const NO_OPERATIONS: [u8; 8] = [1; 8];
    const DESTINATION_HEADER_OF_PADDING: [u8; 8] = [0, 0, 1, 4, 0, 0, 0, 0];
    let (level, name, value) = match socket.local_addr().unwrap() {
        SocketAddr::V4(_) => (libc::IPPROTO_IP, libc::IP_OPTIONS, NO_OPERATIONS),
        SocketAddr::V6(_) => (
            libc::IPPROTO_IPV6,
            libc::IPV6_DSTOPTS,
            DESTINATION_HEADER_OF_PADDING,
        ),
    };
    let fd = std::os::fd::AsRawFd::as_raw_fd(socket);
    // SAFETY: the pointer and the length are those of `value`.
    let set = unsafe { libc::setsockopt(fd, level, name, value.as_ptr().cast(), value.len() as _) };
    assert_eq!(set, 0);
}

impl Sender {
    pub fn new(network: &Network, way: Way, cell: &Cell, owner: Option<&Owner>) -> Self {
        let socket = match owner {
            Some(owner) => with_buffers(owner.socket()),
            None => open(&network.sender, cell.from),
        };
        if way.has_options {
            add_options(&socket);
        }
        let any_address = SocketAddr::from(([0u16; 8], cell.to.port()));
        let size = if way.is_fragmented {
            FRAGMENTED_PAYLOAD
        } else {
            PAYLOAD
        };
        Self {
            socket,
            sink: open(&network.receiver, any_address),
            to: cell.to,
            payload: vec![0; size],
            arrived: 0.into(),
        }
    }

    pub fn send(&self) {
        self.socket.send_to(&self.payload, self.to).unwrap();
    }

    pub fn arrived(&self) -> u64 {
        while self.sink.recv(&mut [0]).is_ok() {
            self.arrived.update(|count| count + 1);
        }
        self.arrived.get()
    }

    #[track_caller]
    pub fn wait_for(&self, datagrams: u64) {
        let what = format!("{datagrams} datagrams at {}", self.to);
        wait_until(&what, || self.arrived() == datagrams);
    }
}

/// Sends [`DATAGRAMS`] on each stream, each just behind a flood of twice what the link carries.
/// After a stall the flood catches up and the streams do not, so that they always conform.
pub fn send_under_a_flood<'a>(
    network: &Network,
    streams: impl Iterator<Item = &'a Sender> + Clone,
) {
    let from = SocketAddr::new(network.sources[0], 0);
    let sockets: Vec<UdpSocket> = (0..FLOOD_FLOWS)
        .map(|_| open(&network.sender, from))
        .collect();
    let _sink = network.receiver.udp("0.0.0.0:9");
    let mut flood = sockets.iter().cycle();
    let mut last = Instant::now();
    for _ in 0..DATAGRAMS {
        thread::sleep(GAP);
        let due = BANDWIDTH.bytes_in(last.elapsed().min(4 * GAP)).get() as usize * 2 / PAYLOAD;
        last = Instant::now();
        for socket in flood.by_ref().take(due) {
            socket.send_to(&[0; PAYLOAD], "10.9.255.1:9").unwrap();
        }
        streams.clone().for_each(Sender::send);
    }
}
