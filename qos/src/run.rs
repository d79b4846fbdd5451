//! `qos run`.
//!
//! The engine needs to know a program's packets. Where it can, this puts the program in a cgroup
//! that the manager follows. Elsewhere, and for RSVP, it finds the program's sockets: the
//! shim shows each one, and a scan finds those of programs that bypass the C library.

mod child;
mod cover;
mod misplaced;
mod server;
mod shim;
mod user;

use std::{
    ffi::OsString,
    os::fd::AsFd,
    path::Path,
    sync::{Arc, Mutex, PoisonError},
};

use anyhow::Result;
use child::Child;
use cover::Cover;
use intserv::{Demand, Rate, Treatment};
use libqos::Shaping;
use nix::poll::{PollFd, PollFlags, PollTimeout, poll};

use crate::{
    args::{FlowArgs, PlaceArgs, SpecArgs},
    exit::usage,
};

#[derive(Debug, Clone, Copy, clap::ValueEnum)]
enum Level {
    /// The program's send waits
    Session,
    /// The packet waits in the engine
    Packet,
}

/// Run a program, and its children, under one reservation
#[derive(Debug, clap::Args)]
pub struct Args {
    #[command(flatten)]
    flow: FlowArgs,
    #[command(flatten)]
    spec: SpecArgs,
    /// Hold what the program receives to this rate; the manager needs a download bandwidth
    #[arg(
        long,
        value_name = "RATE",
        allow_hyphen_values = true,
        conflicts_with = "rsvp"
    )]
    download: Option<Rate>,
    #[command(flatten)]
    place: PlaceArgs,
    /// Where traffic that is ahead of its rate waits [default: session if guaranteed, else packet]
    #[arg(long)]
    shaping: Option<Level>,
    /// Run the program as this user; the reservation stays root's
    #[arg(long, value_name = "NAME")]
    user: Option<String>,
    /// Say nothing unless something goes wrong
    #[arg(long, short)]
    quiet: bool,
    /// The program and its arguments
    #[arg(
        required = true,
        trailing_var_arg = true,
        value_name = "PROGRAM",
        help_heading = "Arguments"
    )]
    program: Vec<OsString>,
}

impl Args {
    /// Whether anything is asked for what the program sends.
    fn covers_sending(&self) -> bool {
        self.download.is_none() || !self.spec.is_empty()
    }

    /// The program's name, as far as it can be a label.
    fn label(&self) -> String {
        let name = Path::new(&self.program[0])
            .file_name()
            .unwrap_or_default()
            .to_string_lossy();
        name.chars()
            .filter(char::is_ascii_graphic)
            .take(64)
            .collect()
    }
}

pub fn main(args: &Args) -> Result<()> {
    misplaced::check(args)?;
    let filters = args.flow.patterns()?;
    if args.download.is_some() {
        let download = Demand::unreserved(Treatment::BestEffort, args.download);
        download
            .validate()
            .map_err(|error| usage(format!("--download: {error}")))?;
    }
    let demand = match args.covers_sending() {
        true => args.spec.demand(&args.place)?,
        false => Demand::unreserved(Treatment::BestEffort, None),
    };
    let shaping = match args.shaping {
        Some(Level::Session) => Shaping::Session,
        Some(Level::Packet) => Shaping::Packet,
        None => Shaping::default_for(demand.flowspec.service()),
    };
    let account = args.user.as_deref().map(user::Account::find).transpose()?;
    let server = server::Server::bind(shaping, filters)?;
    let ticket = server.ticket.clone();
    let cover = Cover::start(args, demand, ticket.clone())?;
    let shim = shim::Shim::install(account.is_some())?;
    let mut child = Child::spawn(&args.program, &shim, &ticket, cover.cgroup()?, account)?;
    let cover = Arc::new(Mutex::new(Some(cover)));
    server.start(cover.clone())?;
    let lock = || cover.lock().unwrap_or_else(PoisonError::into_inner);
    let events = lock().as_ref().map_or_else(Vec::new, Cover::reservations);
    let status = loop {
        if let Some(status) = child.tend()? {
            break status;
        }
        let again = lock().as_mut().and_then(Cover::tend);
        let sources = [child.as_fd()]
            .into_iter()
            .chain(events.iter().map(|one| one.events().as_fd()));
        let mut fds: Vec<_> = sources
            .map(|fd| PollFd::new(fd, PollFlags::POLLIN))
            .collect();
        let _ = poll(
            &mut fds,
            again
                .and_then(|time| time.try_into().ok())
                .unwrap_or(PollTimeout::NONE),
        );
    };
    drop(events);
    if let Some(cover) = lock().take() {
        cover.finish();
    }
    child::exit_as(status)
}
