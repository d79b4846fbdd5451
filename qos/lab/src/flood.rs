//! Background load that fills a link.

use std::{
    io::{self, ErrorKind, Read, Write},
    net::{SocketAddr, TcpListener, TcpStream, UdpSocket},
    sync::{
        Arc,
        atomic::{AtomicBool, AtomicU64, Ordering::Relaxed},
    },
    thread::{self, JoinHandle},
    time::{Duration, Instant},
};

use anyhow::{Context, Result};
use intserv::{Bytes, Rate};
use socket2::SockRef;

use crate::{Host, PATIENCE, ip_udp_headers, stream::socket_toward, wait_for};

/// How soon a blocked thread sees that the flood is over.
const TICK: Option<Duration> = Some(Duration::from_millis(50));

#[derive(Debug, Default)]
struct Shared {
    stop: AtomicBool,
    received: AtomicU64,
}

/// Traffic that runs until this is dropped.
#[derive(Debug, Default)]
pub struct Flood {
    shared: Arc<Shared>,
    threads: Vec<JoinHandle<()>>,
}

impl Flood {
    /// Starts TCP connections that send as fast as they can to `address` on the host `to`.
    pub fn tcp(from: &Host, to: &Host, address: SocketAddr, connections: usize) -> Result<Self> {
        let listener = to.bind(|| TcpListener::bind(address));
        let listener = listener.with_context(|| format!("cannot listen on {address}"))?;
        let connect = |_| {
            let sender = from.run(|| TcpStream::connect_timeout(&address, PATIENCE))?;
            Ok((sender, listener.accept()?.0))
        };
        let pairs: io::Result<Vec<_>> = (0..connections).map(connect).collect();
        let mut flood = Self::default();
        for (mut sender, mut receiver) in pairs.context("cannot connect the flood")? {
            let options = SockRef::from(&sender);
            // The machine's default may be one that keeps queues short. Reno is always allowed.
            (options.set_tcp_congestion(b"cubic"))
                .or_else(|_| options.set_tcp_congestion(b"reno"))?;
            // Or the kernel would go on sending what is buffered after the flood is dropped.
            options.set_linger(Some(Duration::ZERO))?;
            sender.set_write_timeout(TICK)?;
            receiver.set_read_timeout(TICK)?;
            flood.repeat(move |buffer| sender.write(buffer).map(|_| 0));
            flood.repeat(move |buffer| match receiver.read(buffer)? {
                0 => Err(ErrorKind::UnexpectedEof.into()),
                len => Ok(len),
            });
        }
        Ok(flood)
    }

    /// Starts IP datagrams of `size` bytes at `rate`, or as fast as the socket takes them.
    pub fn udp(
        from: &Host,
        to: &Host,
        address: SocketAddr,
        rate: Rate,
        size: usize,
    ) -> Result<Self> {
        let receiver = to.bind(|| UdpSocket::bind(address));
        let receiver = receiver.with_context(|| format!("cannot listen on {address}"))?;
        let sender = socket_toward(from, address)?;
        sender.set_write_timeout(TICK)?;
        receiver.set_read_timeout(TICK)?;
        let payload = vec![0; size.saturating_sub(ip_udp_headers(address))];
        let (start, mut sent) = (Instant::now(), 0);
        let mut flood = Self::default();
        flood.repeat(move |buffer| receiver.recv(buffer));
        flood.repeat(move |_| {
            thread::sleep(
                rate.time_for(Bytes::new(sent))
                    .saturating_sub(start.elapsed()),
            );
            sent += size as u64;
            sender.send_to(&payload, address).map(|_| 0)
        });
        Ok(flood)
    }

    /// Runs `step`, which returns the bytes that it received, until the flood or the socket ends.
    fn repeat(&mut self, mut step: impl FnMut(&mut [u8]) -> io::Result<usize> + Send + 'static) {
        let shared = self.shared.clone();
        self.threads.push(thread::spawn(move || {
            let mut buffer = vec![0; 1 << 17];
            while !shared.stop.load(Relaxed) {
                match step(&mut buffer).map_err(|error| error.kind()) {
                    Ok(len) => drop(shared.received.fetch_add(len as u64, Relaxed)),
                    Err(ErrorKind::WouldBlock | ErrorKind::Interrupted) => {}
                    Err(_) => break,
                }
            }
        }));
    }

    /// The payload that has arrived so far.
    pub fn received(&self) -> Bytes {
        Bytes::new(self.shared.received.load(Relaxed))
    }

    /// Waits until this much payload has arrived in all, by when the queues on its way are full.
    pub fn wait_for(&self, bytes: Bytes) -> Result<()> {
        wait_for("the flood to arrive", || {
            (self.received() >= bytes).then_some(())
        })
    }

    /// Runs `work`, and returns its result and the flood's goodput in that time.
    pub fn during<T>(&self, work: impl FnOnce() -> T) -> (T, Rate) {
        let (start, before) = (Instant::now(), self.received());
        let result = work();
        let bits = self.received().saturating_sub(before).get() * 8;
        let nanos = start.elapsed().as_nanos() as u64;
        (result, Rate::from_bps(bits).scale(1_000_000_000, nanos))
    }
}

impl Drop for Flood {
    fn drop(&mut self) {
        self.shared.stop.store(true, Relaxed);
        for thread in self.threads.drain(..) {
            let _ = thread.join();
        }
    }
}
