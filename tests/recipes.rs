//! Each recipe, typed from its page, and judged by what then arrives on a full link. Programs such
//! as a softphone have stand-ins, and the page's addresses become the lab's.

use std::{fs, net::SocketAddr, path::Path};

use qos_process::Hierarchy;

use crate::{
    harness::*,
    who::{Scratch, inside},
};

const PAGE: &str = "docs/recipes.md";
/// What `call.py` sends.
const CALL_PACKETS: u64 = 200;
/// The port that `upload.sh` sends to.
const UPLOAD_PORT: u16 = 5201;
/// With this many others, a flow's fair share of the link is about 2 Mbit/s.
const RIVALS: usize = 8;
const CALL_DELAY: Duration = Duration::from_millis(20);

/// A host behind a modem, on which the page's first command has been typed.
struct Desk {
    running: Vec<Process>,
    machine: Machine,
    bed: Bed,
}

impl Desk {
    fn new() -> Self {
        let bed = Bed::new(0, 0);
        let mut machine = Machine::new(&bed.sender);
        machine
            .environment
            .push(("FAR_HOST", bed.destination().v4.to_string()));
        machine.install("linphone", "call.py");
        machine.install("podman", "podman.sh");
        for name in ["rsync", "obs"] {
            machine.install(name, "upload.sh");
        }
        let running = Vec::new();
        let mut desk = Self {
            running,
            machine,
            bed,
        };
        desk.enter(&recipe("Recipes")[0]);
        desk
    }

    fn enter(&mut self, line: &str) {
        self.running.extend(self.machine.enter(line));
    }

    fn rivals(&self) -> Flood {
        let bed = &self.bed;
        let flood = Flood::tcp(&bed.sender, &bed.receiver, bed.to(9000), RIVALS).unwrap();
        flood.wait_for(Bytes::new(500_000)).unwrap();
        flood
    }

    /// Starts the far end of an upload, has `start` start the near end, and waits until it runs.
    fn upload(&mut self, start: impl FnOnce(&mut Self)) -> Iperf {
        let server = Iperf::server(&self.bed.receiver, UPLOAD_PORT);
        start(self);
        Iperf::of(self.running.pop().unwrap(), server).warmed_up()
    }

    /// Types `line`, which makes a call, and asserts that its reservation carried all of it in time.
    fn assert_call_is_protected(&self, line: &str) {
        let sink = Sink::bind(&self.bed.receiver, self.bed.to(5004)).unwrap();
        let call = self.machine.typed(line.trim_end_matches('&')).start();
        call.wait_for("hung up").unwrap();
        let trace = sink.finish(CALL_PACKETS).unwrap();
        assert!(
            trace.lost() == 0 && trace.median_delay() < CALL_DELAY,
            "{trace:?}"
        );
        assert_eq!(counted(&self.bed.sender, "name", "linphone"), CALL_PACKETS);
    }
}

/// The lines of the first block under a heading.
fn recipe(section: &str) -> Vec<String> {
    blocks_under(PAGE, section)[0].lines()
}

/// The packets that the reservation with this `value` in `field` has sent.
#[track_caller]
fn counted(host: &Host, field: &str, value: &str) -> u64 {
    let all = host.reservations();
    let one = all.iter().find(|one| one[field] == value).unwrap();
    one["counters"]["sent_packets"].as_u64().unwrap()
}

fn goodput(upload: &Iperf) -> Rate {
    upload
        .during(|| std::thread::sleep(Duration::from_secs(2)))
        .1
}

#[test]
fn the_readme_protects_a_call_and_caps_a_backup() {
    let mut desk = Desk::new();
    let [call, backup, top] = &blocks_under("README.md", "qos")[1].lines()[..] else {
        panic!("the example has three commands");
    };
    let backup = desk.upload(|desk| desk.enter(backup));
    assert_rate(
        "the backup",
        goodput(&backup),
        Rate::from_mbit(6),
        0.8,
        1.05,
    );
    let _rivals = desk.rivals();
    desk.assert_call_is_protected(call);
    let mut top = Terminal::start(desk.machine.typed(top));
    top.says("rsync");
    top.press("q");
    top.exits(0);
}

#[test]
fn a_call_beside_a_backup() {
    let mut desk = Desk::new();
    let lines = recipe("A call beside a backup");
    let backup = desk.upload(|desk| desk.enter(&lines[0]));
    let ((), rate) = backup.during(|| {
        desk.assert_call_is_protected(&lines[1]);
        std::thread::sleep(Duration::from_secs(1));
    });
    assert_rate("the backup", rate, LINK, 0.7, 1.0);
}

#[test]
fn a_stream_beside_uploads() {
    let mut desk = Desk::new();
    let _rivals = desk.rivals();
    let line = &recipe("A stream beside uploads")[0];
    let stream = desk.upload(|desk| desk.enter(&format!("{line} &")));
    assert_rate("the stream", goodput(&stream), Rate::from_mbit(6), 1.0, 3.0);
}

#[test]
fn a_robots_dds_traffic() {
    let mut desk = Desk::new();
    desk.enter(&recipe("A robot's DDS traffic")[0]);
    let _rivals = desk.rivals();
    let bed = &desk.bed;
    // Each sample takes three fragments.
    let samples = Stream {
        size: 4000,
        ..Stream::new(Rate::from_mbit(6)).lasting(Duration::from_secs(1))
    };
    let send = |port| {
        samples
            .run(&bed.sender, &bed.receiver, bed.to(port))
            .unwrap()
    };
    let (reserved, other_domain) = (send(7411), send(7661));
    assert_eq!(reserved.lost(), 0, "{reserved:?}");
    assert_eq!(counted(&bed.sender, "name", "dds"), 3 * reserved.sent);
    assert!(
        reserved.median_delay() * 3 < other_domain.median_delay(),
        "{reserved:?} {other_domain:?}"
    );
}

#[test]
fn a_databases_replication() {
    let mut desk = Desk::new();
    let unit = Scratch::below(&Hierarchy::find().unwrap().root());
    let name = unit
        .0
        .directory()
        .file_name()
        .unwrap()
        .to_str()
        .unwrap()
        .to_owned();
    let [table, reload] = &blocks_under(PAGE, "A database's replication")[..] else {
        panic!("the recipe has a table and a command");
    };
    let table = table
        .text
        .replace("postgresql@15-main", &name)
        .replace("192.0.2.9", "10.0.1.2");
    let config = &desk.machine.config;
    fs::write(config, fs::read_to_string(config).unwrap() + &table).unwrap();
    desk.enter(reload.text.trim());
    desk.bed.sender.wait_for_reservations(1);

    let _rivals = desk.rivals();
    assert_eq!(counted(&desk.bed.sender, "name", "replication"), 0);
    let replication = desk.upload(|desk| {
        let program = source("tests/programs/upload.sh");
        let database = inside(&desk.bed.sender, &unit.0, program.to_str().unwrap());
        desk.running
            .push(database.with_env("FAR_HOST", "10.0.1.2").start());
    });
    assert_rate(
        "replication",
        goodput(&replication),
        Rate::from_mbit(10),
        0.85,
        1.9,
    );
}

fn masquerade(router: &Host, uplink: &str) {
    router.set_forwarding(true).unwrap();
    router.shell(&format!(
        "nft 'table ip nat {{ chain out {{ type nat hook postrouting priority srcnat; \
         oifname {uplink} masquerade; }}; }}'"
    ));
}

#[test]
fn a_container() {
    let mut desk = Desk::new();
    let container = desk.bed.lab.host("web").unwrap();
    let [gateway, _] = desk.bed.lab.link(&desk.bed.sender, &container).unwrap();
    container.default_route(&gateway).unwrap();
    masquerade(&desk.bed.sender, "eth0");
    let init = container.command("sleep").word("60").start();
    desk.machine
        .environment
        .push(("CONTAINER_PID", init.pid().to_string()));
    desk.enter(&recipe("A container").join("\n"));

    let far = &desk.bed.receiver;
    let upload = Iperf::start(&container, far, desk.bed.to(UPLOAD_PORT), "-t 60 -C cubic");
    let upload = upload.warmed_up();
    assert_rate("alone", goodput(&upload), Rate::from_mbit(9), 0.8, 1.05);
    let _rivals = desk.rivals();
    assert_rate(
        "beside others",
        goodput(&upload),
        Rate::from_mbit(6),
        0.85,
        1.55,
    );
}

/// A call that the phone starts, and that is answered through the router's NAT.
fn two_way_call(phone: &Host, far: &Host, address: SocketAddr) -> [Trace; 2] {
    let voice = Stream::voice().lasting(Duration::from_secs(1));
    let near_socket = phone.udp("0.0.0.0:0");
    let far_socket = far.udp(&address.to_string());
    far_socket
        .set_read_timeout(Some(Duration::from_millis(300)))
        .unwrap();
    let outside = qos_lab::wait_for("the call to ring", || {
        near_socket.send_to(b"ring", address).unwrap();
        far_socket.recv_from(&mut [0; 4]).ok()
    });
    let ways = [
        (&near_socket, &far_socket, address),
        (&far_socket, &near_socket, outside.unwrap().1),
    ];
    ways.map(|(from, to, address)| {
        let sink = Sink::on(to.try_clone().unwrap()).unwrap();
        sink.finish(voice.send(from, address).unwrap()).unwrap()
    })
}

#[test]
fn a_home_router() {
    // The phone, the router, the line, the provider, and a server.
    let bed = Bed::new(2, 1);
    let (phone, router, far) = (&bed.sender, &bed.routers[0], &bed.receiver);
    masquerade(router, "eth1");
    let load = |port, way| {
        let flags = format!("-t 60 -P 4 -C cubic {way}");
        Iperf::start(phone, far, bed.to(port), flags.trim()).warmed_up()
    };
    let upload = || load(5202, "");
    let download = || load(5201, "--reverse");
    let call_beside = |_transfers: &[Iperf]| two_way_call(phone, far, bed.to(5004));
    // One at a time, since a full queue delays the other way's acknowledgements, and that way's
    // own queue may then stay empty.
    let [outgoing, _] = call_beside(&[upload()]);
    let [_, incoming] = call_beside(&[download()]);
    let before = [outgoing, incoming];

    let machine = Machine::new(router);
    let lab_line = |line: &String| {
        line.replace("192.168.1.50", "10.0.1.1")
            .replace("100mbit", "20mbit")
    };
    let lines: Vec<_> = recipe("A home router").iter().map(lab_line).collect();
    let _running: Vec<_> = lines.iter().map(|line| machine.enter(line)).collect();
    let after = call_beside(&[download(), upload()]);
    for ((before, after), direction) in before.iter().zip(&after).zip(["out", "in"]) {
        let is_protected = after.lost() == 0 && after.median_delay() * 5 < before.median_delay();
        assert!(is_protected, "{direction}: {before:?}, and then {after:?}");
        assert!(
            counted(router, "direction", direction) >= after.sent,
            "{direction}"
        );
    }
}

#[test]
fn an_rsvp_lab() {
    let [build, remove] = &blocks_under(PAGE, "An RSVP lab")[..] else {
        panic!("the recipe has two scripts");
    };
    // A busy machine may need more than the page's pause.
    let ready = "for socket in a/manager r/manager a/rsvpd r/rsvpd b/rsvpd; do \
                 until [ -S /run/qos-$socket.sock ]; do sleep 0.1; done; done; \
                 until on b ss -Hltn | grep -q .; do sleep 0.1; done; sleep 1";
    let build = build
        .text
        .replace("sleep 2", ready)
        .replace("--background", "--duration 2s --background");
    // With a /run of its own, the namespaces' names and the sockets go when the shell does.
    let script = format!(
        "mount -t tmpfs none /run\nPATH={}:$PATH\nsudo() {{ \"$@\"; }}\n{build}{}wait",
        Path::new(QOS).parent().unwrap().display(),
        remove.text
    );
    let host = Lab::new().unwrap().host("a").unwrap();
    let shell = host
        .command("unshare")
        .words("--mount bash -ec")
        .word(script);
    Finished::of(&shell.start()).exits(0).says("promise kept");
}
