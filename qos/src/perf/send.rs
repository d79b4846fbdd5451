//! The client's traffic.

use std::{
    io::{self, ErrorKind, Read, Write},
    net::{SocketAddr, TcpStream},
    sync::atomic::{AtomicBool, Ordering::Relaxed},
    thread,
    time::{Duration, Instant},
};

use intserv::{Bytes, Rate};
use qos_lab::wall_clock;
use socket2::{SockRef, Socket};

use super::{
    protocol::{self, Hello, TIMEOUT},
    tally::Tally,
};

/// A flood needs a moment to fill the queues.
pub const FLOOD_START: Duration = Duration::from_millis(700);
/// A request with no response in this time is lost.
const RESPONSE: Duration = Duration::from_secs(1);

/// Sends for the test's length. It returns the number of messages, and the round trips if they
/// are echoed. A sender that wakes late catches up.
pub fn stream(
    hello: &Hello,
    secret: u64,
    mut socket: &Socket,
    mut send: impl FnMut(&[u8]) -> io::Result<()>,
) -> io::Result<(u64, Tally)> {
    let (mut message, mut trips) = (vec![0; hello.payload.into()], Tally::default());
    let (start, length, mut sent) = (Instant::now(), Duration::from_millis(hello.millis), 0);
    socket.set_read_timeout(Some(if hello.tcp { TIMEOUT } else { RESPONSE }))?;
    loop {
        let due = hello.rate_bps.map_or(Duration::ZERO, |bps| {
            Rate::from_bps(bps).time_for(Bytes::new(sent * u64::from(hello.size)))
        });
        let now = start.elapsed();
        if due.max(now) >= length {
            return Ok((sent, trips));
        }
        if due > now {
            thread::sleep(due - now);
        }
        protocol::stamp(&mut message, secret, sent, wall_clock());
        send(&message)?;
        let mut waiting = hello.echo;
        while waiting {
            match socket
                .read_exact(&mut message)
                .map(|()| protocol::read_stamp(&message, secret))
            {
                Ok(Some((sequence, time))) if sequence == sent => {
                    trips.add(sequence, time, wall_clock())
                }
                Err(error) if error.kind() == ErrorKind::WouldBlock && !hello.tcp => {}
                // The late response to an earlier request.
                outcome => {
                    outcome?;
                    continue;
                }
            }
            waiting = false;
        }
        sent += 1;
    }
}

/// One TCP flow that sends as fast as it can until `over`.
pub fn background(to: SocketAddr, over: &AtomicBool) -> io::Result<()> {
    let mut stream = TcpStream::connect_timeout(&to, TIMEOUT)?;
    stream.set_write_timeout(Some(Duration::from_millis(50)))?;
    // Or what is buffered would go on loading the link. The default may be one that keeps queues short.
    SockRef::from(&stream).set_linger(Some(Duration::ZERO))?;
    let _ = SockRef::from(&stream).set_tcp_congestion(b"cubic");
    while !over.load(Relaxed) {
        match stream.write(&[0; 1 << 16]) {
            Err(error) if error.kind() != ErrorKind::WouldBlock => return Err(error),
            _ => {}
        }
    }
    Ok(())
}
