//! Asking a user's own systemd for a scope, as `systemd-run --user --scope` does.
//!
//! It is one D-Bus call, on the socket that `systemctl --user` uses, which needs no session bus.

use std::{
    env,
    io::{self, BufRead, BufReader, ErrorKind, Read, Write},
    os::unix::net::UnixStream,
    path::PathBuf,
    thread,
    time::{Duration, Instant, SystemTime},
};

use nix::{
    sys::socket::{getsockopt, sockopt::PeerCredentials},
    unistd::geteuid,
};

use crate::{Cgroup, Hierarchy};

const TIMEOUT: Duration = Duration::from_secs(10);

const METHOD_CALL: u8 = 1;
const METHOD_RETURN: u8 = 2;
const ERROR: u8 = 3;
const BYTE_ORDER: u8 = if cfg!(target_endian = "big") {
    b'B'
} else {
    b'l'
};

/// The codes of a header's fields.
mod field {
    pub const PATH: u8 = 1;
    pub const INTERFACE: u8 = 2;
    pub const MEMBER: u8 = 3;
    pub const DESTINATION: u8 = 6;
    pub const SIGNATURE: u8 = 8;
}

/// Values in D-Bus's format, in which each is aligned to its size and a structure to 8.
#[derive(Default)]
struct Writer(Vec<u8>);

impl Writer {
    fn align(&mut self, to: usize) -> &mut Self {
        self.0.resize(self.0.len().next_multiple_of(to), 0);
        self
    }

    fn bytes(&mut self, bytes: &[u8]) -> &mut Self {
        self.0.extend(bytes);
        self
    }

    fn number(&mut self, number: u32) -> &mut Self {
        self.align(4).bytes(&number.to_ne_bytes())
    }

    fn string(&mut self, text: &str) -> &mut Self {
        let length = text.len() as u32;
        self.number(length).bytes(text.as_bytes()).bytes(&[0])
    }

    fn signature(&mut self, text: &str) -> &mut Self {
        let length = text.len() as u8;
        self.bytes(&[length]).bytes(text.as_bytes()).bytes(&[0])
    }

    fn array(&mut self, alignment: usize, fill: impl FnOnce(&mut Self)) -> &mut Self {
        let length_ends = self.number(0).0.len();
        let start = self.align(alignment).0.len();
        fill(self);
        let length = (self.0.len() - start) as u32;
        self.0[length_ends - 4..length_ends].copy_from_slice(&length.to_ne_bytes());
        self
    }

    fn property(&mut self, name: &str, signature: &str) -> &mut Self {
        self.align(8).string(name).signature(signature)
    }

    fn field(&mut self, code: u8, signature: &str) -> &mut Self {
        self.align(8).bytes(&[code]).signature(signature)
    }
}

fn start_transient_unit(name: &str, pids: &[u32]) -> Vec<u8> {
    let mut body = Writer::default();
    body.string(name).string("fail");
    body.array(8, |properties| {
        properties.property("Delegate", "b").number(1);
        let collect = properties.property("CollectMode", "s");
        collect.string("inactive-or-failed");
        properties.property("PIDs", "au").array(4, |list| {
            for &pid in pids {
                list.number(pid);
            }
        });
    });
    let no_other_units = |_: &mut Writer| {};
    body.array(8, no_other_units);

    const VERSION: u8 = 1;
    const SERIAL: u32 = 1;
    let mut message = Writer::default();
    message.bytes(&[BYTE_ORDER, METHOD_CALL, 0, VERSION]);
    message.number(body.0.len() as u32).number(SERIAL);
    message.array(8, |fields| {
        for (code, signature, text) in [
            (field::PATH, "o", "/org/freedesktop/systemd1"),
            (field::INTERFACE, "s", "org.freedesktop.systemd1.Manager"),
            (field::MEMBER, "s", "StartTransientUnit"),
            (field::DESTINATION, "s", "org.freedesktop.systemd1"),
        ] {
            fields.field(code, signature).string(text);
        }
        let arguments = fields.field(field::SIGNATURE, "g");
        arguments.signature("ssa(sv)a(sa(sv))");
    });
    message.align(8).bytes(&body.0);
    message.0
}

/// A connection to the systemd of this process's user.
pub struct Systemd(BufReader<UnixStream>);

/// `None` if the user has none running.
pub fn connect() -> Option<Systemd> {
    let uid = geteuid().as_raw();
    let named = env::var_os("XDG_RUNTIME_DIR").map(PathBuf::from);
    let usual = PathBuf::from(format!("/run/user/{uid}"));
    named.into_iter().chain([usual]).find_map(|directory| {
        let stream = UnixStream::connect(directory.join("systemd/private")).ok()?;
        stream.set_read_timeout(Some(TIMEOUT)).ok()?;
        let is_ours = getsockopt(&stream, PeerCredentials).ok()?.uid() == uid;
        is_ours.then(|| Systemd(BufReader::new(stream)))
    })
}

impl Systemd {
    /// Has `pid` and its `relatives` moved to a new scope that is this user's to divide. systemd
    /// removes it when its last process has ended.
    pub fn start_scope(
        mut self,
        hierarchy: &Hierarchy,
        pid: u32,
        relatives: &[u32],
    ) -> io::Result<Cgroup> {
        let now = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default();
        let name = format!("qos-{pid}-{:x}.scope", now.as_micros());
        self.authenticate()?;
        let call = start_transient_unit(&name, &[&[pid], relatives].concat());
        self.0.get_mut().write_all(&call)?;
        self.read_reply()?;
        // The reply says only that the job is queued.
        let start = Instant::now();
        while start.elapsed() < TIMEOUT {
            let cgroup = hierarchy.cgroup_of(pid).map_err(io::Error::other)?;
            if cgroup.name() == name {
                return Ok(cgroup);
            }
            thread::sleep(Duration::from_millis(2));
        }
        Err(ErrorKind::TimedOut.into())
    }

    fn authenticate(&mut self) -> io::Result<()> {
        let greeting = b"\0AUTH EXTERNAL\r\nDATA\r\nBEGIN\r\n";
        self.0.get_mut().write_all(greeting)?;
        for expected in ["DATA", "OK"] {
            let mut line = String::new();
            self.0.read_line(&mut line)?;
            if !line.starts_with(expected) {
                return Err(ErrorKind::PermissionDenied.into());
            }
        }
        Ok(())
    }

    /// Reads past any signals.
    fn read_reply(&mut self) -> io::Result<()> {
        loop {
            let mut words = [[0; 4]; 4];
            self.0.read_exact(words.as_flattened_mut())?;
            let [[_, kind, ..], body, _serial, fields] = words;
            let fields = u64::from(u32::from_ne_bytes(fields)).next_multiple_of(8);
            io::copy(&mut self.0.by_ref().take(fields), &mut io::sink())?;
            let mut text = Vec::new();
            let length = u32::from_ne_bytes(body).into();
            self.0.by_ref().take(length).read_to_end(&mut text)?;
            match kind {
                METHOD_RETURN => return Ok(()),
                ERROR => {
                    // The body is one string, after its length.
                    let text = String::from_utf8_lossy(text.get(4..).unwrap_or_default());
                    return Err(io::Error::other(text.trim_end_matches('\0')));
                }
                _ => {}
            }
        }
    }
}
