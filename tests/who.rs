//! Naming traffic by who sends it: `qos run`, `--pid`, `--cgroup`, `--unit` and `--netns`.

use std::{
    fs,
    os::unix::fs::chown,
    path::PathBuf,
    process::Command,
    sync::atomic::{AtomicU32, Ordering::Relaxed},
};

use qos_process::{Cgroup, Hierarchy};

use crate::harness::*;

/// What `bursts.py` sends to each port.
const BURST: u64 = 20;

/// A cgroup of the test's own, which is removed with all that is in it.
pub struct Scratch(pub Cgroup);

impl Scratch {
    pub fn new() -> Self {
        let own = Hierarchy::find().unwrap().cgroup_of(std::process::id());
        Self::below(&own.unwrap())
    }

    /// It is named as a slice, so that at the root it can stand in for one.
    pub fn below(parent: &Cgroup) -> Self {
        static COUNT: AtomicU32 = AtomicU32::new(0);
        let number = COUNT.fetch_add(1, Relaxed);
        let cgroup = parent.child(format!("qostest{}x{number}.slice", std::process::id()));
        fs::create_dir(cgroup.directory()).unwrap();
        Self(cgroup)
    }
}

impl Drop for Scratch {
    fn drop(&mut self) {
        let _ = fs::write(self.0.directory().join("cgroup.kill"), "1");
        let _ = qos_lab::wait_for("its end", || (!self.0.is_populated()).then_some(()));
        for cgroup in self.0.subtree().iter().rev() {
            let _ = fs::remove_dir(cgroup.directory());
        }
    }
}

/// A shell that joins `cgroup`, and then runs `line`.
pub fn inside(host: &Host, cgroup: &Cgroup, line: &str) -> Command {
    let procs = cgroup.directory().join("cgroup.procs");
    let script = format!("echo 0 >{}; {line}", procs.display());
    let shell = host.command("sh").word("-c").word(script);
    shell.with_env("XDG_CACHE_HOME", env!("CARGO_TARGET_TMPDIR"))
}

/// The command line of `bursts.py`, and the file that starts and ends it.
struct Bursts {
    line: String,
    trigger: PathBuf,
}

impl Bursts {
    fn new(host: &Host, name: &str, address_and_ports: &str) -> Self {
        let script = host.file("bursts.py", include_str!("programs/bursts.py"));
        let trigger = host.runtime_dir().join(name);
        let line = format!(
            "/usr/bin/python3 -S {script} {} {address_and_ports}",
            trigger.display()
        );
        Self { line, trigger }
    }

    fn send(&self) {
        fs::write(&self.trigger, "").unwrap();
    }

    fn end(&self) {
        fs::remove_file(&self.trigger).unwrap();
    }
}

/// Has a bystander send to port 7000, and checks that the only reservation has counted `packets`.
#[track_caller]
fn assert_counted(bed: &Bed, packets: u64) {
    let sent = |status: &Value| status["reservations"][0]["counters"]["sent_packets"].as_u64();
    bed.sender
        .wait_for_status("its packets", |status| sent(status) >= Some(packets));
    let bystander = Stream::voice().lasting(Duration::from_millis(100));
    let trace = bystander.run(&bed.sender, &bed.receiver, bed.to(7000));
    assert_eq!(trace.unwrap().lost(), 0);
    assert_eq!(sent(&bed.sender.status()), Some(packets));
}

fn a_daemon_is_covered_until_it_ends_and_through_a_restart(engine: Engine) {
    let bed = Bed::pair(engine);
    let scratch = Scratch::new();
    let daemon = Bursts::new(&bed.sender, "go", "10.0.1.2 7000 7001");
    let line = format!(
        "exec {QOS} run --proto udp --to :7000 --rate 1M -- sh -c 'setsid {} >/dev/null 2>&1 &'",
        daemon.line
    );
    // Dropping it kills its process group, which the daemon may not have left yet.
    let run = inside(&bed.sender, &scratch.0, &line).start();
    Finished::of(&run).exits(0).says("stays until they end");
    let is_handed_over = |status: &Value| status["reservations"][0]["handed_over"] == true;
    bed.sender.wait_for_status("the hand-over", is_handed_over);
    bed.managers[0].kill().unwrap();
    let _manager = bed.sender.manager(engine, "eth0", LINK);
    daemon.send();
    assert_counted(&bed, BURST);
    daemon.end();
    bed.sender.wait_for_reservations(0);
    assert_eq!(scratch.0.children().count(), 0);
}

fn a_process_is_covered_with_its_open_sockets_and_children(engine: Engine) {
    let bed = Bed::pair(engine);
    let scratch = Scratch::new();
    for (address, flow, packets) in [
        ("10.0.1.2", "", 2 * BURST),
        ("fd00:1::2", "--proto udp --to :7000", BURST),
    ] {
        let bursts = Bursts::new(&bed.sender, address, &format!("{address} 7000 7001"));
        let program = inside(&bed.sender, &scratch.0, &format!("exec {}", bursts.line)).start();
        program.wait_for("open").unwrap();
        let pid = program.pid();
        let holder = bed.sender.reserve(&format!("--pid {pid} {flow} --rate 1M"));
        bursts.send();
        program.wait_for("sent").unwrap();
        assert_counted(&bed, packets);
        if flow.is_empty() {
            holder.stop().unwrap();
            assert_eq!(scratch.0.processes(), [pid.as_raw().cast_unsigned()]);
        } else {
            bursts.end();
            holder.wait_for("its processes has ended").unwrap();
            holder.wait().unwrap();
        }
        bed.sender.wait_for_reservations(0);
        assert_eq!(scratch.0.children().count(), 0);
    }
}

fn a_standing_reservation_waits_for_its_unit_and_follows_it(engine: Engine) {
    let bed = Bed::pair(engine);
    bed.managers[0].stop().unwrap();
    let slice = Scratch::below(&Hierarchy::find().unwrap().root());
    let name = slice.0.name().replace(".slice", "");
    let unit = slice.0.child(format!("{name}.service"));
    let _manager = bed.sender.configured(&format!(
        "[[interface]]\nname = 'eth0'\nbandwidth = '20M'\nengine = '{engine}'\n\
         [[reservation]]\nname = 'app'\nunit = '{name}'\nrate = '1M'"
    ));
    let early = bed.sender.qos(&format!("reserve --unit {name} --rate 1M"));
    early.finish().exits(3).says("is not running");
    let is_waiting = |status: &Value| status["reservations"][0]["waiting"].is_string();
    for start in 1..=2 {
        bed.sender.wait_for_status("it to wait", is_waiting);
        fs::create_dir(unit.directory()).unwrap();
        bed.sender
            .wait_for_status("the unit", |status| !is_waiting(status));
        let bursts = Bursts::new(&bed.sender, "go", "10.0.1.2 7000");
        bursts.send();
        let program = inside(&bed.sender, &unit, &format!("exec {}", bursts.line)).start();
        program.wait_for("sent").unwrap();
        assert_counted(&bed, start * BURST);
        bursts.end();
        program.wait().unwrap();
        wait_until("its cgroup to go", || {
            fs::remove_dir(unit.directory()).is_ok()
        });
    }
}

fn a_container_is_held_to_its_rate_and_protected(engine: Engine) {
    let bed = Bed::pair(engine);
    let program = cc(&bed.sender, "tests/programs/sender.c", "-static");
    let drain = Drain::bind(&bed.receiver, bed.to(9000), 1);
    let script = bed
        .sender
        .file("container.sh", include_str!("programs/container.sh"));
    let trigger = bed.sender.runtime_dir().join("go");
    let podman = bed
        .sender
        .command("unshare")
        .words("--mount sh")
        .word(script);
    let podman = podman
        .word(&trigger)
        .word(program)
        .words("10.0.1.2 9000 tcp linger")
        .start();
    let pid = podman.wait_for("pid ").unwrap().replace("pid ", "");
    let mend = format!("--netns /proc/{pid}/ns/net");
    let by_process = bed.sender.qos(&format!("reserve --pid {pid} --rate 4M"));
    by_process.finish().exits(3).says(&mend);
    let _held = bed.sender.reserve(&format!("{mend} --rate 4M"));
    // As one connection of seventeen, the container would get under a third of its rate.
    let flood = Flood::tcp(&bed.sender, &bed.receiver, bed.to(5001), 16).unwrap();
    flood.wait_for(Bytes::new(500_000)).unwrap();
    fs::write(trigger, "").unwrap();
    Finished::of(&podman).exits(0);
    let rate = drain.finish_pattern(1_000_000).rate();
    assert_rate("the container", rate, Rate::from_mbit(4), 0.75, 1.1);
}

on_both_engines!(
    a_daemon_is_covered_until_it_ends_and_through_a_restart,
    a_process_is_covered_with_its_open_sockets_and_children,
    a_standing_reservation_waits_for_its_unit_and_follows_it,
    a_container_is_held_to_its_rate_and_protected,
);

#[test]
fn an_ordinary_user_names_only_what_is_theirs() {
    let bed = Bed::pair(Engine::Kernel);
    bed.managers[0].stop().unwrap();
    let _manager = bed.sender.configured(&format!(
        "access.users = ['{NOBODY}']\n[[interface]]\nname = 'eth0'\nbandwidth = '20M'"
    ));
    let scratch = Scratch::new();
    let reserve = |who: &str| {
        bed.sender
            .qos_as(NOBODY, &format!("reserve {who} --rate 1M"))
    };
    let cgroup = format!("--cgroup {} --proto udp --to :7000", scratch.0);
    for who in [&cgroup, "--netns /proc/1/ns/net"] {
        reserve(who).finish().exits(1).says("not this user's");
    }
    let roots = reserve(&format!("--pid {}", std::process::id()));
    roots.finish().exits(1).says("another user's");

    chown(scratch.0.directory(), Some(NOBODY), None).unwrap();
    let holder = reserve(&cgroup).start();
    holder.wait_for("reserved").unwrap();
    let bursts = Bursts::new(&bed.sender, "go", "10.0.1.2 7000 7001");
    bursts.send();
    let program = inside(&bed.sender, &scratch.0, &format!("exec {}", bursts.line)).start();
    program.wait_for("sent").unwrap();
    assert_counted(&bed, BURST);
    holder.stop().unwrap();

    // With no cgroup, each socket is tagged, and still only its packets of the flow count.
    let run = format!("run --proto udp --to :7000 --rate 1M -- {}", bursts.line);
    let run = bed.sender.qos_as(NOBODY, &run).start();
    run.wait_for("a moment late").unwrap();
    run.wait_for("sent").unwrap();
    let counters = &bed.sender.reservations()[0]["counters"];
    assert!(
        counters["sent_packets"].as_u64() <= Some(BURST),
        "{counters}"
    );
}

#[test]
fn a_child_in_another_namespace_is_reported_with_a_mend_that_works() {
    let bed = Bed::pair(Engine::Kernel);
    let inner = bed.lab.host("inner").unwrap();
    let [gateway, _] = bed.lab.link(&bed.sender, &inner).unwrap();
    inner.default_route(&gateway).unwrap();
    bed.sender.set_forwarding(true).unwrap();
    let anchor = inner.command("sleep").word("60").start();
    let bursts = Bursts::new(&bed.sender, "go", "10.0.1.2 7000");
    let enter = format!("nsenter --net=/proc/{}/ns/net", anchor.pid());
    let run = bed
        .sender
        .qos(&format!("run --rate 1M -- {enter} {}", bursts.line))
        .start();
    let warning = run.wait_for("broken").unwrap();
    let mend = warning.split('`').nth(1).unwrap();
    let _held = bed.sender.reserve(&format!("{mend} --rate 1M"));
    bursts.send();
    bed.sender.wait_for_status("its packets", |status| {
        status["reservations"][1]["counters"]["sent_packets"] == BURST
    });
    bursts.end();
    Finished::of(&run).exits(0);
}

#[test]
fn root_runs_a_program_as_another_user() {
    let bed = Bed::pair(Engine::Kernel);
    let run = |user| {
        bed.sender
            .qos(&format!("run -q --rate 1M --user {user} id"))
            .finish()
    };
    let nobody = run("nobody").exits(0);
    assert_eq!(nobody.stdout, bed.sender.shell("id nobody"));
    assert_eq!(nobody.stderr, "");
    run("no-such-user").exits(2).says("there is no user");
}

#[test]
fn the_cgroup_of_a_killed_holder_is_cleared() {
    let bed = Bed::pair(Engine::Kernel);
    let scratch = Scratch::new();
    let program = inside(&bed.sender, &scratch.0, "echo in; exec sleep 60").start();
    program.wait_for("in").unwrap();
    let holder = bed
        .sender
        .reserve(&format!("--pid {} --rate 1M", program.pid()));
    assert_eq!(scratch.0.children().count(), 1);
    bed.managers[0].kill().unwrap();
    holder.kill().unwrap();
    let _manager = bed.sender.manager(Engine::Kernel, "eth0", LINK);
    wait_until("it to be removed", || scratch.0.children().count() == 0);
    assert_eq!(scratch.0.processes().len(), 1);
}

#[test]
fn the_owner_is_told_when_a_process_undoes_a_tag() {
    let bed = Bed::pair(Engine::Kernel);
    let scratch = Scratch::new();
    let script = "from socket import *; import time; s = socket(AF_INET, SOCK_DGRAM); \
                  print(\"open\", flush=True); \
                  [(s.setsockopt(SOL_SOCKET, SO_PRIORITY, 6), time.sleep(0.3)) for _ in range(200)]";
    let line = format!("exec /usr/bin/python3 -S -c '{script}'");
    let program = inside(&bed.sender, &scratch.0, &line).start();
    program.wait_for("open").unwrap();
    let owner = bed
        .sender
        .reserve(&format!("--pid {} --rate 1M", program.pid()));
    assert!(
        owner
            .wait_for("not all is covered")
            .unwrap()
            .contains("qos run")
    );
}
