//! `[[key]]` tables.

use std::{
    collections::HashSet,
    fmt,
    path::{Path, PathBuf},
    time::Duration,
};

use qos_daemon::config::read_text;
use rsvp_engine::Key;
use rsvp_wire::Algorithm;
use serde::Deserialize;
use toml::value::{Datetime, Offset};

#[derive(Debug, Clone, Copy, Default, Deserialize)]
enum Hash {
    #[serde(rename = "hmac-md5")]
    Md5,
    #[default]
    #[serde(rename = "hmac-sha-256")]
    Sha256,
}

#[derive(Clone, Deserialize)]
#[serde(deny_unknown_fields, rename_all = "kebab-case")]
pub struct KeyConfig {
    id: u64,
    interface: String,
    #[serde(default)]
    algorithm: Hash,
    secret: Option<String>,
    secret_file: Option<PathBuf>,
    accept_from: Option<Datetime>,
    send_from: Option<Datetime>,
    accept_until: Option<Datetime>,
}

impl fmt::Debug for KeyConfig {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "key {} of {:?}", self.id, self.interface)
    }
}

/// A date alone is its midnight in UTC.
fn since_1970(when: Datetime) -> Result<Duration, String> {
    let zone = match (when.time, when.offset) {
        (None, _) | (_, Some(Offset::Z)) => Some(0),
        (_, Some(Offset::Custom { minutes })) => Some(i64::from(minutes)),
        _ => None,
    };
    let (Some(date), Some(zone)) = (when.date, zone) else {
        return Err(format!(
            "{when} needs a date and a time zone, as in 2030-01-01T12:00:00Z"
        ));
    };
    // With March as the first month, the leap day is a year's last.
    let (month, year) = (
        (i64::from(date.month) + 9) % 12,
        i64::from(date.year) - i64::from(date.month < 3),
    );
    let days = 365 * year + year / 4 - year / 100
        + year / 400
        + (153 * month + 2) / 5
        + i64::from(date.day)
        - 719_469;
    let time = when.time.map_or(0, |t| {
        (i64::from(t.hour) * 60 + i64::from(t.minute)) * 60 + i64::from(t.second.unwrap_or(0))
    });
    Ok(Duration::from_secs(
        u64::try_from(days * 86_400 + time - zone * 60).unwrap_or(0),
    ))
}

impl KeyConfig {
    /// Reads `secret-file`, which is relative to the config's `folder`.
    pub fn load_secret(&mut self, folder: &Path) -> Result<(), String> {
        match (self.secret_file.take(), &self.secret) {
            (Some(_), Some(_)) => {
                return Err(format!("{self:?}: give secret or secret-file, not both"));
            }
            (Some(path), None) => {
                let text = read_text(&folder.join(path)).map_err(|error| error.to_string())?;
                self.secret = Some(text.trim_end_matches('\n').into());
            }
            (None, _) => {}
        }
        Ok(())
    }

    fn resolve(&self) -> Result<Key, String> {
        let time = |when: Option<Datetime>, default| when.map_or(Ok(default), since_1970);
        let lifetime =
            time(self.accept_from, Duration::ZERO)?..time(self.accept_until, Duration::MAX)?;
        let send_from = time(self.send_from, lifetime.start)?;
        if !lifetime.contains(&send_from) {
            return Err("accept-from, send-from and accept-until must come in that order".into());
        }
        if self.id >> 48 != 0 {
            return Err("its id must fit in 48 bits".into());
        }
        let secret = self.secret.clone().filter(|secret| !secret.is_empty());
        Ok(Key {
            id: self.id,
            interface: self.interface.clone(),
            algorithm: match self.algorithm {
                Hash::Md5 => Algorithm::Md5,
                Hash::Sha256 => Algorithm::Sha256,
            },
            secret: secret.ok_or("it needs a secret or a secret-file")?.into(),
            lifetime,
            send_from,
        })
    }
}

pub fn resolve(keys: &[KeyConfig]) -> Result<Vec<Key>, String> {
    let mut seen = HashSet::new();
    let resolve = |key: &KeyConfig| {
        if !seen.insert((key.id, key.interface.clone())) {
            return Err(format!("{key:?} is there twice"));
        }
        key.resolve().map_err(|fault| format!("{key:?}: {fault}"))
    };
    keys.iter().map(resolve).collect()
}
