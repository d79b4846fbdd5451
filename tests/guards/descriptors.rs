//! Descriptors whose last close blocks, sent to the daemons' sockets.

use std::{
    fs::{self, File},
    io::{IoSlice, Write},
    net::{TcpListener, TcpStream},
    os::{
        fd::{AsFd, AsRawFd},
        unix::{fs::MetadataExt, net::UnixStream},
    },
    path::{Path, PathBuf},
};

use intserv::Handle;
use nix::{
    fcntl::{FallocateFlags, FcntlArg, SealFlag, fallocate, fcntl},
    sys::{
        memfd::{MFdFlags, memfd_create},
        socket::{ControlMessage, MsgFlags, sendmsg},
    },
};
use qos_proto::Daemon;
use qos_shape::attach::{Op, ask_manager};
use socket2::{Domain, SockRef, Socket, Type};

use super::{ALICE, BOB, GREETING, RESERVE, daemons, hold, socket};
use crate::harness::*;

/// A TCP server that reads nothing.
struct Sink(TcpListener);

impl Sink {
    fn on(host: &Host) -> Self {
        let socket = host
            .run(|| Socket::new(Domain::IPV4, Type::STREAM, None))
            .unwrap();
        socket.set_recv_buffer_size(1).unwrap();
        socket
            .bind(&std::net::SocketAddr::from(([127, 0, 0, 1], 0)).into())
            .unwrap();
        socket.listen(4096).unwrap();
        Self(socket.into())
    }

    /// A socket whose last close waits ten minutes for its data to be taken.
    fn lingering(&self) -> TcpStream {
        let mut stream = TcpStream::connect(self.0.local_addr().unwrap()).unwrap();
        let options = SockRef::from(&stream);
        options.set_send_buffer_size(16 * 1024).unwrap();
        options.set_linger(Some(Duration::from_secs(600))).unwrap();
        stream.set_nonblocking(true).unwrap();
        while stream.write(&[0; 4096]).is_ok() {}
        stream
    }

    /// Sends `bytes` with the only copies of `count` such sockets.
    fn send(&self, stream: &UnixStream, bytes: &[u8], count: usize, flags: MsgFlags) {
        let sockets: Vec<_> = (0..count).map(|_| self.lingering()).collect();
        let numbers: Vec<_> = sockets.iter().map(AsRawFd::as_raw_fd).collect();
        let rights = [ControlMessage::ScmRights(&numbers)];
        sendmsg::<()>(
            stream.as_raw_fd(),
            &[IoSlice::new(bytes)],
            &rights,
            flags,
            None,
        )
        .unwrap();
    }
}

fn sockets(host: &Host) -> [PathBuf; 3] {
    let folder = host.runtime_dir();
    let attach = qos_shape::attach::socket_path(folder);
    [
        Daemon::Manager.socket(folder),
        Daemon::Rsvpd.socket(folder),
        attach,
    ]
}

fn threads(daemon: &Process) -> Vec<PathBuf> {
    let tasks = fs::read_dir(format!("/proc/{}/task", daemon.pid())).unwrap();
    tasks.flatten().map(|task| task.path()).collect()
}

/// Runs `work` as Alice while the daemons are stopped, so that the last close is theirs for sure.
fn while_stopped<T: Send>(host: &Host, daemons: &[Process], work: impl FnOnce() -> T + Send) -> T {
    for daemon in daemons {
        daemon.signal(Signal::SIGSTOP);
        let is_stopped = |task: &PathBuf| {
            fs::read_to_string(task.join("stat")).map_or(true, |stat| stat.contains(") T "))
        };
        wait_until("the daemon to stop", || {
            threads(daemon).iter().all(is_stopped)
        });
    }
    act_as(host, ALICE, work)
}

/// Has `send` make its connections to each socket, and checks that the daemons shrug them off.
fn check(send: impl Fn(&Sink, &Path) -> Vec<UnixStream> + Sync) {
    let bed = Bed::new(0, 0);
    let (host, daemons) = (&bed.sender, daemons(&bed.sender));
    let sink = Sink::on(host);
    host.status();
    let usage = |daemon| [descriptors(daemon), threads(daemon).len()];
    let before = daemons.each_ref().map(usage);
    for path in sockets(host) {
        let streams = while_stopped(host, &daemons, || send(&sink, &path));
        daemons
            .iter()
            .for_each(|daemon| daemon.signal(Signal::SIGCONT));
        assert!(host.status()["rsvp"].is_object());
        host.qos_as(BOB, "status").finish().exits(0);
        drop(streams);
    }
    // A look-up of Bob's groups leaves an idle thread, and rsvpd may have reconnected.
    const SLACK: usize = 3;
    for (daemon, before) in daemons.iter().zip(before) {
        wait_until("the descriptors and threads to be given back", || {
            (usage(daemon).into_iter().zip(before)).all(|(now, before)| now <= before + SLACK)
        });
    }
    host.qos_as(ALICE, "status").finish().exits(0);
    for daemon in &daemons {
        assert!(daemon.stop().unwrap().success());
    }
}

/// Ten connections, so that a leak shows, on which `send` has written.
fn connections(path: &Path, send: impl Fn(&UnixStream)) -> Vec<UnixStream> {
    let connect = |_| UnixStream::connect(path).unwrap();
    (0..10)
        .map(connect)
        .inspect(|stream| send(stream))
        .collect()
}

#[test]
fn one_that_is_read() {
    check(|sink, path| {
        connections(path, |stream| {
            sink.send(stream, GREETING, 1, MsgFlags::empty())
        })
    });
}

#[test]
fn one_on_an_out_of_band_byte() {
    check(|sink, path| {
        connections(path, |mut stream| {
            sink.send(stream, &GREETING[..1], 1, MsgFlags::MSG_OOB);
            stream.write_all(GREETING).unwrap();
        })
    });
}

#[test]
fn one_that_is_unread_when_the_daemon_hangs_up() {
    check(|sink, path| {
        connections(path, |mut stream| {
            stream.write_all(&[0xff; 64 * 1024]).unwrap();
            sink.send(stream, b"x", 1, MsgFlags::empty());
        })
    });
}

#[test]
fn more_than_a_request_may_have() {
    check(|sink, path| {
        connections(path, |stream| {
            sink.send(stream, GREETING, 5, MsgFlags::empty())
        })
    });
}

#[test]
fn ones_on_connections_past_the_limit() {
    check(|sink, path| {
        let mut streams: Vec<_> = (0..128)
            .map(|_| UnixStream::connect(path).unwrap())
            .collect();
        streams.extend(connections(path, |stream| {
            sink.send(stream, GREETING, 1, MsgFlags::empty())
        }));
        streams
    });
}

#[test]
fn a_page_brings_no_more_memory_than_its_size() {
    let bed = Bed::new(0, 0);
    let (host, _daemons) = (&bed.sender, daemons(&bed.sender));
    let _socket = socket(host, ALICE, 7001);
    let _held = hold(host, ALICE, RESERVE, "reserved");
    let handle = Handle(host.reservations()[0]["handle"].as_u64().unwrap());
    let page = File::from(memfd_create("page", MFdFlags::MFD_ALLOW_SEALING).unwrap());
    page.set_len(4096).unwrap();
    fallocate(&page, FallocateFlags::FALLOC_FL_KEEP_SIZE, 0, 16 << 20).unwrap();
    let seals = SealFlag::F_SEAL_SHRINK | SealFlag::F_SEAL_GROW | SealFlag::F_SEAL_SEAL;
    fcntl(&page, FcntlArg::F_ADD_SEALS(seals)).unwrap();
    let share = || ask_manager(host.runtime_dir(), Op::Share, handle, page.as_fd());
    act_as(host, ALICE, share).unwrap().unwrap();
    // It may be one huge page.
    assert!(512 * page.metadata().unwrap().blocks() <= 2 << 20);
}

#[test]
fn ones_in_the_backlog_at_shutdown() {
    let bed = Bed::new(0, 0);
    let (host, daemons) = (&bed.sender, daemons(&bed.sender));
    let sink = Sink::on(host);
    let send = |stream: &UnixStream| sink.send(stream, GREETING, 1, MsgFlags::empty());
    let _streams = while_stopped(host, &daemons, || {
        sockets(host).map(|path| connections(&path, send))
    });
    for daemon in &daemons {
        daemon.signal(Signal::SIGTERM);
        daemon.signal(Signal::SIGCONT);
        assert!(daemon.wait().unwrap().success());
    }
    assert!(!host.shell("tc qdisc show dev eth0").contains("htb"));
}
