//! Which ordinary users may reserve, and how much.

use std::{collections::BTreeSet, sync::atomic::Ordering::Relaxed};

use intserv::{Bytes, Rate};
use nix::unistd::{Group, User};
use qos_proto::{Refusal, v1::refusal::Cause};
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
}

impl Default for AccessConfig {
    fn default() -> Self {
        Self {
            users: Vec::new(),
            groups: Vec::new(),
            max_rate: Rate::from_mbit(10),
            max_reservations: 16,
            max_memory: Bytes::new(32 << 20),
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

    /// The bandwidth that one ordinary user may hold.
    pub fn max_rate(&self) -> Rate {
        self.config.max_rate
    }

    /// Refuses an ordinary user one more reservation, `asked`, that would take it past its quota.
    /// Each pair is a rate and the memory that goes with it.
    pub fn check_quota(
        &self,
        held: impl IntoIterator<Item = (Rate, Bytes)>,
        asked: (Rate, Bytes),
    ) -> Result<(), Refusal> {
        let quota = &self.config;
        let (mut count, mut rate, mut memory) = (0, quota.max_rate, quota.max_memory);
        for one in held {
            count += 1;
            rate = rate.saturating_sub(one.0);
            memory = memory.saturating_sub(one.1);
        }
        let (key, amounts) = if count >= quota.max_reservations {
            (
                "max-reservations",
                format!("already holds {count} reservations"),
            )
        } else if asked.0 > rate {
            (
                "max-rate",
                format!("asked for {}, and has {rate} free", asked.0),
            )
        } else if asked.1 > memory {
            (
                "max-memory",
                format!("asked for {} of buffers, and has {memory} free", asked.1),
            )
        } else {
            return Ok(());
        };
        let message =
            format!("over quota: this user {amounts}; the limit is `{key}` under [access]");
        Err(Refusal::new(Cause::Limit, message))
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
    fn each_quota_binds() {
        let one = |kbit, bytes| (Rate::from_kbit(kbit), Bytes::new(bytes));
        let check = |held: &[_], asked| Access::default().check_quota(held.iter().copied(), asked);
        assert_eq!(check(&[one(6000, 0)], one(4000, 32 << 20)), Ok(()));
        for (refused, key) in [
            (check(&[one(6000, 0)], one(4001, 0)), "max-rate"),
            (check(&[one(1, 1)], one(1, 32 << 20)), "max-memory"),
            (check(&[one(1, 1); 16], one(1, 1)), "max-reservations"),
        ] {
            assert!(refused.unwrap_err().message.contains(key));
        }
    }

    #[test]
    fn names_cannot_steer_a_terminal() {
        assert_eq!(check_name("Kamera Süd <1>"), Ok(()));
        for bad in ["a\x1b[2J", "a\nb", "a\u{202e}b", &"x".repeat(65)] {
            assert!(check_name(bad).is_err(), "{bad:?}");
        }
    }
}
