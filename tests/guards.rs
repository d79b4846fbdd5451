//! Nothing that an ordinary user does stalls a daemon, or gets past a quota of rsvpd's.

mod descriptors;
mod rsvp;

use std::{fs, io::Write, net::TcpStream, os::unix::net::UnixStream, thread, time::Instant};

use nix::sys::resource::{Resource, getrlimit, setrlimit};
use qos_proto::Daemon;

use crate::harness::*;

const ALICE: u32 = 61001;
const BOB: u32 = 61002;
const INTERFACE: &str = "[[interface]]\nname = 'eth0'\nbandwidth = '20M'\n";
const ACCESS: &str = "[access]\nusers = ['61001', '61002']\nmax-rate = '2M'\n";
const RESERVE: &str = "reserve --proto udp --from :7001 --to 10.0.1.2:9000 --rate 1M";
/// What opens an HTTP/2 connection: the preface, and empty settings.
const GREETING: &[u8] = b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n\0\0\0\x04\0\0\0\0\0";

fn rsvpd(host: &Host, config: &str) -> Process {
    host.rsvpd(&format!("--config {}", host.file("rsvpd.toml", config)))
}

/// The manager and rsvpd, both open to Alice and Bob.
fn daemons(host: &Host) -> [Process; 2] {
    let manager = host.configured(&format!("{INTERFACE}{ACCESS}"));
    [manager, rsvpd(host, ACCESS)]
}

fn socket(host: &Host, user: u32, port: u16) -> std::net::UdpSocket {
    act_as(host, user, || std::net::UdpSocket::bind(("0.0.0.0", port))).unwrap()
}

/// Starts `qos ARGS` as `user`, and waits for `text`.
#[track_caller]
fn hold(host: &Host, user: u32, args: &str, text: &str) -> Process {
    let process = host.qos_as(user, args).start();
    process.wait_for(text).unwrap();
    process
}

/// A program of Alice's that holds many UDP sockets: see `crowd.py` for `ports`.
fn crowd(host: &Host, ports: &str) -> Process {
    let program = host
        .command("python3")
        .word(source("tests/programs/crowd.py"));
    let process = program.words(&format!("{ALICE} {ports}")).start();
    process.wait_for("bound").unwrap();
    process
}

/// The processor time of the thread that answers calls, which is what a caller may wait for.
fn runtime_cpu_time(daemon: &Process) -> Duration {
    let stat = fs::read_to_string(format!("/proc/{0}/task/{0}/schedstat", daemon.pid())).unwrap();
    Duration::from_nanos(stat.split(' ').next().unwrap().parse().unwrap())
}

#[test]
fn a_users_other_sockets_cost_the_daemons_nothing() {
    let bed = Bed::new(0, 0);
    let (host, daemons) = (&bed.sender, daemons(&bed.sender));
    let _socket = socket(host, ALICE, 7001);
    let measure = || {
        let before = daemons.each_ref().map(runtime_cpu_time);
        let _held = hold(host, ALICE, RESERVE, "reserved");
        let _accepting = hold(host, ALICE, "accept --proto udp --port 7001", "waiting");
        // Each daemon checks her port again meanwhile.
        thread::sleep(Duration::from_millis(1200));
        [0, 1].map(|index| runtime_cpu_time(&daemons[index]) - before[index])
    };
    let control = measure();
    let _crowd = crowd(host, "10000 30000 1");
    for (crowded, control) in measure().into_iter().zip(control) {
        let allowed = 3 * control + Duration::from_millis(30);
        assert!(crowded < allowed, "{crowded:?} against {control:?}");
    }
}

#[test]
fn a_port_with_too_many_sockets_is_refused() {
    let bed = Bed::new(0, 0);
    let (host, _daemons) = (&bed.sender, daemons(&bed.sender));
    let _crowd = crowd(host, "7001 1 3000");
    let _bobs = socket(host, BOB, 7002);
    let reserve = "reserve --proto udp --to 10.0.1.2:9000 --rate 1M";
    let as_alice = |args: &str| host.qos_as(ALICE, args).finish().exits(1);
    as_alice(&format!("{reserve} --from :7001"));
    as_alice(&format!("{reserve} --from :7001 --rsvp")).says("more than 1024 udp sockets");
    hold(host, BOB, &format!("{reserve} --from :7002"), "reserved");
}

#[test]
fn frames_that_are_no_calls_are_read_at_a_limited_rate() {
    let bed = Bed::new(0, 0);
    let (host, _daemons) = (&bed.sender, daemons(&bed.sender));
    // An unknown type, which a server must skip.
    let frame = [&[0, 0x10, 0, 0xee, 0, 0, 0, 0, 0][..], &[0; 0x1000]].concat();
    for daemon in [Daemon::Manager, Daemon::Rsvpd] {
        let path = daemon.socket(host.runtime_dir());
        let mut stream = act_as(host, NOBODY, || UnixStream::connect(&path)).unwrap();
        socket2::SockRef::from(&stream)
            .set_send_buffer_size(8192)
            .unwrap();
        stream.write_all(GREETING).unwrap();
        let start = Instant::now();
        thread::scope(|scope| {
            scope.spawn(|| (0..64).for_each(|_| stream.write_all(&frame).unwrap()));
            host.qos_as(BOB, "status").finish().exits(0);
        });
        // 260 kB at 250 kB a second, less the burst and the socket's buffer.
        assert!(start.elapsed() > Duration::from_millis(750), "{daemon}");
    }
}

#[test]
fn users_who_fill_the_socket_make_room_for_another() {
    let bed = Bed::new(0, 0);
    let (host, _daemons) = (&bed.sender, daemons(&bed.sender));
    let (_, hard) = getrlimit(Resource::RLIMIT_NOFILE).unwrap();
    setrlimit(Resource::RLIMIT_NOFILE, hard, hard).unwrap();
    let path = Daemon::Manager.socket(host.runtime_dir());
    let fill = |user| {
        act_as(host, user, || {
            [(); 128].map(|()| UnixStream::connect(&path).unwrap())
        })
    };
    let _silent: Vec<_> = (62_000..62_008).map(fill).collect();
    host.qos_as(BOB, "status").finish().exits(0).says("eth0");
}

#[test]
fn silent_clients_do_not_keep_metrics_from_being_scraped() {
    let bed = Bed::new(0, 0);
    let host = &bed.sender;
    let _manager = host.configured(&format!("metrics = '127.0.0.1:9100'\n{INTERFACE}"));
    let connect = |()| TcpStream::connect("127.0.0.1:9100").unwrap();
    let _silent = act_as(host, NOBODY, || [(); 100].map(connect));
    let metrics = host.shell("curl -sf -m 15 --noproxy '*' 127.0.0.1:9100/metrics");
    assert!(metrics.contains("qos_reserved_bps"));
}

/// Starts a manager that admits the group 61500, with its own `/etc/passwd` and `/etc/group`.
fn manager_with_users(host: &Host, passwd: &str, group: &str) -> Process {
    let config = host.file(CONFIG, &format!("{INTERFACE}[access]\ngroups = ['61500']"));
    let manager = host.manager_command(&format!("--config {config}"));
    let script = format!(
        "mount --bind {group} /etc/group && mount --bind {passwd} /etc/passwd && exec \"$@\""
    );
    let mut private = host
        .command("unshare")
        .words("--mount sh -c")
        .word(script)
        .word("sh");
    private.arg(manager.get_program()).args(manager.get_args());
    host.serve(Daemon::Manager, private)
}

#[test]
fn a_member_of_a_listed_group_may_reserve_from_the_first_call() {
    let bed = Bed::new(0, 0);
    let host = &bed.sender;
    let passwd = host.file("passwd", "alice:x:61001:61001::/:\nbob:x:61002:61002::/:\n");
    let _manager = manager_with_users(host, &passwd, &host.file("group", "qos:x:61500:alice\n"));
    let _socket = socket(host, ALICE, 7001);
    hold(host, ALICE, RESERVE, "reserved");
    host.qos_as(BOB, RESERVE)
        .finish()
        .exits(1)
        .says("may not reserve");
}

#[test]
fn a_user_database_that_hangs_stalls_nothing() {
    let bed = Bed::new(0, 0);
    let host = &bed.sender;
    // Opening it waits for a writer, and none comes.
    let passwd = host.runtime_dir().join("passwd");
    nix::unistd::mkfifo(&passwd, nix::sys::stat::Mode::S_IRWXU).unwrap();
    let group = host.file("group", "");
    let manager = manager_with_users(host, passwd.to_str().unwrap(), &group);
    let refused = host.qos_as(ALICE, RESERVE).start();
    host.status();
    Finished::of(&refused)
        .exits(1)
        .says("the user database does not answer");
    host.status();
    assert!(manager.stop().unwrap().success());
}
