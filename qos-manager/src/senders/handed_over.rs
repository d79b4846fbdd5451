//! Keeping the reservations that follow a cgroup or a namespace through a restart. They have no
//! client left to ask for them again, so each has a file in the runtime directory.

use std::{fs, path::PathBuf};

use anyhow::Result;
use intserv::Handle;
use prost::Message;
use qos_core::{Owner, Reservation};
use qos_proto::{runtime_dir, v1};

use super::Finder;
use crate::{driver::Driver, message};

const PREFIX: &str = "handed-over-";
/// No client's connection has this number.
const NO_CONNECTION: u64 = u64::MAX;

#[derive(Message)]
struct Record {
    #[prost(message, required, tag = "1")]
    request: v1::AddRequest,
    #[prost(uint32, tag = "2")]
    uid: u32,
    #[prost(uint32, tag = "3")]
    pid: u32,
    #[prost(bool, tag = "4")]
    privileged: bool,
}

fn path(handle: Handle) -> PathBuf {
    runtime_dir().join(format!("{PREFIX}{handle}"))
}

pub fn save(reservation: &Reservation) {
    let described = message::reservation(reservation);
    let request = &reservation.request;
    let record = Record {
        request: v1::AddRequest {
            interface: request.interface.clone().unwrap_or_default(),
            flows: described.flows,
            flowspec: Some(request.demand.into()),
            name: described.name,
            on_behalf_of_uid: request.on_behalf_of,
            senders: described.senders,
            incoming: described.incoming,
            key: request.key,
        },
        uid: reservation.owner.uid,
        pid: reservation.owner.pid,
        privileged: reservation.owner.privileged,
    };
    let handle = reservation.handle;
    if let Err(error) = fs::write(path(handle), record.encode_to_vec()) {
        tracing::warn!(%handle, "it will not outlast a restart: {error}");
    }
}

pub fn forget(handle: Handle) {
    let _ = fs::remove_file(path(handle));
}

/// Asks again for those that an earlier manager held. Call it before clients are served.
pub fn restore(driver: &mut Driver) {
    let entries = fs::read_dir(runtime_dir()).into_iter().flatten().flatten();
    let mut records = Vec::new();
    for entry in entries.filter(|one| one.file_name().to_string_lossy().starts_with(PREFIX)) {
        records.extend(fs::read(entry.path()));
        let _ = fs::remove_file(entry.path());
    }
    for record in records {
        if let Err(error) = add(driver, &record) {
            tracing::warn!("a daemon's reservation from before the restart is lost: {error}");
        }
    }
    driver.handle_disconnect(NO_CONNECTION);
}

fn add(driver: &mut Driver, record: &[u8]) -> Result<()> {
    let record = Record::decode(record)?;
    let owner = Owner {
        connection: NO_CONNECTION,
        uid: record.uid,
        pid: record.pid,
        privileged: record.privileged,
    };
    let mut request = message::request(record.request)?;
    let user = owner.user().or(request.on_behalf_of);
    request.senders.found = Finder::default().find_or_wait(&request.senders, user);
    if request.senders.found.waiting.is_none() {
        driver.add(owner, request)?;
    }
    Ok(())
}
