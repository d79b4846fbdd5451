//! `--user`: whom the program runs as.

use std::{ffi::CString, io, process::Command};

use anyhow::{Result, ensure};
use nix::unistd::{self, Gid, Uid, User};

use crate::exit::usage;

/// A user, looked up beforehand, since a child of `fork` may not do that.
#[derive(Debug, Clone)]
pub struct Account {
    user: User,
    groups: Vec<Gid>,
}

impl Account {
    /// The user with this name or number.
    pub fn find(name: &str) -> Result<Self> {
        let user = match (User::from_name(name)?, name.parse()) {
            (None, Ok(number)) => User::from_uid(Uid::from_raw(number))?,
            (found, _) => found,
        };
        let unknown = || usage(format!("there is no user {name:?}: see `getent passwd`"));
        let user = user.ok_or_else(unknown)?;
        ensure!(
            unistd::geteuid().is_root(),
            "only root can run a program as another user: use sudo, or leave out --user"
        );
        let groups = unistd::getgrouplist(&CString::new(user.name.as_str())?, user.gid)?;
        Ok(Self { user, groups })
    }

    pub fn set_environment(&self, command: &mut Command) {
        command.env("HOME", &self.user.dir);
        command.env("USER", &self.user.name);
        command.env("LOGNAME", &self.user.name);
    }

    /// Gives up root for good. It makes only system calls.
    pub fn assume(&self) -> io::Result<()> {
        unistd::setgroups(&self.groups)?;
        unistd::setgid(self.user.gid)?;
        Ok(unistd::setuid(self.user.uid)?)
    }
}
