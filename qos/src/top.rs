//! `qos top`.

use std::{
    collections::HashMap,
    io::{IsTerminal, Read, Write, stdin, stdout},
    os::fd::AsRawFd,
    time::{Duration, Instant},
};

use anyhow::Result;
use intserv::{Rate, duration};
use nix::sys::termios::{LocalFlags, SetArg, Termios, tcgetattr, tcsetattr};
use qos_proto::v1;

use crate::{
    exit::until_stopped,
    status::{
        self,
        text::{flowspec, micros, subject},
    },
    table::render,
};

/// Watch queues and sessions; q ends it
#[derive(Debug, clap::Args)]
pub struct Args {
    /// The time between updates
    #[arg(long, value_name = "DURATION", default_value = "1s", value_parser = duration::parse)]
    interval: Duration,
    /// End after this many updates
    #[arg(long, short = 'n', value_name = "N")]
    count: Option<u64>,
}

/// The terminal's other screen, with keys that are read at once.
struct Screen(Termios);

impl Screen {
    fn enter() -> Option<Self> {
        let saved = tcgetattr(stdin()).ok().filter(|_| stdout().is_terminal())?;
        let mut raw = saved.clone();
        raw.local_flags
            .remove(LocalFlags::ICANON | LocalFlags::ECHO);
        tcsetattr(stdin(), SetArg::TCSANOW, &raw).ok()?;
        std::thread::spawn(|| {
            if stdin()
                .lock()
                .bytes()
                .any(|key| !matches!(key, Ok(key) if key != b'q'))
            {
                let _ = nix::sys::signal::kill(nix::unistd::getpid(), nix::sys::signal::SIGINT);
            }
        });
        let _ = write!(stdout(), "\x1b[?1049h\x1b[?25l");
        Some(Self(saved))
    }

    fn draw(&self, text: &str) {
        let mut size = libc::winsize {
            ws_row: 0,
            ws_col: 0,
            ws_xpixel: 0,
            ws_ypixel: 0,
        };
        // SAFETY: the call fills in a `winsize`.
        unsafe { libc::ioctl(stdout().as_raw_fd(), libc::TIOCGWINSZ, &mut size) };
        let [rows, columns] = [size.ws_row, size.ws_col]
            .map(|count| if count == 0 { usize::MAX } else { count.into() });
        let lines: Vec<String> = text
            .lines()
            .take(rows)
            .map(|line| line.chars().take(columns - 1).collect())
            .collect();
        let _ = write!(stdout(), "\x1b[H{}\x1b[J", lines.join("\x1b[K\n"))
            .and_then(|()| stdout().flush());
    }
}

impl Drop for Screen {
    fn drop(&mut self) {
        let _ = write!(stdout(), "\x1b[?25h\x1b[?1049l").and_then(|()| stdout().flush());
        let _ = tcsetattr(stdin(), SetArg::TCSANOW, &self.0);
    }
}

/// The counters of each queue and session, by a name for it.
type Sample = HashMap<String, v1::Counters>;

fn frame(status: &v1::StatusResponse, before: &Sample, elapsed: Duration) -> (String, Sample) {
    let mut now = Sample::new();
    let mut cells = |key: String, counters: Option<v1::Counters>| {
        let new = counters.unwrap_or_default();
        let old = before.get(&key).unwrap_or(&new);
        let per_second =
            |new: u64, old: u64| (new.saturating_sub(old) as f64 / elapsed.as_secs_f64()) as u64;
        let (bps, drops) = (
            8 * per_second(new.sent_bytes, old.sent_bytes),
            per_second(new.dropped_packets, old.dropped_packets),
        );
        now.insert(key, new);
        // The kernel does not time packets, but the backlog and the rate tell how long they wait.
        let waits =
            (bps > 0).then(|| format!("~{}", micros(Some(new.backlog_bytes * 8_000_000 / bps))));
        let delay = new
            .delay_p99_us
            .map_or(waits.unwrap_or("-".into()), |tail| micros(Some(tail)));
        (
            bps,
            [
                Rate::from_bps(bps).to_string(),
                delay,
                drops.to_string(),
                new.dropped_packets.to_string(),
            ],
        )
    };
    let mut text = String::new();
    for one in &status.interfaces {
        let row = |queue: &v1::Queue| {
            let (_, [rate, delay, drops, dropped]) =
                cells(format!("{} {}", one.name, queue.name), queue.counters);
            [
                queue.name.clone(),
                rate,
                delay,
                drops,
                dropped,
                queue
                    .counters
                    .unwrap_or_default()
                    .backlog_packets
                    .to_string(),
            ]
        };
        let queues = render(
            ["QUEUE", "RATE", "DELAY", "DROPS/S", "DROPPED", "WAITING"],
            one.queues.iter().map(row),
        );
        text += &format!(
            "{}: {}, {} engine  {}\n{queues}\n",
            one.name,
            Rate::from_bps(one.bandwidth_bps),
            one.engine,
            one.suspended
        );
    }
    let row = |one: &v1::Reservation| {
        let (bps, [rate, delay, drops, dropped]) = cells(one.handle.to_string(), one.counters);
        let (spec, counters) = (flowspec(one.flowspec), one.counters.unwrap_or_default());
        // The user engine gives each packet a whole buffer, and the kernel counts bytes.
        let used = if counters.conformant_packets.is_some() {
            counters.backlog_packets * u64::from(spec.tspec().max_packet)
        } else {
            counters.backlog_bytes
        };
        let pool = (100 * used)
            .checked_div(one.pool_bytes)
            .map_or("out of force".into(), |percent| format!("{percent}%"));
        (
            bps,
            [
                one.handle.to_string(),
                one.interface.clone(),
                spec.to_string(),
                rate,
                delay,
                drops,
                dropped,
                pool,
                one.health().word().into(),
                subject(one),
            ],
        )
    };
    let mut rows: Vec<_> = status.reservations.iter().map(row).collect();
    rows.sort_by_key(|row| std::cmp::Reverse(row.0));
    text += &render(
        [
            "HANDLE", "ON", "RESERVED", "RATE", "DELAY", "DROPS/S", "DROPPED", "POOL", "HEALTH",
            "FOR",
        ],
        rows.into_iter().map(|row| row.1),
    );
    (text, now)
}

pub fn main(args: &Args) -> Result<()> {
    until_stopped(async {
        let (mut last, mut since) = (
            frame(&status::manager().await?, &Sample::new(), Duration::MAX),
            Instant::now(),
        );
        let screen = args.count.is_none().then(Screen::enter).flatten();
        for _ in 0..args.count.unwrap_or(u64::MAX) {
            screen.as_ref().inspect(|screen| screen.draw(&last.0));
            tokio::time::sleep(args.interval.max(Duration::from_millis(100))).await;
            let (status, elapsed) = (
                status::manager().await,
                std::mem::replace(&mut since, Instant::now()).elapsed(),
            );
            last = status.map_or_else(
                |error| (error.to_string(), Sample::new()),
                |status| frame(&status, &last.1, elapsed),
            );
            if screen.is_none() {
                say!("{}", last.0);
            }
        }
        Ok(())
    })
}
