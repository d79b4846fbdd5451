//! What clients attach to a reservation: a page, and a cgroup.

use std::{os::fd::OwnedFd, sync::Arc};

use intserv::{Direction, Handle};
use ipnet::IpNet;
use qos_core::{Error, Owner, Refusal};
use qos_shape::Mapping;

use super::{Driver, exempt};

/// What a reservation's senders shape by.
#[derive(Debug, Clone)]
pub struct SharedPage {
    pub file: Arc<OwnedFd>,
    pub mapping: Arc<Mapping>,
}

#[derive(Debug, Default)]
pub struct Attachments {
    page: Option<SharedPage>,
    /// Whether the process that owns the reservation shapes by the page.
    page_is_owners: bool,
    /// While this is open, a cgroup's packets are tagged.
    cgroup_link: Option<OwnedFd>,
}

impl Attachments {
    pub fn mapping(&self) -> Option<Arc<Mapping>> {
        self.page.as_ref().map(|page| page.mapping.clone())
    }

    /// Frees the senders of a reservation that has ended.
    pub fn end(self) {
        match self.page {
            Some(page) if self.page_is_owners => page.mapping.disable(),
            // rsvpd's reservations come and go under a sender that goes on using its page.
            Some(page) => page.mapping.set_crowded(false),
            None => {}
        }
    }
}

impl Driver {
    /// The `SO_PRIORITY` that puts packets under a reservation for what is sent.
    pub fn tag(&self, caller: &Owner, handle: Handle) -> Result<u32, Error> {
        let reservation = self.core.get(caller, handle)?;
        if reservation.request.direction == Direction::In {
            let why = "an incoming reservation shapes nothing that is sent: name the socket's flow";
            return Err(Refusal::Senders(why.into()).into());
        }
        Ok(reservation.slot.tag())
    }

    /// The same for a socket whose priority is `current`, and either direction. A socket has room
    /// for one tag, so an incoming reservation makes do with that of its owner's outgoing one.
    pub fn socket_tag(
        &mut self,
        caller: &Owner,
        handle: Handle,
        current: Option<u32>,
    ) -> Result<u32, Error> {
        let reservation = self.core.get(caller, handle)?;
        if reservation.request.direction == Direction::Out || !reservation.request.senders.attached
        {
            return self.tag(caller, handle);
        }
        let tagged = current.and_then(|tag| self.core.with_tag(caller, tag));
        let has_twin = tagged.is_some_and(|one| one.owner.pid == reservation.owner.pid);
        let slot = reservation.slot;
        let tag = current.filter(|_| has_twin).unwrap_or(slot.tag());
        let link = reservation.interface.clone();
        if let Some(enforcer) = self.enforcer(&link) {
            enforcer.learn_from(slot, tag)?;
        }
        Ok(tag)
    }

    /// Returns the reservation's page, which is the one offered if it had none.
    pub fn share(
        &mut self,
        caller: &Owner,
        handle: Handle,
        offered: SharedPage,
    ) -> Result<SharedPage, Error> {
        let reservation = self.core.get(caller, handle)?;
        let attachments = self.attachments.entry(handle).or_default();
        attachments.page_is_owners |= caller.pid == reservation.owner.pid;
        if let Some(page) = &attachments.page {
            return Ok(page.clone());
        }
        attachments.page = Some(offered.clone());
        // One that is suspended gets its page set up when it resumes.
        if let Some(session) = reservation.session() {
            let interface = reservation.interface.clone();
            if let Err(error) = self.set_session(handle, &interface, &session) {
                tracing::warn!(%handle, "cannot give the engine a page: {error:#}");
            }
        }
        Ok(offered)
    }

    /// Tells the shim which destinations the engine of `link` will never see.
    pub(super) fn tell_what_is_elsewhere(&mut self, handle: Handle, link: &str) {
        // The page of an RSVP sender is not its owner's, and serves flows on every link.
        let attachments = self.attachments.get(&handle);
        let Some(page) = attachments
            .filter(|one| one.page_is_owners)
            .and_then(Attachments::mapping)
        else {
            return;
        };
        let exempt = self
            .enforcer(link)
            .map(|enforcer| enforcer.exempt().to_vec());
        let mut elsewhere = exempt.unwrap_or_default();
        elsewhere.extend(exempt::other_networks(&mut self.netlink, &self.links, link));
        let parts = |prefix: &IpNet| (prefix.addr(), prefix.prefix_len());
        page.elsewhere().set(elsewhere.iter().map(parts));
    }

    /// Stops shaping by a page whose owner has gone. If we died while it said that the pool was
    /// full, nobody would be left to free its senders.
    pub(super) fn drop_page(&mut self, handle: Handle) {
        let attachments = self.attachments.get_mut(&handle);
        let Some(page) = attachments.and_then(|attachments| attachments.page.take()) else {
            return;
        };
        if let Ok(reservation) = self.core.get(&Owner::CONFIG, handle)
            && let Some(session) = reservation.session()
        {
            let interface = reservation.interface.clone();
            if let Err(error) = self.set_session(handle, &interface, &session) {
                tracing::warn!(%handle, "cannot take a page from the engine: {error:#}");
            }
        }
        page.mapping.disable();
    }

    /// Keeps `link`, which tags a cgroup's packets, for as long as the reservation lasts.
    pub fn enroll(&mut self, caller: &Owner, handle: Handle, link: OwnedFd) -> Result<(), Error> {
        self.core.get(caller, handle)?;
        self.attachments.entry(handle).or_default().cgroup_link = Some(link);
        Ok(())
    }
}
