//! What clients attach to a reservation: a page, and a cgroup.

use std::{os::fd::OwnedFd, sync::Arc};

use intserv::Handle;
use qos_daemon::Caller;
use qos_shape::Mapping;

use super::{
    Manager,
    reservation::{Reservation, SharedPage},
};

impl Manager {
    fn attachable(&self, caller: &Caller, handle: Handle) -> Result<&Reservation, String> {
        let found = self
            .reservations
            .get(&handle)
            .filter(|one| one.owner.is_visible_to(caller));
        found.ok_or_else(|| format!("there is no reservation {handle}"))
    }

    /// The `SO_PRIORITY` that puts packets under a reservation.
    pub fn tag(&self, caller: &Caller, handle: Handle) -> Result<u32, String> {
        Ok(self.attachable(caller, handle)?.slot.tag())
    }

    /// Returns the reservation's page, which is the one offered if it had none.
    pub fn share(
        &mut self,
        caller: &Caller,
        handle: Handle,
        file: OwnedFd,
        page: Mapping,
    ) -> Result<OwnedFd, String> {
        let mut reservation = self.attachable(caller, handle)?.clone();
        let is_new = reservation.page.is_none();
        let from_owner = caller.pid == reservation.owner.pid;
        let offered = || SharedPage {
            file: file.into(),
            page: page.into(),
            from_owner,
        };
        let shared = reservation.page.get_or_insert_with(offered).file.clone();
        if is_new {
            // It fails for a suspended reservation, which gets its page set up when it resumes.
            let _ = self.place(&mut reservation);
            self.reservations.insert(handle, reservation);
        }
        shared.try_clone().map_err(|error| error.to_string())
    }

    /// Keeps `link`, which tags a cgroup's packets, for as long as the reservation lasts.
    pub fn enroll(&mut self, caller: &Caller, handle: Handle, link: OwnedFd) -> Result<(), String> {
        self.attachable(caller, handle)?;
        self.reservations
            .entry(handle)
            .and_modify(|reservation| reservation.cgroup = Some(Arc::new(link)));
        Ok(())
    }
}
