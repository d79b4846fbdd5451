//! What client and server say to each other: lines of JSON on TCP, and stamped test data.
//!
//! The test's data goes to the port after the server's, and background load to the one after that.

use std::{
    fs,
    io::{BufRead, BufReader, Read, Write},
    net::TcpStream,
    time::Duration,
};

use anyhow::{Context, Result};
use intserv::Time;
use serde::{Deserialize, Serialize, de::DeserializeOwned};

pub const PORT: &str = "5210";
pub const VERSION: u32 = 1;
/// That of a test with several sessions, which older servers lack.
pub const SESSIONS_VERSION: u32 = 2;
pub const MAX_SESSIONS: u16 = 400;
/// The test's secret, a sequence number and the sending time.
pub const STAMP: usize = 24;
pub const TIMEOUT: Duration = Duration::from_secs(10);

#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Hello {
    pub version: u32,
    pub tcp: bool,
    /// Each message is sent back.
    pub echo: bool,
    pub rsvp: bool,
    /// `None` is as fast as it goes.
    pub rate_bps: Option<u64>,
    /// The size of a message as an IP datagram, and its payload.
    pub size: u16,
    pub payload: u16,
    pub millis: u64,
    pub background: u8,
    /// If not 0: UDP from this many sockets, in messages of any size, each of which has its
    /// session's number in place of a sequence number.
    #[serde(default)]
    pub sessions: u16,
}

/// What arrived of one of several sessions. Delays include the difference of the clocks.
#[derive(Debug, Clone, Copy, Serialize, Deserialize)]
pub struct Arrived {
    pub received: u64,
    pub lowest_us: i64,
    pub highest_us: i64,
}

impl Arrived {
    pub const NOTHING: Self = Self {
        received: 0,
        lowest_us: i64::MAX,
        highest_us: i64::MIN,
    };

    pub fn add(&mut self, sent: Time, arrived: Time) {
        let nanos = arrived.as_nanos().wrapping_sub(sent.as_nanos());
        let micros = nanos.cast_signed() / 1000;
        self.received += 1;
        self.lowest_us = self.lowest_us.min(micros);
        self.highest_us = self.highest_us.max(micros);
    }
}

/// What arrived in some stretch of time. Rates count IP datagrams.
#[derive(Debug, Clone, Copy, Default, Serialize, Deserialize)]
pub struct Figures {
    pub seconds: f64,
    pub received: u64,
    pub lost: u64,
    pub reordered: u64,
    pub rate_bps: u64,
    /// The lowest, the median, the 90th and 99th percentiles and the highest, in microseconds.
    pub delay_us: [i64; 5],
    pub background_bps: u64,
}

#[derive(Debug, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Reply {
    Refused(String),
    Ready {
        secret: u64,
        clock: String,
    },
    Interval(Figures),
    /// One for each session, in order, before the report.
    Session(Arrived),
    Report {
        figures: Figures,
        delay_bound_us: Option<u64>,
    },
}

/// The client has sent this many messages, and will send no more.
#[derive(Debug, Serialize, Deserialize)]
pub struct Done(pub u64);

/// It is the same on two hosts only if they are one running kernel, with one clock.
pub fn clock() -> String {
    fs::read_to_string("/proc/sys/kernel/random/boot_id")
        .unwrap_or_else(|_| rand::random::<u64>().to_string())
}

pub struct Control(BufReader<TcpStream>);

impl Control {
    pub fn new(stream: TcpStream, timeout: Duration) -> Result<Self> {
        stream.set_nodelay(true)?;
        stream.set_read_timeout(Some(timeout))?;
        stream.set_write_timeout(Some(timeout))?;
        Ok(Self(BufReader::new(stream)))
    }

    pub fn receive<T: DeserializeOwned>(&mut self) -> Result<T> {
        let mut line = String::new();
        self.0
            .by_ref()
            .take(1024)
            .read_line(&mut line)
            .context("the other side does not answer")?;
        serde_json::from_str(&line)
            .ok()
            .context("the other side has gone, or is not qos perf")
    }
}

pub fn say(mut stream: &TcpStream, message: &impl Serialize) -> Result<()> {
    Ok(stream.write_all(format!("{}\n", serde_json::to_string(message)?).as_bytes())?)
}

pub fn stamp(message: &mut [u8], secret: u64, sequence: u64, time: Time) {
    message[..STAMP].copy_from_slice(
        [secret, sequence, time.as_nanos()]
            .map(u64::to_be_bytes)
            .as_flattened(),
    );
}

/// The sequence number and the time of a message that has this secret.
pub fn read_stamp(message: &[u8], secret: u64) -> Option<(u64, Time)> {
    let [own, sequence, time] = message.as_chunks().0.first_chunk()?.map(u64::from_be_bytes);
    (own == secret).then_some((sequence, Time::from_nanos(time)))
}
