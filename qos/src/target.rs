//! Finding the reservation that a user means by a handle or a name, and calling the manager on it.

use std::os::unix::net::UnixStream;

use anyhow::{Result, anyhow, bail};
use nix::sys::socket::{getsockopt, sockopt::PeerCredentials};
use qos_proto::{Daemon, ManagerClient, Refusal, full_status, runtime_dir, v1};
use tonic::{Code, Status};

use crate::{
    exit::{Exit, REFUSED, usage},
    status::words,
};

/// The most reservations that an error lists.
const LISTED: usize = 8;

/// What a handle or a name stands for. `qos run` holds one for each direction under one name.
pub struct Target {
    /// Those that were named, the outgoing one first.
    pub named: Vec<v1::Reservation>,
    /// The one for what arrives: among those, or else held beside them under the same name.
    pub download: Option<v1::Reservation>,
}

/// A failed call, with the exit status that it calls for.
pub fn failure(status: Status) -> anyhow::Error {
    match status.code() {
        _ if Refusal::from_status(&status).is_some() => {
            Exit(REFUSED, status.message().into()).into()
        }
        Code::InvalidArgument => usage(status.message()),
        _ => anyhow!("{}", status.message()),
    }
}

/// As in `reservation 3 (video)`.
pub fn title(one: &v1::Reservation) -> String {
    match one.name.as_str() {
        "" => format!("reservation {}", one.handle),
        name => format!("reservation {} ({name})", one.handle),
    }
}

/// Connects to the manager, and finds what `text` stands for among the caller's reservations.
pub async fn find(text: &str) -> Result<(ManagerClient, Target)> {
    let mut client = ManagerClient::new(Daemon::Manager.connect(&runtime_dir()).await?);
    let status = candidates(&mut client, text).await.map_err(failure)?;
    let named = choose(text, &status.reservations)?;
    named.iter().try_for_each(|one| check_is_not_rsvps(one))?;

    let first = named[0];
    let is_download = |one: &&v1::Reservation| one.incoming && are_siblings(one, first);
    let mut downloads = status.reservations.iter().filter(is_download);
    let only_download = downloads.next().filter(|_| downloads.next().is_none());
    let download = Some(first).filter(|one| one.incoming).or(only_download);
    let target = Target {
        named: named.into_iter().cloned().collect(),
        download: download.cloned(),
    };
    Ok((client, target))
}

/// A status with all that `text` can stand for. A handle spares it the other reservations.
async fn candidates(client: &mut ManagerClient, text: &str) -> Result<v1::StatusResponse, Status> {
    if let Ok(handle) = text.parse() {
        let request = v1::StatusRequest {
            handles: vec![handle],
            ..Default::default()
        };
        let status = client.status(request).await?.into_inner();
        let has_downloads = status.interfaces.iter().any(|one| one.download.is_some());
        // A download that is held beside it can be found only among them all.
        let is_whole = |one: &v1::Reservation| one.incoming || !has_downloads;
        if status.reservations.first().is_some_and(is_whole) {
            return Ok(status);
        }
    }
    full_status(client).await
}

fn are_siblings(one: &v1::Reservation, other: &v1::Reservation) -> bool {
    one.name == other.name && one.owner_uid == other.owner_uid && one.owner_pid == other.owner_pid
}

/// One reservation, or the two directions of one program. A handle goes before a name.
fn choose<'a>(text: &str, all: &'a [v1::Reservation]) -> Result<Vec<&'a v1::Reservation>> {
    let handle = text.parse().ok();
    if let Some(found) = all.iter().find(|one| Some(one.handle) == handle) {
        return Ok(vec![found]);
    }
    let is_named = |one: &&v1::Reservation| !text.is_empty() && one.name == text;
    let mut named: Vec<_> = all.iter().filter(is_named).collect();
    named.sort_by_key(|one| one.incoming);
    match named[..] {
        [] => bail!(
            "there is no reservation {text:?}: `qos status` lists yours, and as root everybody's"
        ),
        [_] => Ok(named),
        [out, into] if into.incoming && !out.incoming && are_siblings(out, into) => Ok(named),
        _ => {
            named.iter().try_for_each(|one| check_is_not_rsvps(one))?;
            let line = |one: &&v1::Reservation| {
                let holder = match one.owner_pid {
                    0 => "the config".into(),
                    pid => format!("process {pid}"),
                };
                format!("\n  {}: {}, held by {holder}", one.handle, summary(one))
            };
            let lines: String = named.iter().take(LISTED).map(line).collect();
            let count = named.len();
            Err(usage(format!(
                "{count} reservations are called {text:?}; give the handle of one:{lines}"
            )))
        }
    }
}

/// What a reservation has, and where.
pub fn summary(one: &v1::Reservation) -> String {
    format!("{} on {}", words::service(one), words::place(one))
}

/// Fails for a reservation that rsvpd holds, since its next refresh would undo a change.
fn check_is_not_rsvps(one: &v1::Reservation) -> Result<()> {
    let rsvpd_pid = || {
        let socket = UnixStream::connect(Daemon::Rsvpd.socket(&runtime_dir())).ok()?;
        u32::try_from(getsockopt(&socket, PeerCredentials).ok()?.pid()).ok()
    };
    if one.name == "rsvp" && rsvpd_pid() == Some(one.owner_pid) {
        bail!(
            "{} was signalled by RSVP, and the next refresh would undo this: change or stop its \
             sender or its receiver",
            title(one)
        );
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_name_is_one_reservation_or_both_directions_of_one_program() {
        let held = |handle, name: &str, owner_pid, incoming| v1::Reservation {
            handle,
            name: name.into(),
            owner_pid,
            incoming,
            ..Default::default()
        };
        let all = [
            held(1, "curl", 10, true),
            held(2, "curl", 10, false),
            held(3, "rsync", 11, false),
            held(4, "rsync", 12, true),
            held(5, "1", 13, false),
            held(6, "99", 14, false),
            held(7, "", 15, false),
        ];
        let chosen = |text| {
            let found = choose(text, &all).map_err(|error| error.to_string())?;
            Ok::<Vec<_>, String>(found.iter().map(|one| one.handle).collect())
        };
        assert_eq!(chosen("curl"), Ok(vec![2, 1]));
        assert_eq!(chosen("1"), Ok(vec![1]));
        assert_eq!(chosen("99"), Ok(vec![6]));
        assert!(chosen("rsync").unwrap_err().contains("2 reservations"));
        assert!(chosen("").is_err() && chosen("wget").is_err());
    }
}
