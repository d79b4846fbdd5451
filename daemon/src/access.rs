//! Which ordinary users may reserve, and how much.

use std::{collections::BTreeSet, sync::atomic::Ordering::Relaxed};

use intserv::{Bytes, Rate};
use nix::unistd::{Group, User};
use serde::{Deserialize, Serialize};
use tonic::Status;

use crate::Caller;

const MAX_NAME: usize = 64;

/// The `[access]` table of a daemon's config. By default no ordinary user may reserve.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields, rename_all = "kebab-case")]
pub struct AccessConfig {
    /// User names, or user ids as text.
    pub users: Vec<String>,
    /// Group names, or group ids as text.
    pub groups: Vec<String>,
    /// The bandwidth that one user may hold.
    pub max_rate: Rate,
    /// The reservations that one user may hold.
    pub max_reservations: usize,
    /// The buffer memory that one user may hold.
    pub max_memory: Bytes,
    /// The highest priority that an ordinary user may ask for.
    pub max_priority: u8,
}

impl Default for AccessConfig {
    fn default() -> Self {
        Self {
            users: Vec::new(),
            groups: Vec::new(),
            max_rate: Rate::from_mbit(10),
            max_reservations: 16,
            max_memory: Bytes::new(32 << 20),
            max_priority: 0,
        }
    }
}

/// An [`AccessConfig`] with its names looked up.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct Access {
    config: AccessConfig,
    users: BTreeSet<u32>,
    groups: BTreeSet<u32>,
}

fn ids(
    names: &[String],
    kind: &str,
    find: fn(&str) -> Option<u32>,
) -> Result<BTreeSet<u32>, String> {
    let id = |name: &String| {
        let id = name.parse().ok().or_else(|| find(name));
        id.ok_or_else(|| format!("[access] names the {kind} {name:?}, which does not exist"))
    };
    names.iter().map(id).collect()
}

impl Access {
    /// Looks up the users and groups.
    pub fn new(config: AccessConfig) -> Result<Self, String> {
        Ok(Self {
            users: ids(&config.users, "user", |name| {
                Some(User::from_name(name).ok()??.uid.as_raw())
            })?,
            groups: ids(&config.groups, "group", |name| {
                Some(Group::from_name(name).ok()??.gid.as_raw())
            })?,
            config,
        })
    }

    /// Fails with `PERMISSION_DENIED` unless `caller` may reserve. It never blocks: the server
    /// has looked up the caller's groups before it passes a request on.
    pub fn permit(&self, caller: &Caller) -> Result<(), Status> {
        let is_listed = |gid| self.groups.contains(&gid);
        let is_member = caller.user.groups.any(is_listed);
        if caller.privileged
            || self.users.contains(&caller.uid)
            || is_listed(caller.gid)
            || is_member == Some(true)
        {
            caller.user.permitted.store(true, Relaxed);
            return Ok(());
        }
        let cause = match is_member {
            None if !self.groups.is_empty() => ", since the user database does not answer",
            _ => "",
        };
        Err(Status::permission_denied(format!(
            "user {} may not reserve{cause}: run as root, or add the user to `users` or `groups` \
             under [access] in the daemon's config",
            caller.uid
        )))
    }

    /// The table that it was made from, with the limits for each ordinary user.
    pub fn config(&self) -> &AccessConfig {
        &self.config
    }
}

/// Checks a name that a user chose, so that it is plain text wherever it is shown.
pub fn check_name(name: &str) -> Result<(), String> {
    let steers = |c: char| {
        c.is_control()
            || matches!(c, '\u{200e}' | '\u{200f}' | '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}')
    };
    if name.len() > MAX_NAME {
        Err(format!(
            "a name may have {MAX_NAME} bytes at most; this one has {}",
            name.len()
        ))
    } else if name.contains(steers) {
        Err(format!(
            "the name {name:?} has a control character: use plain text"
        ))
    } else {
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_listed_users_and_groups_are_let_in() {
        let access = Access::new(AccessConfig {
            users: vec!["61001".into()],
            groups: vec!["61500".into()],
            ..Default::default()
        })
        .unwrap();
        let allowed = |uid, gid| access.permit(&Caller::new(1, uid, gid, 1)).is_ok();
        assert!(allowed(0, 0) && allowed(61001, 61001) && allowed(61002, 61500));
        assert!(!allowed(61002, 61002));
    }

    #[test]
    fn names_cannot_steer_a_terminal() {
        assert_eq!(check_name("Kamera Süd <1>"), Ok(()));
        for bad in ["a\x1b[2J", "a\nb", "a\u{202e}b", &"x".repeat(65)] {
            assert!(check_name(bad).is_err(), "{bad:?}");
        }
    }
}
