//! The limit on what a program receives, which is a reservation of its own.

use std::{
    os::fd::{AsFd, AsRawFd, OwnedFd},
    time::Duration,
};

use anyhow::Result;
use intserv::{Demand, Direction, Rate, Treatment};
use libqos::{Event, Reservation, Who};
use qos_proto::runtime_dir;
use qos_shape::{
    attach::{Op, ask_manager},
    sys,
};

use super::{Args, Cover, Means, local::is_about_means};
use crate::{
    health::warning,
    reserve::{describe, describe_grant},
};

pub struct Download {
    pub reservation: Reservation,
    /// The priority of the sockets that it learns its flows from.
    tag: Option<u32>,
}

impl Download {
    /// Has it learn the flows of a socket, by the tag that this has or is now given.
    pub fn cover(&mut self, socket: &OwnedFd) -> std::io::Result<()> {
        let grant = self.reservation.grant();
        if grant.suspended.is_none() && sys::priority(socket.as_raw_fd()) != self.tag {
            ask_manager(&runtime_dir(), Op::Tag, grant.handle, socket.as_fd())?;
            self.tag = sys::priority(socket.as_raw_fd());
        }
        Ok(())
    }

    pub fn report_events(&mut self) {
        while let Some(event) = self.reservation.events().next_within(Duration::ZERO) {
            let line = match &event {
                Event::Health(health) => warning(health),
                other => Some(describe(other)),
            };
            if matches!(event, Event::Resumed(_) | Event::Changed(_)) {
                // A new manager, or another link, knows nothing of the sockets.
                self.tag = None;
            }
            if let Some(line) = line {
                tell!("download: {line}");
            }
        }
    }
}

impl Cover {
    /// It follows the outgoing reservation, if there is one, in how it knows the program. If the
    /// cgroup is of no use, `lack` is given the reason.
    pub(super) fn limit_download(
        &mut self,
        args: &Args,
        limit: Rate,
        lack: &mut Option<String>,
    ) -> Result<String> {
        let demand = Demand::unreserved(Treatment::BestEffort, Some(limit));
        let mut request = args.place.request(demand, &args.label()).incoming();
        for flow in &self.ticket.filters {
            request = request.pattern(Direction::In.outward(flow));
        }
        let is_alone = self.reservation.is_none();
        let mut reservation = None;
        if let Some(group) = self
            .cgroup
            .as_ref()
            .filter(|_| is_alone || self.means == Means::Cgroup)
        {
            let who = Who::Cgroup(group.cgroup().to_string());
            match request.clone().who(who).hand_over().reserve() {
                Err(error) if is_alone && is_about_means(&error) => *lack = Some(error.to_string()),
                outcome => reservation = Some(outcome?),
            }
        }
        let reservation = match reservation {
            Some(by_cgroup) => {
                self.means = Means::Cgroup;
                by_cgroup
            }
            None => {
                // A tag from the cgroup's eBPF program would come too late to be learnt from.
                self.cgroup = None;
                if is_alone {
                    self.means = Means::NarrowedTags;
                }
                request.only_attached().reserve()?
            }
        };
        reservation.watch_health();
        let line = describe_grant(&reservation.grant());
        self.download = Some(Download {
            reservation,
            tag: None,
        });
        Ok(line)
    }
}
