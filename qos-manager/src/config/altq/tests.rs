use qos_daemon::config::parse_toml;

use super::*;

const CBQ: &str = "interface e0 bandwidth 10M cbq\nclass cbq e0 root NULL pbandwidth 100 default\n";

#[test]
fn it_means_the_same_as_its_toml() {
    let altq = "interface e0\\\n bandwidth 1.5M efficient cbq-prr # note\n\
                    class cbq e0 root NULL pbandwidth 100 default\n\
                    class cbq e0 web root exactbandwidth 120K borrow red maxdelay 1000 packetsize 1K maxburst 4 minburst 2\n\
                    filter e0 web ruleno 7 10.1.0.0 netmask 0xffff0000 80 0 0 6 tos 0x10 tosmask 0xfc\n\
                    filter6 e0 web ::0 0 2001:db8::/32 53 17 flowlabel 9\n\
                    interface e1 bandwidth 2M qlimit 50 jobs\n\
                    class jobs e1 a NULL priority 1 default adc -1\n\
                    class jobs e1 b NULL priority 0 adc 2000 alc 0.01 arc 1M rdc 2 rlc -1\n";
    let toml = "[[interface]]\nname = 'e0'\nbandwidth = '1500k'\n[interface.discipline.cbq]\nefficient = true\npacket-round-robin = true\n\
                    class = [{ name = 'root', share = 100, default = true },\n\
                    { name = 'web', parent = 'root', rate = '120k', borrow = true, red = true, qlimit = 14, burst = 4096 }]\n\
                    filter = [{ class = 'web', rule = 7, family = 'ipv4', to = '10.1.0.0/16', to-port = 80, proto = 'tcp', tos = 16, tos-mask = 252 },\n\
                    { class = 'web', family = 'ipv6', from = '2001:db8::/32', from-port = 53, proto = 'udp', flow-label = 9 }]\n\
                    [[interface]]\nname = 'e1'\nbandwidth = '2M'\n[interface.discipline.jobs]\nqlimit = 50\n\
                    class = [{ name = 'b', max-delay = '2ms', max-loss = 0.01, min-rate = '1M', delay-ratio = 2 }, { name = 'a', default = true }]";
    assert!(is_altq(altq) && !is_altq(toml) && !is_altq("interface = []"));
    let (config, notes) = parse(altq).unwrap();
    assert_eq!(Ok(&config), parse_toml(toml).as_ref());
    assert_eq!(Ok(&config), parse_toml(&config.to_toml()).as_ref());
    assert_eq!(
        notes.iter().map(|note| note.line).collect::<Vec<_>>(),
        [Some(4), Some(9)]
    );
}

#[test]
fn each_fault_has_its_line() {
    for (line, expected) in [
        ("interface e1 bandwidth 1M hfsc", "hfsc is not supported"),
        (
            "class cbq e0 a root pbandwith 5",
            "did you mean `pbandwidth`",
        ),
        ("class cbq e0 a root pbandwidth 101", "from 0 to 100"),
        ("class cbq e0 a nobody pbandwidth 1", "must come before it"),
        ("class cbq e0 a root pbandwidth", "pbandwidth needs"),
        (
            "class cbq e0 a root pbandwidth 1 rio",
            "rio is not supported",
        ),
        ("class jobs e0 a NULL", "has the cbq discipline"),
        ("class cbq e9 a root", "no `interface e9`"),
        ("filter e0 nobody 0 0 0 0 6", "no class"),
        (
            "filter e0 root 10.0.0.0 netmask 0xff00ff00 0 0 0 6",
            "contiguous",
        ),
        ("filter e0 root example.org 0 0 0 6", "not an address"),
        ("filter e0 root 0 http 0 0 6", "the port needs a number"),
        ("filter e0 root 0 0 0 0 6 tosmask 3", "tosmask needs a tos"),
        ("filter e0 root 0 0 0 0 6 dscp 64", "from 0 to 63"),
        (
            "class cbq e0 a root pbandwidth 12,5",
            "a point for decimals",
        ),
        (
            "class cbq e0 a root bandwidth 5M",
            "exactbandwidth for a rate",
        ),
        (
            "class cbq e0 a root pbandwidth 1 exactbandwidth 1M",
            "not both",
        ),
        ("class e0 a root", "the discipline comes first"),
        ("interface e0 bandwidth 1M fifoq", "twice: see line 1"),
        ("interface e1 bandwidth 10,000,000 fifoq", "no comma"),
        ("interface e1 bandwidth 10MB fifoq", "bits a second"),
        ("pbandwidth 5", "to continue it"),
    ] {
        let fault = parse(&format!("{CBQ}{line}")).unwrap_err().to_string();
        assert!(
            fault.starts_with("line 3: ") && fault.contains(expected),
            "{fault}"
        );
    }
}

const JOBS: &str = "interface e0 bandwidth 10M jobs\nclass jobs e0 a NULL default\n";

#[test]
fn what_has_one_meaning_is_taken_without_a_warning() {
    let plain = "interface e0 bandwidth 10M cbq\n\
                 class cbq e0 root NULL pbandwidth 100 default\n\
                 class cbq e0 Web root pbandwidth 50 maxdelay 100 packetsize 1K admission cntlload\n\
                 filter e0 Web name f 0 80 0 0 6 tos 0x10\n\
                 interface e1 bandwidth 1M jobs\n\
                 class jobs e1 a NULL default adc 20500 alc 0.01 rdc -1\n";
    let expected = parse(plain).unwrap();
    assert_eq!(expected.1, []);
    for (written, typed) in [
        ("interface", "Interface"),
        ("interface e0", "; the uplink \\\ninterface e0"),
        ("interface e0", "// the uplink\ninterface e0"),
        ("\n", " ; a comment\n"),
        ("\n", ";\n"),
        (" bandwidth", " \\ ; a comment\n bandwidth"),
        ("cbq", "CBQ"),
        ("pbandwidth", "PBandwidth"),
        ("cntlload", "CNTLLOAD"),
        ("NULL", "null"),
        ("bandwidth 10M", "bandwidth=10M"),
        ("bandwidth 10M", "bandwidth = 10M"),
        ("10M", "10Mbps"),
        ("10M", "10Mb"),
        ("10M", "10 M"),
        ("10M", "10 Mbit/s"),
        ("10M", "10000000"),
        ("50 ", "50% "),
        ("50 ", "50 % "),
        ("maxdelay 100", "maxdelay 0.1s"),
        ("1K", "1KB"),
        ("1K", "1 KiB"),
        ("name f", "name ;f"),
        ("0 80 0 0 6", "any 80 * any TCP"),
        ("0x10", "0X10"),
        ("20500", "20.5 ms"),
        ("0.01", "1%"),
        ("-1", "−1"),
    ] {
        let text = plain.replace(written, typed);
        assert!(text != plain && is_altq(&text), "{text}");
        assert_eq!(parse(&text).as_ref(), Ok(&expected), "{text}");
    }
}

#[test]
fn a_class_named_null_is_still_a_parent() {
    let text = format!("{CBQ}class cbq e0 null root pbandwidth 9\nclass cbq e0 a null borrow");
    let toml = parse(&text).unwrap().0.to_toml();
    assert!(toml.contains("parent = \"null\""), "{toml}");
}

#[test]
fn a_wrong_first_line_is_a_fault_of_altq_and_toml_stays_toml() {
    for (first, expected) in [
        ("interfase e1 bandwidth 1M cbq", "did you mean `interface`"),
        ("My router", "start a comment with #"),
        ("altq on em0 cbq bandwidth 2Mb", "pf.conf"),
    ] {
        let text = format!("{first}\n{CBQ}");
        let fault = parse(&text).unwrap_err().to_string();
        assert!(is_altq(&text) && fault.starts_with("line 1: "), "{fault}");
        assert!(fault.contains(expected), "{fault}");
    }
    for toml in [
        "; a comment\n[[interface]]",
        "My router\n[[interface]]\nclass x",
        "interfaces = []",
        "interfaces=[]",
        "interface.name = 'e0'",
        "interface . name = 'e0'",
        "interfaces: [e0]",
    ] {
        assert!(!is_altq(toml), "{toml}");
    }
}

#[test]
fn each_likely_slip_opens_with_a_warning_on_its_line() {
    for (start, line, expected) in [
        (CBQ, "class cbq e0 a root", "no share and no `borrow`"),
        (CBQ, "class cbq e0 a root pbandwidth 0", "never sent"),
        (CBQ, "class cbq e0 a root exactbandwidth 0", "never sent"),
        (CBQ, "class cbq e0 a root exactbandwidth 2", "2 bit/s"),
        (CBQ, "class cbq e0 a root pbandwidth 0.5", "per cent"),
        (
            CBQ,
            "class cbq e0 a root pbandwidth 5 pbandwidth 6",
            "twice",
        ),
        (
            CBQ,
            "class cbq e0 a root pbandwidth 5 maxdelay 1m",
            "minutes",
        ),
        (CBQ, "interface e1 bandwidth 100000 fifoq", "100 kbit/s"),
        (CBQ, "interface e1,e2 bandwidth 1M fifoq", "each by itself"),
        (CBQ, "interface e1 bandwidth 1M cbq fifoq", "replaces cbq"),
        (CBQ, "filter e0 root 0 0 0 0 0 tos 46", "match DSCP 46"),
        (CBQ, "filter6 e0 root 0 0 0 0 0 tclass 3", "match DSCP 3"),
        (CBQ, "filter e0 root 0 8 0 0 1", "1 has no ports"),
        (
            CBQ,
            "filter e0 root 0 netmask 0xff000000 0 0 0 6",
            "no effect",
        ),
        (JOBS, "class jobs e0 b NULL priority 1 adc 20", "20 µs"),
        (JOBS, "class jobs e0 b NULL priority 1 alc 1", "0.01 for 1%"),
        (JOBS, "class jobs e0 b NULL priority 1 arc 5", "5 bit/s"),
    ] {
        let (_, warnings) = parse(&format!("{start}{line}")).unwrap();
        let [warning] = &warnings[..] else {
            panic!("{line}: {warnings:?}");
        };
        assert_eq!(warning.line, Some(3), "{warning}");
        assert!(warning.message.contains(expected), "{warning}");
    }
}

#[test]
fn a_class_is_starved_only_if_it_reaches_no_share() {
    let lines = |text: &str| {
        let (_, warnings) = parse(text).unwrap();
        Vec::from_iter(warnings.iter().filter_map(|warning| warning.line))
    };
    let tree = format!("{CBQ}class cbq e0 a root\nclass cbq e0 b a borrow\n");
    assert_eq!(lines(&tree), [3, 4]);
    assert_eq!(lines(&tree.replace("a root", "a root borrow")), [0; 0]);
    assert_eq!(lines(&tree.replace("10M", "10M efficient")), [3]);
    // There `efficient` has nobody to choose.
    assert_eq!(lines(&CBQ.replace("10M", "10M efficient")), [1]);
}

#[test]
fn tos_is_the_whole_byte_except_as_the_qosbox_paper_writes_it() {
    let read = |start: &str, options: &[&str]| {
        let class = if start == JOBS { "a" } else { "root" };
        let filter = |options| format!("filter e0 {class} 0 0 0 0 0 {options}\n");
        let filters: String = options.iter().map(filter).collect();
        let toml = parse(&format!("{start}{filters}")).unwrap().0.to_toml();
        let is_mark = |line: &&str| line.starts_with("tos =") || line.starts_with("dscp =");
        Vec::from_iter(toml.lines().filter(is_mark)).join(", ")
    };
    assert_eq!(
        read(JOBS, &["tos 3", "tos 4"]),
        "tos = 3, tos = 4, dscp = 3, dscp = 4"
    );
    assert_eq!(read(CBQ, &["dscp 3"]), "dscp = 3");
    assert_eq!(read(CBQ, &["tos 3", "tos 4"]), "tos = 3, tos = 4");
    assert_eq!(read(JOBS, &["tos 2", "tos 0x10"]), "tos = 2, tos = 16");
    assert_eq!(read(JOBS, &["tos 3", "tos 0xb8"]), "tos = 3, tos = 184");
    assert_eq!(read(JOBS, &["tos 3 tosmask 0xff"]), "tos = 3");
    let (_, warnings) = parse(&format!("{JOBS}filter e0 a 0 0 0 0 0 tos 3")).unwrap();
    assert!(warnings[0].to_string().starts_with("line 3: each `tos`"));
}
