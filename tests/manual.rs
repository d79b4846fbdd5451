//! The examples of the README and the manual, read from the pages themselves. `recipes.rs` runs
//! the recipes, and `scripts/test-install` the commands that install.

use std::{fs, path::Path};

use crate::harness::*;

/// They would run for long, or act on the machine, so `--help` stops them once their flags are read.
const ONLY_PARSED: [&str; 7] = [
    "qos-manager",
    "rsvpd",
    "qos setup",
    "qos demo",
    "qos doctor",
    "qos perf",
    "qos sim",
];

fn pages() -> Vec<String> {
    let files = fs::read_dir(source("docs")).unwrap();
    let names = files.map(|file| file.unwrap().file_name().into_string().unwrap());
    let pages = names.filter(|name| name.ends_with(".md"));
    pages
        .map(|name| format!("docs/{name}"))
        .chain(["README.md".into()])
        .collect()
}

fn all_blocks() -> Vec<Block> {
    pages().iter().flat_map(|page| blocks(page)).collect()
}

fn host() -> Host {
    Lab::new().unwrap().host("a").unwrap()
}

#[test]
fn each_config_is_valid_and_gets_no_warning() {
    let host = host();
    let is_config =
        |block: &Block| block.language == "toml" || block.text.starts_with("interface ");
    let configs: Vec<_> = all_blocks().into_iter().filter(is_config).collect();
    assert!(configs.len() >= 5);
    for Block { mut text, .. } in configs {
        if text.contains("[[reservation]]") && !text.contains("[[interface]]") {
            text += "[[interface]]\nname = 'eth0'\nbandwidth = '100M'\ndownload = '100M'\n";
        }
        let checked = host.qos("check").word(host.file("example", &text)).finish();
        assert_eq!((checked.code, &*checked.stderr), (Some(0), ""), "{text}");
    }
}

/// The command of ours that `line` is, unless it is a synopsis.
fn our_command(line: &str) -> Option<String> {
    let line = line.trim_start_matches("$ ").trim_start_matches("sudo ");
    let line = line.split(" #").next()?.trim_end_matches([' ', '&']);
    let (ours, _program) = line.split_once(" -- ").unwrap_or((line, ""));
    let is_placeholder = |word: &str| {
        word.starts_with('[') && !word.contains("::")
            || word.len() > 1 && word.chars().all(|c| c.is_ascii_uppercase() || c == '|')
    };
    let is_ours = ["qos", "qos-manager", "rsvpd"].contains(&line.split(' ').next()?);
    (is_ours && !ours.split(' ').any(is_placeholder)).then(|| line.into())
}

#[test]
fn no_command_is_a_usage_error_or_gets_a_warning() {
    let machine = Machine::new(&host());
    machine.install("podman", "podman.sh");
    let lines: Vec<_> = all_blocks().iter().flat_map(Block::lines).collect();
    let commands: Vec<_> = lines.iter().filter_map(|line| our_command(line)).collect();
    assert!(commands.len() >= 30);
    for mut command in commands {
        // A process id on a page may be somebody's here.
        let names_a_process = command.contains("--pid");
        if names_a_process || ONLY_PARSED.iter().any(|start| command.starts_with(start)) {
            command += " --help";
        }
        // The others find no daemon.
        let typed = machine
            .typed(&command)
            .with_env("pid", "1")
            .with_env("CONTAINER_PID", "1");
        let run = typed.finish();
        let is_taken = matches!(run.code, Some(0 | 1)) && !run.stderr.contains("warning");
        assert!(is_taken, "{command}:\n{}", run.stderr);
    }
}

#[test]
fn the_simulator_prints_what_the_manual_shows() {
    let host = host();
    let blocks = blocks("docs/simulator.md");
    let sessions = blocks.iter().filter(|block| block.language == "console");
    let runs: Vec<_> = sessions
        .flat_map(|block| block.text.split("$ qos ").skip(1))
        .collect();
    assert!(runs.len() >= 8);
    for run in runs {
        let (args, shown) = run.split_once('\n').unwrap();
        let process = host.qos(args).start();
        process.wait_within(Duration::from_secs(120)).unwrap();
        let output = Finished::of(&process).exits(0).stdout;
        // The manual leaves out some rows, and the last columns.
        let mut printed = output.lines();
        for row in shown.trim_end().lines() {
            let is_printed = printed.any(|line| format!("{line} ").starts_with(&format!("{row} ")));
            assert!(is_printed, "`qos {args}` does not print {row:?}:\n{output}");
        }
    }
    let machine = Machine::new(&host);
    let [usage] = &blocks_under("docs/simulator.md", "The simulator")[..] else {
        panic!("the page starts with one example");
    };
    machine.typed(&usage.text).finish().exits(0);
}

#[test]
fn getting_started_works_from_top_to_bottom() {
    let bed = Bed::new(0, 0);
    let [a, b] = [&bed.sender, &bed.receiver].map(Machine::new);
    let page = fs::read_to_string(source("docs/getting-started.md")).unwrap();
    let mut running = Vec::new();
    for block in blocks("docs/getting-started.md") {
        let before = &page[..page.find(&block.text).unwrap()];
        let machine = if before.rfind("On B") > before.rfind("On A") {
            &b
        } else {
            &a
        };
        let mut lines = block.lines();
        let expected = (block.language == "console").then(|| lines.split_off(1).concat());
        for line in lines {
            let line = line
                .trim_start_matches("$ ")
                .replace("192.0.2.9", "10.0.1.2");
            // A second of video shows as much as five.
            let line = line
                .replace(" -t 5 ", " -t 1 ")
                .replace("--background", "--duration 2s --background");
            match &expected {
                Some(refusal) => drop(machine.typed(&line).finish().exits(3).says(refusal)),
                None => running.extend(machine.enter(&line)),
            }
        }
    }
    assert_eq!(bed.sender.wait_for_reservations(2).len(), 2);
}

/// The page's Rust example, which the test below holds to this text.
fn rust_example() -> Result<(), Box<dyn std::error::Error>> {
    use libqos::{Flowspec, Rate};

    let socket = std::net::UdpSocket::bind("0.0.0.0:0")?;
    socket.connect("192.0.2.9:5004")?;
    let socket = libqos::reserve(socket, Flowspec::guaranteed(Rate::from_mbit(5)))?;
    socket.send(b"waits, if it has to, for its turn")?;
    Ok(())
}

#[test]
fn the_examples_of_libqos_reserve_and_send() {
    if std::env::var_os("QOS_TEST_BODY").is_some() {
        return rust_example().unwrap();
    }
    let example = |language| {
        let mut blocks = blocks("docs/libqos.md").into_iter();
        blocks
            .find(|block| block.language == language)
            .unwrap()
            .text
    };
    let words = |text: &str| text.split_whitespace().collect::<String>();
    assert!(words(include_str!("manual.rs")).contains(&words(&example("rust"))));

    let bed = Bed::pair(Engine::Kernel);
    bed.receiver.shell("ip address add 192.0.2.9/32 dev eth0");
    let receiver = bed.receiver.udp("192.0.2.9:5004");
    receiver
        .set_read_timeout(Some(Duration::from_secs(10)))
        .unwrap();
    let this = bed.sender.command(std::env::current_exe().unwrap());
    let this = this.words("--exact manual::the_examples_of_libqos_reserve_and_send");
    this.with_env("QOS_TEST_BODY", "1").finish().exits(0);
    assert_eq!(receiver.recv(&mut [0; 99]).unwrap(), 33);

    let example = bed.sender.file("example.c", &example("c"));
    let library = Path::new(QOS).with_file_name("deps/libqos.a");
    let header = source("libqos/c");
    let flags = format!(
        "-DEXAMPLE=\"{example}\" -I{} {} -lm",
        header.display(),
        library.display()
    );
    let program = cc(&bed.sender, "tests/programs/manual.c", &flags);
    bed.sender.command(program).finish().exits(0);
    assert_eq!(receiver.recv(&mut [0; 99]).unwrap(), 5);
}

#[test]
fn each_link_leads_to_a_file_and_a_heading() {
    let anchor = |heading: &str| {
        let words = heading.trim_start_matches(['#', ' ']).to_lowercase();
        let kept = words
            .chars()
            .filter(|c| c.is_alphanumeric() || " -_".contains(*c));
        kept.collect::<String>().replace(' ', "-")
    };
    for page in pages().iter().map(|page| source(page)) {
        let text = fs::read_to_string(&page).unwrap();
        let links = text
            .split("](")
            .skip(1)
            .filter_map(|rest| rest.split(')').next());
        for link in links.filter(|link| !link.contains("://")) {
            let (file, heading) = link.split_once('#').unwrap_or((link, ""));
            let target = if file.is_empty() {
                page.clone()
            } else {
                page.parent().unwrap().join(file)
            };
            let has_heading = || {
                let text = fs::read_to_string(&target).unwrap();
                text.lines()
                    .any(|line| line.starts_with('#') && anchor(line) == heading)
            };
            assert!(
                target.exists() && (heading.is_empty() || has_heading()),
                "{}: {link}",
                page.display()
            );
        }
    }
}
