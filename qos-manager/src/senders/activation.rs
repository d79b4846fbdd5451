//! Socket activation. Such a socket is made by systemd, so it is in no cgroup of the service's.

use std::{fs, path::Path};

/// Where systemd links the socket units that it starts, for good or for this boot.
const WANTED: [&str; 3] = [
    "/etc/systemd/system/sockets.target.wants",
    "/run/systemd/system/sockets.target.wants",
    "/usr/lib/systemd/system/sockets.target.wants",
];

/// The first IP address or port that an enabled socket unit listens on for this service.
pub fn listener(unit: &str) -> Option<String> {
    let stem = unit.strip_suffix(".service").unwrap_or(unit);
    // Each connection to a socket that accepts is an instance of a template.
    let stem = stem.split('@').next().filter(|stem| !stem.contains('/'))?;
    WANTED.iter().find_map(|folder| {
        let text = fs::read_to_string(Path::new(folder).join(format!("{stem}.socket")));
        ip_listener(&text.ok()?).map(String::from)
    })
}

fn ip_listener(socket_unit: &str) -> Option<&str> {
    socket_unit.lines().find_map(|line| {
        let (key, value) = line.split_once('=')?;
        let value = value.trim();
        let listens = matches!(key.trim(), "ListenStream" | "ListenDatagram");
        let is_ip = value.starts_with(|first: char| first.is_ascii_digit() || first == '[');
        (listens && is_ip).then_some(value)
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_ip_sockets_count() {
        let local = "[Socket]\nListenStream=/run/a.sock\nListenDatagram=@b\n#ListenStream=80\n";
        assert_eq!(ip_listener(local), None);
        let both = format!("{local}ListenStream = [::]:22\n");
        assert_eq!(ip_listener(&both), Some("[::]:22"));
    }
}
