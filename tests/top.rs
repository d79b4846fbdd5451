//! `qos top` on a terminal of 80 by 24.

use vt100::{Color, Screen};

use crate::harness::*;

const RED: Color = Color::Idx(1);
const GREEN: Color = Color::Idx(2);
const YELLOW: Color = Color::Idx(3);

fn lines(screen: &Screen) -> Vec<String> {
    screen.rows(0, screen.size().1).collect()
}

/// The number of the first line that has `text`.
fn row_of(screen: &Screen, text: &str) -> Option<usize> {
    lines(screen).iter().position(|line| line.contains(text))
}

fn colour_of(screen: &Screen, word: &str) -> Option<Color> {
    let row = row_of(screen, word)?;
    let line = &lines(screen)[row];
    let column = line[..line.find(word)?].chars().count();
    Some(screen.cell(row as u16, column as u16)?.fgcolor())
}

#[test]
fn health_has_a_colour_and_the_keys_sort() {
    let bed = Bed::pair(Engine::Kernel);
    let host = &bed.sender;
    let _held = [
        host.reserve("--proto udp --to :9001 --rate 2M --name alpha"),
        host.reserve("--proto udp --to :9002 --rate 2M --name zulu"),
    ];
    let send = |port, kbit| {
        Flood::udp(
            host,
            &bed.receiver,
            bed.to(port),
            Rate::from_kbit(kbit),
            1000,
        )
        .unwrap()
    };
    let _floods = [send(9001, 200), send(9002, 4000)];
    let mut top = Terminal::start(host.qos("top --interval 200ms"));
    let is_above = |screen: &Screen, upper, lower| {
        let rows = row_of(screen, upper).zip(row_of(screen, lower));
        rows.is_some_and(|(upper, lower)| upper < lower)
    };
    top.wait_for_screen("health in colour, and the fastest first", |screen| {
        colour_of(screen, "kept") == Some(GREEN)
            && colour_of(screen, "overrun") == Some(YELLOW)
            && is_above(screen, "zulu", "alpha")
    });
    top.wait_for_screen("a history near the top of its scale", |screen| {
        let row = row_of(screen, "zulu").map(|row| lines(screen).remove(row));
        row.is_some_and(|row| row.matches(['▆', '▇', '█']).count() >= 4)
    });
    top.press("sssss");
    top.wait_for_screen("the order of the names", |screen| {
        row_of(screen, "sort: name").is_some() && is_above(screen, "alpha", "zulu")
    });
    top.press("r");
    top.wait_for_screen("the reverse", |screen| is_above(screen, "zulu", "alpha"));

    host.set_up("eth0", false).unwrap();
    top.wait_for_screen("the link to go", |screen| {
        colour_of(screen, "broken") == Some(RED)
    });
    top.press("q");
    let left = top.exits(0).wait_for_screen("the end", |_| true);
    assert!(!left.alternate_screen() && !left.hide_cursor());
}

#[test]
fn a_long_list_scrolls_and_outlasts_a_tiny_window_and_the_manager() {
    let bed = Bed::new(0, 0);
    let mut config = String::from("[[interface]]\nname = 'eth0'\nbandwidth = '20M'\n");
    for port in 1..=40 {
        config += &format!(
            "[[reservation]]\nname = 'flow-{port}'\nproto = 'udp'\nto = ':{port}'\nrate = '64k'\n"
        );
    }
    let manager = bed.sender.configured(&config);
    let mut top = Terminal::start(bed.sender.qos("top --interval 100ms"));
    let shows =
        |top: &Terminal, text| top.wait_for_screen(text, |screen| row_of(screen, text).is_some());
    assert_eq!(row_of(&shows(&top, "flow-1 "), "flow-40"), None);
    top.press("G");
    assert_eq!(row_of(&shows(&top, "flow-40"), "flow-1 "), None);

    top.resize(2, 10);
    top.wait_for_screen("a tiny screen", |screen| row_of(screen, "flow-").is_none());
    top.resize(24, 80);
    shows(&top, "flow-40");

    manager.stop().unwrap();
    shows(&top, "Waiting for the manager");
    let _manager = bed.sender.configured(&config);
    shows(&top, "flow-");
    top.press("\x03");
    top.exits(0);
}

/// With `QOS_BLESS=1` it also writes the README's picture.
#[test]
fn both_directions_fit_the_screen() {
    let bed = Bed::new(0, 0);
    let (near, far) = (&bed.sender, &bed.receiver);
    let _manager = near.manager_with("--interface eth0 --bandwidth 19M --download 18M");
    let _held = [
        "--name call --proto udp --to :5004 --rate 1M --delay 20ms",
        "--name call --proto udp --to :5006 --rate 1M --incoming",
        "--name backup --proto tcp --to :873 --limit 6M",
        "--name camera --proto udp --to :5600 --rate 2M",
        "--name alarm --proto udp --to :162 --rate 64k",
    ]
    .map(|args| near.reserve(args));
    let back = |port| (bed.source().v4, port).into();
    let voice = Rate::from_kbit(640);
    let _traffic = [
        Flood::udp(near, far, bed.to(5004), voice, 400),
        Flood::udp(far, near, back(5006), voice, 400),
        Flood::udp(near, far, bed.to(5600), Rate::from_mbit(3), 1200),
        Flood::tcp(near, far, bed.to(873), 1),
        Flood::tcp(far, near, back(443), 2),
    ]
    .map(Result::unwrap);

    let top = Terminal::start(near.qos("top --interval 300ms"));
    let is_busy = |screen: &Screen, name: &&str| {
        let row = row_of(screen, name).map(|row| lines(screen).remove(row));
        row.is_some_and(|row| row.matches(['▅', '▆', '▇', '█']).count() >= 14)
    };
    let screen = top.wait_for_screen("a history in each direction", |screen| {
        let busy = ["eth0 (download)", "out call", "in  call", "out backup"];
        busy.iter().all(|name| is_busy(screen, name))
            && ["overrun", "idle", "q quit"]
                .iter()
                .all(|text| row_of(screen, text).is_some())
    });
    if std::env::var_os("QOS_BLESS").is_some() {
        std::fs::write(source("docs/plots/top.svg"), to_svg(&screen)).unwrap();
    }
}
