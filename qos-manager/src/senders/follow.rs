//! Two threads that keep reservations on their senders.
//!
//! One waits for cgroups to be made, and does little else, since a unit that is starting will soon
//! send. It serves only privileged owners. The other looks at everything about once a second.

use std::{
    io,
    os::fd::AsFd,
    sync::Arc,
    thread,
    time::{Duration, Instant},
};

use intserv::{Handle, Who};
use nix::{
    poll::{PollFd, PollFlags, poll},
    sys::{
        eventfd::{EfdFlags, EventFd},
        inotify::{AddWatchFlags, InitFlags, Inotify},
    },
};
use qos_core::{Owner, Senders};
use qos_process::{Cgroup, Hierarchy, Purpose, remove_abandoned};

use super::{Finder, cgroups, namespaces::process_in};
use crate::driver::{Mailbox, Stopped, Urgency};

const PERIOD_MS: u16 = 1000;
/// A round of looking at everything is followed by a pause this many times as long, or longer.
const IDLE_RATIO: u32 = 50;

/// A reservation that names its senders.
struct Followed {
    handle: Handle,
    owner: Owner,
    user: Option<u32>,
    senders: Senders,
    is_handed_over: bool,
    uncovered: Option<String>,
}

/// Has the first thread look again.
#[derive(Clone)]
pub struct Follower(Arc<EventFd>);

impl Follower {
    /// The threads end when the driver has.
    pub fn spawn(driver: &Mailbox) -> io::Result<Self> {
        let flags = EfdFlags::EFD_CLOEXEC | EfdFlags::EFD_NONBLOCK;
        let follower = Self(Arc::new(EventFd::from_flags(flags)?));
        let (theirs, mailbox) = (follower.clone(), driver.clone());
        let named = |name: &str| thread::Builder::new().name(name.into());
        named("follow").spawn(move || theirs.follow(&mailbox))?;
        let mailbox = driver.clone();
        named("survey").spawn(move || survey(&mailbox))?;
        Ok(follower)
    }

    /// Call it when there are new senders to follow, or the links have changed.
    pub fn wake(&self) {
        let _ = self.0.write(1);
    }

    fn follow(&self, driver: &Mailbox) -> Result<(), Stopped> {
        let mut inotify = None;
        loop {
            let mut all = list(driver)?;
            all.retain(|one| one.user.is_none() && needs_following(&one.senders));
            let mut finder = Finder::default();
            if all.is_empty() {
                inotify = None;
            } else if inotify.is_none() {
                inotify = Inotify::init(InitFlags::IN_CLOEXEC | InitFlags::IN_NONBLOCK).ok();
            }
            if let Some(inotify) = &inotify {
                watch(inotify, &mut finder, &all);
            }
            all.iter_mut()
                .for_each(|one| refresh(driver, &mut finder, one));

            let sources = inotify.iter().map(AsFd::as_fd).chain([self.0.as_fd()]);
            let readable = |fd| PollFd::new(fd, PollFlags::POLLIN);
            let _ = poll(&mut sources.map(readable).collect::<Vec<_>>(), PERIOD_MS);
            let _ = self.0.read();
            if inotify
                .as_ref()
                .is_some_and(|one| one.read_events().is_ok())
            {
                // A new cgroup does not wait for a new list.
                all.retain(|one| !is_namespace(&one.senders));
                all.iter_mut()
                    .for_each(|one| refresh(driver, &mut finder, one));
            }
        }
    }
}

fn list(driver: &Mailbox) -> Result<Vec<Followed>, Stopped> {
    driver.call_blocking(Urgency::Privileged, |driver| {
        let followed = driver.core().followed().map(|one| Followed {
            handle: one.handle,
            owner: one.owner,
            user: one.user(),
            senders: one.request.senders.clone(),
            is_handed_over: one.is_handed_over,
            uncovered: one.uncovered.clone(),
        });
        followed.collect()
    })
}

/// Whether its name may stand for a new cgroup or namespace later.
fn can_return(senders: &Senders) -> bool {
    !senders.hand_over && !matches!(senders.who, Some(Who::Pid(_)))
}

fn is_namespace(senders: &Senders) -> bool {
    matches!(senders.who, Some(Who::Netns(_)))
}

/// The end of a namespace must be seen at once, since the kernel gives its id to the next.
fn needs_following(senders: &Senders) -> bool {
    can_return(senders) || is_namespace(senders)
}

/// Watches each directory where one of their cgroups may be made or removed.
fn watch(inotify: &Inotify, finder: &mut Finder, all: &[Followed]) {
    let mut places = Vec::new();
    let is_unit = |one: &&Followed| matches!(one.senders.who, Some(Who::Unit(_)));
    if let (Some(_), Ok(hierarchy)) = (all.iter().find(is_unit), finder.hierarchy()) {
        places = cgroups::slices(hierarchy.root());
    }
    for one in all.iter().filter(|one| !is_unit(one)) {
        let cgroup = finder.cgroup(&one.senders, None).ok().flatten();
        let mut above = std::iter::successors(cgroup, Cgroup::parent).skip(1);
        places.extend(above.find(|cgroup| cgroup.directory().exists()));
    }
    for place in places {
        // Without a watch, a change is found within the period.
        let changes = AddWatchFlags::IN_CREATE | AddWatchFlags::IN_DELETE;
        let _ = inotify.add_watch(&place.directory(), changes);
    }
}

fn refresh(driver: &Mailbox, finder: &mut Finder, one: &mut Followed) {
    let found = finder.find_or_wait(&one.senders, one.user);
    if found == one.senders.found {
        return;
    }
    let handle = one.handle;
    let old = one.senders.clone();
    one.senders.found = found.clone();
    // The process's id may go to one in another namespace.
    let is_by_process = matches!(&old.who, Some(Who::Netns(path)) if process_in(path).is_some());
    let is_last = is_by_process || old.hand_over;
    let is_gone = is_last && found.waiting.is_some() && one.owner != Owner::CONFIG;
    driver.post(Urgency::Privileged, move |driver| {
        driver.follow(|core| match is_gone {
            true => core.handle_senders_gone(handle),
            false => core.handle_found(handle, &old, found),
        });
    });
}

fn survey(driver: &Mailbox) -> Result<(), Stopped> {
    // What a killed `qos` or manager has left.
    if let Ok(hierarchy) = Hierarchy::find() {
        remove_abandoned(&hierarchy.root().subtree());
    }
    let period = Duration::from_millis(PERIOD_MS.into());
    let mut pause = period;
    let mut last_seen = Vec::new();
    loop {
        thread::sleep(pause);
        let all = list(driver)?;
        let start = Instant::now();
        let mut finder = Finder::default();
        remove_abandoned(&std::mem::take(&mut last_seen));
        for mut one in all {
            let cgroup = finder.cgroup(&one.senders, one.user).ok().flatten();
            let handle = one.handle;
            let is_cgroups = one.is_handed_over && !is_namespace(&one.senders);
            let ends_with_cgroup = is_cgroups || one.senders.pid_cgroup.is_some();
            if ends_with_cgroup && !cgroup.as_ref().is_some_and(Cgroup::is_populated) {
                remove_abandoned(&cgroup.iter().flat_map(Cgroup::subtree).collect::<Vec<_>>());
                driver.post(Urgency::Privileged, move |driver| {
                    driver.follow(|core| core.handle_senders_gone(handle));
                });
                continue;
            }
            last_seen.extend(cgroup.filter(|cgroup| Purpose::of(cgroup).is_some()));
            if one.user.is_some() && can_return(&one.senders) {
                refresh(driver, &mut finder, &mut one);
            }
            let uncovered = finder.uncovered(&one.senders, one.user);
            // The owner is told once, and not of each process that comes and goes.
            if uncovered.is_some() != one.uncovered.is_some() {
                driver.post(Urgency::Privileged, move |driver| {
                    driver.handle_uncovered(handle, uncovered);
                });
            }
        }
        pause = (start.elapsed() * IDLE_RATIO).clamp(period, 5 * period);
    }
}
