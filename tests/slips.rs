//! Flags and files as people type them: taken, warned of, or refused with the line and the mend.

use crate::harness::*;

const ETH0: &str = "[[interface]]\nname = 'eth0'\nbandwidth = '20mbit'\n";
const CALL: &str = "[[reservation]]\nname = 'call'\nproto = 'udp'\nrate = '1mbit'\n";
const ALTQ: &str = "; the uplink\nInterface eth0 bandwidth 20M cbq\n\
                    class cbq eth0 root NULL pbandwidth 100 default\n";
const RSVPD: &str = "refresh = '30s'\n";
const SCENARIO: &str = "duration = '1s'\n[[link]]\nname = 'l'\nbandwidth = '1mbit'\n\
                        [[source]]\nname = 's'\nkind = 'constant'\n";

fn host() -> Host {
    Lab::new().unwrap().host("a").unwrap()
}

/// `qos check` on a file of `before` and then `line`, which it must name.
#[track_caller]
fn check_line(host: &Host, before: &str, line: &str) -> Finished {
    let path = host.file("typed", &format!("{before}{line}\n"));
    let number = before.lines().count() + 1;
    let checked = host.qos("check").word(path).finish();
    checked.says(&format!("line {number}: "))
}

#[test]
fn a_doubtful_value_opens_with_a_warning_in_every_kind_of_file() {
    let host = host();
    let call = format!("{ETH0}{CALL}");
    let root = "discipline.cbq.class = [{ name = 'root', share = 100, default = true },\n";
    let cbq = format!("{ETH0}{root}");
    let simulated =
        format!("{SCENARIO}rate = '1mbit'\n[[link]]\nname = 'm'\nbandwidth = '1mbit'\n{root}");
    let paced = format!("{SCENARIO}rate = '1mbit'\n");
    for (before, line, mend) in [
        (&*call, "to = '2001:db8::9:5004'", "[2001:db8::9]:5004"),
        (&call, "from = '2001:db8::9:5004'", "[2001:db8::9]:5004"),
        (&call, "delay = '5m'", "5ms"),
        (ETH0, "memory = 256", "256MiB"),
        (ETH0, "download = 100000", "100000kbit"),
        (&format!("{ETH0}[access]\n"), "max-rate = 10", "10mbit"),
        (&format!("{ETH0}[access]\n"), "max-memory = 32", "32MiB"),
        (ETH0, "replace-qdisc = yes", "replace-qdisc = true"),
        (ETH0, "guaranteed.max-share = 50%", "\"50%\""),
        (RSVPD, "interfaces = ['eth0, eth1']", "\"eth0\", \"eth1\""),
        (
            RSVPD,
            "udp-interfaces = ['eth0 eth1']",
            "\"eth0\", \"eth1\"",
        ),
        (RSVPD, "access.max-rate = 10", "10mbit"),
        (RSVPD, "limits.neighbor-bandwidth = 10", "10mbit"),
        (RSVPD, "limits.neighbor-memory = 256", "256MiB"),
        ("interfaces = []\n", "refresh = '5m'", "5min"),
        (SCENARIO, "rate = 1", "1mbit"),
        (
            &cbq,
            "{ name = 'a', parent = 'root', share = 0 }]",
            "never sent",
        ),
        (
            &simulated,
            "{ name = 'a', parent = 'root', share = 0 }]",
            "never sent",
        ),
        (ALTQ, "class cbq eth0 a root", "no share and no `borrow`"),
        (ALTQ, "class cbq eth0 a root exactbandwidth 10", "10mbit"),
        (&paced, "stop = '5m'", "5ms"),
    ] {
        let checked = check_line(&host, before, line);
        checked.exits(0).says("warning").says(mend);
    }
}

#[test]
fn what_has_one_meaning_is_the_same_config_as_its_plain_form() {
    let host = host();
    let convert = |text: &str| {
        let converted = host.qos("check --toml").word(host.file("typed", text));
        let converted = converted.finish().exits(0);
        assert_eq!(converted.stderr, "", "{text}");
        converted.stdout
    };
    let plain = format!(
        "metrics = '127.0.0.1:9470'\n{ETH0}{CALL}min-packet = 200\nmax-packet = 1200\n\
         reserved-rate = '2mbit'\n[access]\nusers = ['1000']\n"
    );
    let expected = convert(&plain);
    for (written, typed) in [
        ("[[interface]]", "[interface]"),
        ("[[interface]]", "[[interfaces]]"),
        ("[[reservation]]", "[reservations]"),
        ("['1000']", "[1000]"),
        ("['1000']", "1000"),
        ("'udp'", "17"),
        ("127.0.0.1", "localhost"),
        ("= 200", "= '200'"),
        ("1200", "'1.2kB'"),
        ("min-packet", "min_packet"),
    ] {
        assert_eq!(convert(&plain.replace(written, typed)), expected, "{typed}");
    }
    let path = host.file("rsvpd", "interfaces = 'eth0'\nmetrics = 'localhost:9470'");
    let checked = host.qos("check").word(path).finish();
    checked.exits(0).says("config for rsvpd").says("eth0");
}

#[test]
fn a_fault_names_its_line_and_its_mend_in_every_kind_of_file() {
    let host = host();
    let call = format!("{ETH0}{CALL}");
    for (before, line, mend) in [
        (ETH0, "discipline = 'cbq'", "write discipline.cbq.class"),
        (ETH0, "delay = '1ms'", "the least for this link"),
        (ETH0, "guaranteed.max-share = 12,5", "12.5"),
        (ETH0, "metrics = '127.0.0.1:9470'", "the top of the file"),
        (&call, "to = 5004", ":5004"),
        (&call, "to = 'no-such-host:5004'", "/etc/hosts"),
        (
            ETH0,
            &CALL.replace("proto = 'udp'", "to = ':9'"),
            "add proto",
        ),
        (
            "refresh = '30s'\n[limits]\n",
            "metrics = ':9470'",
            "the top of the file",
        ),
        (SCENARIO, "rate = 1,5mbit", "1.5mbit"),
    ] {
        check_line(&host, before, line).exits(1).says(mend);
    }
}

#[test]
fn a_daemon_logs_the_warnings_of_its_file() {
    let host = host();
    let manager = host.configured("[access]\nmax-rate = 10");
    manager.wait_for("10mbit").unwrap();
    let path = host.file("rsvpd.toml", "interfaces = ['eth0, eth1']");
    let rsvpd = host.rsvpd(&format!("--config {path}"));
    rsvpd.wait_for("each by itself").unwrap();
}

#[test]
fn a_slip_in_the_flags_gets_its_mend() {
    let host = host();
    for (args, status, mend) in [
        ("reserve --to :5004 --rate 1M", 2, "add `--proto udp`"),
        ("run --from :5004 --rate 1M true", 2, "add `--proto udp`"),
        ("sim csfq", 1, "match:\n  csfq-single"),
        ("sim resevrations", 1, "match:\n  reservations"),
        ("run echo hi --rate 1M", 2, "`qos run --rate 1M -- echo hi`"),
        (
            "run --name x -- rsync -a --limit=6M --quiet a* b",
            2,
            "`qos run --name x --limit=6M -- rsync -a --quiet 'a*' b`",
        ),
        // These get as far as the manager.
        ("run --limit 1M curl --rate 2/s", 1, "qos-manager"),
        ("run --rate 1M --delay 5m true", 1, "5ms"),
        ("run --rate 5000 true", 1, "5000kbit"),
        (
            "reserve --proto udp --to 2001:db8::9:5004 --rate 1M",
            1,
            "[2001:db8::9]:5004",
        ),
    ] {
        host.qos(args).finish().exits(status).says(mend);
    }
}

#[test]
fn a_host_name_covers_what_is_sent_to_each_of_its_addresses() {
    let bed = Bed::pair(Engine::Kernel);
    let ends = [bed.to(5004), bed.to6(5004)];
    let hosts = ends
        .map(|end| format!("{} pbx.example\n", end.ip()))
        .concat();
    let hosts = bed.sender.file("hosts", &hosts);
    // The lab's list of hosts stands in for the machine's, for one program.
    let start = |args: &str| {
        let script = format!("mount --bind {hosts} /etc/hosts; exec {QOS} {args}");
        let shell = bed.sender.command("unshare").words("--mount sh -ec");
        shell
            .word(script)
            .with_env("XDG_CACHE_HOME", env!("CARGO_TARGET_TMPDIR"))
            .start()
    };
    let flow = "--proto udp --to pbx.example:5004 --rate 1M";
    let holder = start(&format!("reserve {flow}"));
    holder.wait_for("reserved").unwrap();

    let stream = Stream::voice().lasting(Duration::from_millis(100));
    let sent = |to| {
        stream
            .run(&bed.sender, &bed.receiver, to)
            .unwrap()
            .arrivals
            .len()
    };
    let covered: usize = ends.map(sent).iter().sum();
    assert!(sent(bed.to(5006)) > 0);
    bed.sender.wait_for_status("the packets", |status| {
        status["reservations"][0]["counters"]["sent_packets"] == covered
    });

    holder.stop().unwrap();
    bed.sender.wait_for_reservations(0);
    let send = |to| format!("echo a | socat -u - UDP:{to}; ");
    let sends = [bed.to(5006), ends[0], ends[1]].map(send).concat();
    let run = start(&format!("run {flow} -- sh -c '{sends}echo sent; sleep 60'"));
    run.wait_for("sent").unwrap();
    bed.sender
        .wait_for_status("the program's packets", |status| {
            status["reservations"][0]["counters"]["sent_packets"] == 2
        });
}

#[test]
fn localhost_is_a_host_name_in_flags_and_in_the_config() {
    let host = host();
    let _manager =
        host.configured(&format!("{ETH0}{CALL}to = 'localhost:5006'").replace("eth0", "lo"));
    let _holder = host.reserve("--proto udp --to localhost:5004 --rate 1M");
    let flows = Value::from(host.wait_for_reservations(2)).to_string();
    assert!(
        flows.contains("127.0.0.1:5004") && flows.contains("127.0.0.1:5006"),
        "{flows}"
    );
}
