//! The reservations that cover a program, and getting its packets under them.

mod download;
mod local;
mod rsvp;

use std::{
    collections::{HashMap, HashSet},
    fs::File,
    io::ErrorKind,
    net::SocketAddr,
    os::fd::{AsFd, AsRawFd, BorrowedFd, OwnedFd},
    thread,
    time::{Duration, Instant},
};

use anyhow::Result;
use download::Download;
use intserv::{Demand, Flow};
use libqos::{Event, Reservation};
use local::Means;
use qos_process::{Group, Process};
use qos_proto::runtime_dir;
use qos_shape::{
    Mapping,
    attach::{Op, ask_manager},
    run::Ticket,
    sys::{self, Description},
};
use rsvp::{Signalled, Unbound};

use super::Args;
use crate::{health::History, reserve::describe};

/// How long a flow has to be answered.
const ANSWER: Duration = Duration::from_secs(10);
/// The longest that what the program has sent may take to leave, once it has ended.
const DRAIN: Duration = Duration::from_secs(5);

pub struct Cover {
    demand: Demand,
    ticket: Ticket,
    quiet: bool,
    page: (OwnedFd, Mapping),
    /// For what the program sends.
    reservation: Option<Reservation>,
    download: Option<Download>,
    cgroup: Option<Group>,
    means: Means,
    /// The priority that a tagged socket has.
    tag: Option<u32>,
    /// With RSVP, when the flows are to be found: the interface for multicast.
    discovers: Option<crate::reserve::Signalling>,
    unbound: Option<Unbound>,
    flows: HashMap<Flow, Signalled>,
    /// Whether one of those has been reserved.
    answered: bool,
    told: HashSet<String>,
    health: History,
    started: Instant,
}

fn is_denied(error: &anyhow::Error) -> bool {
    error.downcast_ref().map(libqos::Error::kind) == Some(libqos::ErrorKind::Denied)
}

impl Cover {
    pub fn start(args: &Args, demand: Demand, ticket: Ticket) -> Result<Self> {
        let file = Mapping::create()?;
        let page = Mapping::open(&file)?;
        let flowspec = demand.flowspec;
        let tspec = flowspec.tspec();
        page.configure(&flowspec, tspec.burst.get() / u64::from(tspec.min_packet));
        let mut cover = Self {
            demand,
            ticket,
            quiet: args.quiet,
            page: (file, page),
            reservation: None,
            download: None,
            cgroup: None,
            means: Means::Tags,
            tag: None,
            discovers: None,
            unbound: None,
            flows: HashMap::new(),
            answered: false,
            told: HashSet::new(),
            health: History::default(),
            started: Instant::now(),
        };
        if args.place.rsvp {
            cover.start_rsvp(args)?
        } else {
            cover.start_local(args)?
        }
        Ok(cover)
    }

    fn ask(&self, op: Op, fd: BorrowedFd) -> std::io::Result<()> {
        let grant = self
            .reservation
            .as_ref()
            .map(Reservation::grant)
            .ok_or(ErrorKind::NotFound)?;
        ask_manager(&runtime_dir(), op, grant.handle, fd).map(drop)
    }

    /// Gives the page and the cgroup to a manager that does not have them.
    fn attach(&mut self) -> std::io::Result<()> {
        if self.reservation.is_some() {
            self.ask(Op::Share, self.page.0.as_fd())?;
        }
        let enroll = |group: &Group| self.ask(Op::Enroll, group.as_fd()).is_ok();
        let enrolled = self.means == Means::Cgroup || self.cgroup.as_ref().is_some_and(enroll);
        self.page.1.set_wants_sockets(!enrolled);
        self.tag = None;
        Ok(())
    }

    fn say(&self, line: &str) {
        if !self.quiet {
            tell!("{line}");
        }
    }

    fn warn_once(&mut self, line: String) {
        if self.told.len() < 100 && self.told.insert(line.clone()) {
            tell!("{line}");
        }
    }

    pub fn cgroup(&self) -> std::io::Result<Option<File>> {
        self.cgroup.as_ref().map(Group::entrance).transpose()
    }

    /// Those on this host, the outgoing one first.
    pub fn reservations(&self) -> Vec<Reservation> {
        let download = self.download.as_ref().map(|one| &one.reservation);
        self.reservation.iter().chain(download).cloned().collect()
    }

    pub fn page_file(&self) -> Option<OwnedFd> {
        self.page.0.try_clone().ok()
    }

    /// Tags or signals a socket of the program. `to` is where it sends if it is not connected.
    pub fn shown(&mut self, socket: &OwnedFd, to: Option<SocketAddr>) {
        // The send that binds it comes just after the shim's message.
        let bound = |_| {
            Description::of(socket.as_raw_fd()).filter(|one| to.is_none() || one.local.port() != 0)
        };
        let Some(description) = (0..20).find_map(|n| {
            bound(n).or_else(|| {
                thread::sleep(Duration::from_millis(to.map_or(0, |_| 1)));
                None
            })
        }) else {
            return;
        };
        let peer = to
            .or(description.peer)
            .filter(|&peer| self.ticket.covers(&description, peer));
        if self.discovers.is_some() {
            let inode = nix::sys::stat::fstat(socket).ok().map(|stat| stat.st_ino);
            peer.inspect(|&peer| self.signal(description.flow(peer), inode));
        } else if self.unbound.is_some() {
            peer.inspect(|&peer| self.follow_source(description.flow(peer)));
        } else if self.ticket.filters.is_empty()
            || self.means == Means::NarrowedTags
            || peer.is_some()
        {
            let in_force = self
                .reservation
                .as_ref()
                .is_some_and(|one| one.grant().suspended.is_none());
            if in_force && sys::priority(socket.as_raw_fd()) != self.tag {
                match self.ask(Op::Tag, socket.as_fd()) {
                    Ok(()) => self.tag = sys::priority(socket.as_raw_fd()),
                    Err(error) => {
                        self.warn_once(format!("a socket is not under the reservation: {error}"))
                    }
                }
            }
            if let Some(Err(error)) = self.download.as_mut().map(|one| one.cover(socket)) {
                self.warn_once(format!("a socket's downloads are not limited: {error}"));
            }
        }
    }

    /// Reports events and looks for sockets. It returns when it wants to be called again.
    pub fn tend(&mut self) -> Option<Duration> {
        while let Some(event) = self
            .reservation
            .as_ref()
            .and_then(|one| one.events().next_within(Duration::ZERO))
        {
            if let Event::Health(health) = &event {
                self.health.report(health);
                continue;
            }
            self.page.1.set_crowded(false);
            if let (Event::Resumed(_), Err(error)) = (
                &event,
                matches!(event, Event::Resumed(_))
                    .then(|| self.attach())
                    .transpose(),
            ) {
                tell!("cannot put the program under its reservation again: {error}");
            }
            tell!("{}", describe(&event));
        }
        self.download.iter_mut().for_each(Download::report_events);
        self.report_flows();
        if self.page.1.wants_sockets() {
            self.scan();
        }
        let pause = (self.started.elapsed() / 8)
            .clamp(Duration::from_millis(2), Duration::from_millis(200));
        (self.page.1.wants_sockets() || !self.flows.is_empty()).then_some(pause)
    }

    fn scan(&mut self) {
        let mut sockets = HashMap::new();
        for pid in qos_process::descendants(std::process::id()) {
            let open = qos_process::sockets(pid).into_iter().flatten();
            sockets.extend(open.map(|(inode, fd)| (inode, (pid, fd))));
        }
        self.flows
            .retain(|_, one| one.socket.is_none_or(|inode| sockets.contains_key(&inode)));
        for (pid, fd) in sockets.into_values() {
            match Process::open(pid).and_then(|process| process.copy(fd)) {
                Ok(socket) => self.shown(&socket, None),
                Err(error) if error.kind() == ErrorKind::PermissionDenied => self.warn_once(format!(
                    "cannot look at the sockets of process {pid}; any that bypass the C library are best effort"
                )),
                Err(_) => {}
            }
        }
        let idle =
            self.discovers.is_some() && self.flows.is_empty() && self.started.elapsed() > ANSWER;
        if idle && self.told.is_empty() {
            self.warn_once("no flow has been found to signal; if the program is sending, name the flow with --proto and --to".into());
        }
    }

    /// Lets what is still in the pool leave under the reservation, and ends it, unless processes
    /// outlive the program.
    pub fn finish(mut self) {
        self.report_flows();
        if self.discovers.is_some() && !self.answered {
            tell!(
                "the program ended before any flow was reserved; with --proto and --to, it is not started until then"
            );
        }
        let held = self.page.1.held(sys::now());
        if self.hand_over() {
            return self.page.1.disable();
        }
        let start = Instant::now();
        while self
            .reservation
            .as_ref()
            .is_some_and(|one| one.query().is_ok_and(|grant| grant.backlog_packets > 0))
            && start.elapsed() < DRAIN
        {
            thread::sleep(Duration::from_millis(10));
        }
        let grant = self.reservation.as_ref().and_then(|one| one.query().ok());
        // A limit, or background, is asked for by one who expects the program to want more.
        let is_meant = self.demand.limit.is_some() || !self.demand.treatment.is_reserved();
        if let Some(line) = self
            .health
            .last_word(grant.as_ref(), held)
            .filter(|_| !is_meant)
        {
            tell!("{line}");
        }
        self.page.1.disable();
    }
}
