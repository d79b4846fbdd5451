//! Making the reservation on this host, in the best way that the host allows, and leaving it to
//! the processes that outlive the program.

use anyhow::Result;
use intserv::Direction;
use libqos::{ErrorKind, Request, Reservation, Who};
use qos_process::{Group, Hierarchy, Purpose, descendants};

use super::{Args, Cover};
use crate::{reserve::describe_grant, route};

/// How the manager knows the program's packets.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Means {
    /// By their cgroup, which the reservation can be handed over to.
    Cgroup,
    /// By a tag on each socket, which the manager narrows to the flow.
    NarrowedTags,
    /// By a tag that catches all that its socket, or its cgroup, sends.
    Tags,
}

fn make_cgroup() -> Result<Group, qos_process::Error> {
    Group::create(&Hierarchy::find()?, Purpose::Run, std::process::id(), &[])
}

/// Whether another means may do better. A manager in a container may not see our cgroup as ours.
pub fn is_about_means(error: &libqos::Error) -> bool {
    error.is_about_senders() || error.kind() == ErrorKind::Denied
}

impl Cover {
    pub(super) fn start_local(&mut self, args: &Args) -> Result<()> {
        let mut lack = make_cgroup()
            .map(|group| self.cgroup = Some(group))
            .map_err(|error| error.to_string())
            .err();
        let mut lines = Vec::new();
        if args.covers_sending() {
            let request = args.place.request(self.demand, &args.label());
            let reservation = self.reserve(request, &mut lack)?;
            lines.push(describe_grant(&reservation.grant()));
            reservation.watch_health();
            self.reservation = Some(reservation);
            if args.shaping.is_none() {
                self.page.1.set_shaping_is_default();
            }
        }
        if let Some(limit) = args.download {
            lines.push(self.limit_download(args, limit, &mut lack)?);
        }
        self.attach()?;
        if let Some((why, line)) = lack
            .filter(|_| self.page.1.wants_sockets())
            .zip(lines.last_mut())
        {
            if self.download.is_some() {
                *line += "; a socket that never sends is not limited";
            }
            *line += &format!("; sockets that bypass the C library are found a moment late: {why}");
        }
        if !args.place.is_placed(Direction::Out, &self.ticket.filters) {
            let placed = self.reservations().first().map(Reservation::grant);
            lines.extend(
                placed.and_then(|grant| route::note(&grant.interface, &self.ticket.filters)),
            );
        }
        let above = self
            .cgroup
            .as_ref()
            .and_then(|group| group.cgroup().parent());
        if above.is_some_and(|above| Purpose::of(&above).is_some()) {
            lines.push(
                "this takes the place of the reservation or limit that it was started under".into(),
            );
        }
        lines.iter().for_each(|line| self.say(line));
        Ok(())
    }

    /// If the cgroup is of no use, `lack` is given the reason.
    fn reserve(&mut self, bare: Request, lack: &mut Option<String>) -> Result<Reservation> {
        let filters = &self.ticket.filters;
        let is_narrowed = !filters.is_empty();
        let request = filters.iter().copied().fold(bare.clone(), Request::pattern);
        if let Some(group) = &self.cgroup {
            self.means = Means::Cgroup;
            let who = Who::Cgroup(group.cgroup().to_string());
            match request.clone().who(who).hand_over().reserve() {
                Err(error) if is_about_means(&error) => *lack = Some(error.to_string()),
                outcome => return Ok(outcome?),
            }
        }
        // The eBPF program of a cgroup cannot be narrowed, and yields to that of one above.
        self.cgroup.take_if(|group| {
            let above = group.cgroup().parent();
            is_narrowed || above.is_some_and(|above| Purpose::of(&above).is_some())
        });
        if is_narrowed {
            self.means = Means::NarrowedTags;
            match request.only_attached().reserve() {
                Err(error) if is_about_means(&error) => {}
                outcome => return Ok(outcome?),
            }
        }
        self.means = Means::Tags;
        Ok(bare.reserve()?)
    }

    /// Whether the reservation stays for processes that outlive the program. If there are some
    /// and it cannot, this says so.
    pub(super) fn hand_over(&mut self) -> bool {
        let has_survivors = match &self.cgroup {
            Some(group) => group.cgroup().is_populated(),
            None => !descendants(std::process::id()).is_empty(),
        };
        if !has_survivors {
            return false;
        }
        let grant = self.reservations().first().map(Reservation::grant);
        let why = match grant {
            None => "RSVP needs a process to hold a reservation".into(),
            Some(_) if self.means != Means::Cgroup => {
                "the manager has no cgroup of theirs to follow".into()
            }
            Some(grant) => match grant.suspended {
                Some(why) => why,
                None => {
                    let handle = grant.handle;
                    self.say(&format!(
                        "the program has left processes running; reservation {handle} stays until they end"
                    ));
                    // Dropping it would delete it. The end of our connection hands it over.
                    std::mem::forget(self.reservation.take());
                    std::mem::forget(self.download.take());
                    return true;
                }
            },
        };
        tell!(
            "the program has left processes running, and they are best effort from now ({why}): \
             keep it in the foreground, or use `qos reserve`"
        );
        false
    }
}
