//! A link in user space, for what a token bucket cannot do: a long path, and a recorded radio.

use std::{
    collections::VecDeque,
    fs::File,
    io::{Read, Write},
    os::{
        fd::{AsFd, AsRawFd},
        unix::fs::OpenOptionsExt,
    },
    path::Path,
    sync::{Arc, Mutex, MutexGuard, PoisonError},
    thread::{self, JoinHandle},
    time::{Duration, Instant},
};

use anyhow::{Context, Result, ensure};
use intserv::{Bytes, Rate, mean_rate};
use nix::poll::{PollFd, PollFlags, ppoll};

use crate::Host;

/// What may cross at each of a radio's times: one full frame.
const FRAME: usize = 1514;
/// A radio's queue, which is as bloated as a modem's.
const QUEUE_BYTES: usize = 1 << 20;
/// How soon the thread sees that it is to stop.
const LONGEST_SLEEP: Duration = Duration::from_millis(20);

/// One direction of a recorded link.
#[derive(Debug, Clone)]
pub struct Radio {
    /// The times at which a full frame may cross. After the last, they start again.
    times: Vec<Duration>,
}

impl Radio {
    /// Reads a trace in Mahimahi's format: one time a line, in milliseconds.
    pub fn read(path: &Path) -> Result<Self> {
        let fault = || format!("cannot read the trace {}", path.display());
        let text = std::fs::read_to_string(path).with_context(fault)?;
        let lines = text
            .lines()
            .map(|line| line.parse().map(Duration::from_millis));
        let times: Vec<Duration> = lines.collect::<Result<_, _>>().with_context(fault)?;
        let is_long = times.last() >= Some(&Duration::from_secs(1));
        ensure!(
            is_long && times.is_sorted(),
            "{}: its times must rise to a second or more",
            fault()
        );
        Ok(Self { times })
    }

    /// How long the recording is.
    pub fn length(&self) -> Duration {
        self.times[self.times.len() - 1]
    }

    /// Its capacity over all of that.
    pub fn mean(&self) -> Rate {
        mean_rate(Bytes::new((self.times.len() * FRAME) as u64), self.length())
    }

    /// The capacity that it stays below in this `fraction` of its seconds.
    pub fn percentile(&self, fraction: f64) -> Rate {
        let before = |second| self.times.partition_point(|time| time.as_secs() < second);
        let seconds = 0..self.length().as_secs();
        let mut frames: Vec<usize> = seconds.map(|one| before(one + 1) - before(one)).collect();
        frames.sort_unstable();
        let rank = ((frames.len() - 1) as f64 * fraction) as usize;
        Rate::from_bps((8 * FRAME * frames[rank]) as u64)
    }
}

struct Playing {
    radio: Radio,
    started: Instant,
    next: usize,
    /// What the times so far allow, beyond what has crossed.
    credit: usize,
}

impl Playing {
    fn next_time(&self) -> Instant {
        self.started + self.radio.times[self.next]
    }

    fn advance(&mut self) {
        self.next += 1;
        if self.next == self.radio.times.len() {
            self.next = 0;
            self.started += self.radio.length();
        }
    }
}

struct Frame {
    /// When it entered the queue, or is to leave the path.
    time: Instant,
    bytes: Vec<u8>,
}

/// One direction: a queue that a radio serves, and then the path.
#[derive(Default)]
struct Way {
    playing: Option<Playing>,
    queue: VecDeque<Frame>,
    queued: usize,
    path: VecDeque<Frame>,
}

impl Way {
    fn push(&mut self, now: Instant, bytes: &[u8]) {
        if self.queued + bytes.len() <= QUEUE_BYTES {
            self.queued += bytes.len();
            self.queue.push_back(Frame {
                time: now,
                bytes: bytes.into(),
            });
        }
    }

    /// Puts on the path what has crossed by `now`. A late thread makes up for its lateness.
    fn serve(&mut self, now: Instant, one_way: Duration) {
        let Some(playing) = &mut self.playing else {
            self.queued = 0;
            for mut frame in self.queue.drain(..) {
                frame.time += one_way;
                self.path.push_back(frame);
            }
            return;
        };
        while playing.next_time() <= now {
            let time = playing.next_time();
            playing.advance();
            playing.credit += FRAME;
            while let Some(mut frame) = (self.queue)
                .pop_front_if(|first| first.time <= time && first.bytes.len() <= playing.credit)
            {
                playing.credit -= frame.bytes.len();
                self.queued -= frame.bytes.len();
                frame.time = time + one_way;
                self.path.push_back(frame);
            }
            if self.queue.front().is_none_or(|first| first.time > time) {
                playing.credit = 0;
            }
        }
    }

    fn next_wake(&self) -> Option<Instant> {
        let playing = self.playing.as_ref().filter(|_| !self.queue.is_empty());
        let arrival = self.path.front().map(|first| first.time);
        arrival
            .into_iter()
            .chain(playing.map(Playing::next_time))
            .min()
    }
}

struct State {
    /// From the first host, and from the second.
    ways: [Way; 2],
    round_trip: Duration,
    is_stopped: bool,
}

/// A link that [`crate::Lab::relay`] has made. It has no bottleneck until it plays a [`Radio`].
pub struct Relay {
    state: Arc<Mutex<State>>,
    thread: Option<JoinHandle<()>>,
}

fn lock(state: &Mutex<State>) -> MutexGuard<'_, State> {
    state.lock().unwrap_or_else(PoisonError::into_inner)
}

fn open_tap(name: &str) -> Result<File> {
    let mut options = File::options();
    options
        .read(true)
        .write(true)
        .custom_flags(libc::O_NONBLOCK);
    let file = (options.open("/dev/net/tun")).context("cannot open /dev/net/tun")?;
    // SAFETY: an `ifreq` is plain data, and a lab's names leave room for their zero byte.
    let outcome = unsafe {
        let mut request = std::mem::zeroed::<libc::ifreq>();
        for (place, byte) in request.ifr_name.iter_mut().zip(name.bytes()) {
            *place = byte as libc::c_char;
        }
        request.ifr_ifru.ifru_flags = (libc::IFF_TAP | libc::IFF_NO_PI) as _;
        libc::ioctl(file.as_raw_fd(), libc::TUNSETIFF, &request)
    };
    nix::errno::Errno::result(outcome).with_context(|| format!("cannot make {name}"))?;
    Ok(file)
}

impl Relay {
    pub(crate) fn start(ends: [(&Host, &str); 2], round_trip: Duration) -> Result<Self> {
        let [near, far] = ends.map(|(host, name)| host.run(|| open_tap(name)));
        let taps = [near?, far?];
        let state = Arc::new(Mutex::new(State {
            ways: Default::default(),
            round_trip,
            is_stopped: false,
        }));
        let theirs = state.clone();
        let thread = Some(thread::spawn(move || carry(&taps, &theirs)));
        Ok(Self { state, thread })
    }

    /// From now on, what the first host sends crosses `forward`, and the rest `backward`.
    pub fn play(&self, forward: &Radio, backward: &Radio) {
        for (way, radio) in lock(&self.state).ways.iter_mut().zip([forward, backward]) {
            way.playing = Some(Playing {
                radio: radio.clone(),
                started: Instant::now(),
                next: 0,
                credit: 0,
            });
        }
    }
}

impl Drop for Relay {
    fn drop(&mut self) {
        lock(&self.state).is_stopped = true;
        if let Some(thread) = self.thread.take() {
            let _ = thread.join();
        }
    }
}

fn carry(taps: &[File; 2], state: &Mutex<State>) {
    let mut buffer = vec![0; 1 << 16];
    loop {
        let mut state = lock(state);
        if state.is_stopped {
            return;
        }
        let one_way = state.round_trip / 2;
        let now = Instant::now();
        for (from, way) in state.ways.iter_mut().enumerate() {
            while let Ok(len) = (&taps[from]).read(&mut buffer) {
                way.push(now, &buffer[..len]);
            }
            way.serve(now, one_way);
            while let Some(frame) = way.path.pop_front_if(|first| first.time <= now) {
                // An interface that is down takes none, and then the frame is lost.
                let _ = (&taps[1 - from]).write(&frame.bytes);
            }
        }
        let wakes = state.ways.iter().filter_map(Way::next_wake);
        let wake = wakes.fold(now + LONGEST_SLEEP, Instant::min);
        drop(state);
        let mut fds = taps
            .each_ref()
            .map(|tap| PollFd::new(tap.as_fd(), PollFlags::POLLIN));
        let wait = wake.saturating_duration_since(Instant::now());
        let _ = ppoll(&mut fds, Some(wait.into()), None);
    }
}
