//! Config and scenario files, through `qos check` and `qos sim`.

use std::fs;

use crate::harness::*;

fn host() -> Host {
    Lab::new().unwrap().host("a").unwrap()
}

/// Checks a file, and that its TOML is the same config.
fn check_and_convert(host: &Host, path: &str) -> String {
    let convert = |path: &str| host.qos("check --toml").word(path).finish().exits(0).stdout;
    let toml = convert(path);
    assert_eq!(convert(&host.file("converted.toml", &toml)), toml);
    toml
}

#[test]
#[ignore = "needs KAME's altq.conf samples in ../shared/altq"]
fn the_altq_samples_load_as_they_are_and_hfsc_is_named_with_its_line() {
    let folder = shared("altq");
    let host = host();
    for name in ["cbq.sample0", "cbq.sample1", "cbq.sharing", "cbq.v6"] {
        let path = folder.join(name);
        let text = fs::read_to_string(&path).unwrap();
        let count = |word| {
            text.lines()
                .filter(|line| line.trim_start().starts_with(word))
                .count()
        };
        let toml = check_and_convert(&host, path.to_str().unwrap());
        assert_eq!(
            [
                toml.matches("cbq.class]]").count(),
                toml.matches("cbq.filter]]").count()
            ],
            [count("class"), count("filter")]
        );

        // And a manager runs it, on an interface of the name that it uses.
        let interface = text
            .lines()
            .find_map(|line| line.strip_prefix("interface ")?.split(' ').next())
            .unwrap();
        let own = Lab::new().unwrap().host("a").unwrap();
        own.shell(&format!(
            "ip link add {interface} up type veth peer name peer && ip link set peer up"
        ));
        let _manager = own.manager_with(&format!("--config {}", path.display()));
        own.wait_for_status("its classes", |status| {
            status["interfaces"][0]["queues"].as_array().unwrap().len() == count("class") + 1
        });
    }
    host.qos("check")
        .word(folder.join("hfsc.share"))
        .finish()
        .exits(1)
        .says("line 5: hfsc is not supported");
}

#[test]
#[ignore = "needs the paper's text in ../shared/papers"]
fn figure_1_of_the_qosbox_paper_loads() {
    let paper = fs::read_to_string(shared("papers/qosbox-jobs.txt")).unwrap();
    let host = host();
    let figure = &paper[paper.find("(1) interface").unwrap()..];
    // The numbers in brackets are the figure's, for the text to refer to.
    let lines: Vec<_> = figure
        .lines()
        .take_while(|line| !line.is_empty())
        .map(|line| &line[4..])
        .collect();
    let toml = check_and_convert(&host, &host.file("altq.conf", &lines.join("\n")));
    assert!(
        toml.contains("max-delay = \"2ms\"\nmax-loss = 0.01\nmin-rate = \"10mbit\""),
        "{toml}"
    );
    assert_eq!(
        toml.matches("delay-ratio = 2.0\nloss-ratio = 2.0").count(),
        2
    );
    // Of two filters the later is tried first, so the code points come before the bytes.
    assert!(
        toml.find("dscp = 1").unwrap() > toml.rfind("tos =").unwrap(),
        "{toml}"
    );
    assert!(
        toml.contains("dscp = 3") && toml.contains("tos = 3"),
        "{toml}"
    );
}

#[test]
fn a_config_means_the_same_however_it_was_saved() {
    let (host, text) = (
        host(),
        "[[interface]]\nname = \"eth0\"\nbandwidth = \"20mbit\"\n",
    );
    let expected = check_and_convert(&host, &host.file("plain", text));
    let utf16 = |bytes: fn(u16) -> [u8; 2]| {
        format!("\u{feff}{text}")
            .encode_utf16()
            .flat_map(bytes)
            .collect::<Vec<_>>()
    };
    for bytes in [
        format!("\u{feff}{}", text.replace('\n', "\r\n")).into_bytes(),
        text.replace(" = ", "\t=")
            .replace("20mbit", " 20 MBit/s")
            .into_bytes(),
        utf16(u16::to_le_bytes),
        utf16(u16::to_be_bytes),
    ] {
        let path = host.file("saved", "");
        fs::write(&path, bytes).unwrap();
        assert_eq!(check_and_convert(&host, &path), expected);
    }
}

#[test]
fn the_packaged_configs_are_valid_with_and_without_their_examples() {
    let host = host();
    for name in ["manager.toml", "rsvpd.toml"] {
        let path = source("packaging").join(name);
        host.qos("check")
            .word(&path)
            .finish()
            .exits(0)
            .says("no interface");
        let all = fs::read_to_string(path)
            .unwrap()
            .replace("\n#", "\n")
            .replace("\n ", "\n# ")
            .replace("interfaces = []", "interfaces = ['eth0']");
        host.file("link.key", "0123456789abcdef\n");
        host.qos("check")
            .word(host.file(name, &all))
            .finish()
            .exits(0)
            .says("eth0");
    }
}

#[test]
fn a_scenario_gives_a_table_json_and_a_plot_in_which_names_stay_text() {
    let host = host();
    let text = host
        .qos("sim reservations --show")
        .finish()
        .exits(0)
        .stdout
        .replace("\"bulk\"", "\"<b>&\"");
    let [scenario, json, svg] = [("own.toml", &*text), ("out.json", ""), ("out.svg", "")]
        .map(|(name, text)| host.file(name, text));
    host.qos("check")
        .word(&scenario)
        .finish()
        .exits(0)
        .says("a valid scenario");
    host.qos(&format!("sim {scenario} --json {json} --svg {svg}"))
        .finish()
        .exits(0)
        .says("MBIT/S")
        .says("voice");
    let json: Value = serde_json::from_str(&fs::read_to_string(json).unwrap()).unwrap();
    let voice = &json["sources"][0];
    assert_eq!(
        [
            &voice["total"]["dropped_packets"],
            &voice["series"][10]["throughput_bps"]
        ],
        [0, 80_000]
    );
    let words = host.shell(&format!("python3 -c \"import xml.etree.ElementTree as E; print(*E.parse('{svg}').getroot().itertext())\""));
    assert!(
        words.contains("<b>&") && words.contains("Loss, %"),
        "{words}"
    );
}
