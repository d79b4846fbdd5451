//! An [`Adversary`] on real sockets, and a watch on the machine's timers to judge its delays by.

use std::{
    io::{self, IoSlice},
    net::UdpSocket,
    os::fd::AsRawFd,
    sync::atomic::{AtomicBool, Ordering::Relaxed},
    thread,
    time::{Duration, Instant},
};

use intserv::Time;
use nix::{
    errno::Errno,
    sched::{CpuSet, sched_getaffinity, sched_setaffinity},
    sys::socket::{ControlMessage, MsgFlags, sendmsg, setsockopt, sockopt},
    unistd::Pid,
};
use qos_sim::Adversary;

use crate::{ip_udp_headers, wall_clock};

/// What one session has sent.
#[derive(Debug, Clone, Copy, Default)]
pub struct Sent {
    /// Its datagrams.
    pub packets: u64,
    /// The longest from a stamp to the end of its call. Delays are too high by up to that.
    pub longest_call: Duration,
}

/// Sends for `length`, each session on its connected socket. `stamp` fills in the payload of each
/// datagram, and is given its session and the time.
pub fn attack(
    mut adversary: Adversary,
    sockets: &[UdpSocket],
    length: Duration,
    mut stamp: impl FnMut(&mut [u8], usize, Time),
) -> io::Result<Vec<Sent>> {
    // A socket that blocked on its own burst would hold up the other sessions.
    const BUFFER: usize = 16 << 20;
    let mut headers = Vec::new();
    for socket in sockets {
        setsockopt(socket, sockopt::SndBufForce, &BUFFER)
            .or_else(|_| setsockopt(socket, sockopt::SndBuf, &BUFFER))?;
        headers.push(ip_udp_headers(socket.peer_addr()?));
    }
    let mut sent = vec![Sent::default(); sockets.len()];
    let mut buffer = vec![0; 1 << 16];
    let start = Instant::now();
    let clock = || Time::ZERO + start.elapsed();
    while start.elapsed() < length {
        let now = clock();
        let Some(volley) = adversary.poll(now) else {
            let wake = adversary.next_wake(now).unwrap_or(Time::MAX);
            thread::sleep((wake - clock()).min(length.saturating_sub(start.elapsed())));
            continue;
        };
        let payload = (volley.size as usize)
            .saturating_sub(headers[volley.session])
            .max(1);
        let bytes = &mut buffer[..payload * volley.count as usize];
        let time = wall_clock();
        for datagram in bytes.chunks_mut(payload) {
            stamp(datagram, volley.session, time);
        }
        send(&sockets[volley.session], bytes, payload)?;
        let after = clock();
        adversary.charge(volley, after);
        let total = &mut sent[volley.session];
        total.packets += u64::from(volley.count);
        total.longest_call = total.longest_call.max(after - now);
    }
    Ok(sent)
}

/// Sends `bytes` as datagrams of `payload` bytes, in one GSO packet if the route can take one.
fn send(socket: &UdpSocket, bytes: &[u8], payload: usize) -> io::Result<()> {
    if bytes.len() > payload {
        let segment = payload as u16;
        let control = [ControlMessage::UdpGsoSegments(&segment)];
        let parts = [IoSlice::new(bytes)];
        match sendmsg::<()>(
            socket.as_raw_fd(),
            &parts,
            &control,
            MsgFlags::empty(),
            None,
        ) {
            // The interface has no checksum offload.
            Err(Errno::EIO) => {}
            outcome => return outcome.map(drop).map_err(Into::into),
        }
    }
    bytes
        .chunks(payload)
        .try_for_each(|datagram| socket.send(datagram).map(drop))
}

/// Runs `work`, and returns its result and the most time that a processor lost to late timers
/// within any `window` meanwhile. A link does not make up for such time, so it adds to delays.
pub fn watch_timers<T>(window: Duration, work: impl FnOnce() -> T) -> (T, Duration) {
    /// Sets the flag even if `work` panics.
    struct Stop<'a>(&'a AtomicBool);
    impl Drop for Stop<'_> {
        fn drop(&mut self) {
            self.0.store(true, Relaxed);
        }
    }

    let allowed = sched_getaffinity(Pid::from_raw(0)).unwrap_or_default();
    let processors = (0..CpuSet::count()).filter(|&cpu| allowed.is_set(cpu) == Ok(true));
    let over = &AtomicBool::new(false);
    thread::scope(|scope| {
        let watchers: Vec<_> = processors
            .map(|cpu| scope.spawn(move || lost_time(cpu, window, over)))
            .collect();
        let stop = Stop(over);
        let result = work();
        drop(stop);
        let lost = watchers
            .into_iter()
            .filter_map(|watcher| watcher.join().ok());
        (result, lost.max().unwrap_or_default())
    })
}

fn lost_time(cpu: usize, window: Duration, over: &AtomicBool) -> Duration {
    const NAP: Duration = Duration::from_millis(1);
    /// The engines' buckets make up for a timer that is less late than this.
    const HARMLESS: Duration = Duration::from_millis(1);
    let mut only = CpuSet::new();
    // Unpinned, it still sees most stalls.
    let _ = only
        .set(cpu)
        .and_then(|()| sched_setaffinity(Pid::from_raw(0), &only));
    // As the user engine's thread has it, so that other programs' load excuses no more than it must.
    // SAFETY: it takes no pointer. On Linux it applies to this thread.
    unsafe { libc::setpriority(libc::PRIO_PROCESS, 0, -10) };
    let mut stalls: Vec<(Instant, Duration)> = Vec::new();
    let mut most = Duration::ZERO;
    let mut last = Instant::now();
    while !over.load(Relaxed) {
        thread::sleep(NAP);
        let now = Instant::now();
        let late = (now - last).saturating_sub(NAP);
        last = now;
        if late > HARMLESS {
            stalls.retain(|(when, _)| now - *when < window);
            stalls.push((now, late));
            most = most.max(stalls.iter().map(|(_, late)| *late).sum());
        }
    }
    most
}
