//! How each hop's reservation fares, and telling the sender.
//!
//! A hop cannot tell a flow that is quiet from one that it fails to match, as after a NAT rule that
//! translates the data and not the Path. Only the sender knows. So its Path says when it is sending,
//! and a hop that stays idle through that says so in its Resv. The sender believes that only if it is
//! still sending, so a lost or late message raises no alarm. Its Path then carries the finding, which
//! tells the receiver, and stands until the hop matches a packet.

use std::{collections::VecDeque, time::Duration};

use intserv::{Handle, Time};
use rsvp_wire::{Activity, Gap, Object, Report, Session, Symptom, Trouble};

use crate::{
    Event, Host, Limits, Node,
    coverage::hindrance,
    state::{Group, Install, LOCAL, Origin, Path, Resv, State},
};

/// How long a hop waits for a packet once the sender has started. The sender counts as sending for
/// 4 s after its last packet, so the finding on a single one is in time.
pub const AFTER_START: Duration = Duration::from_secs(2);
/// The same, if a reservation is younger than the flow or has turned idle. The sender may have
/// stopped already, and take 5 s to know it.
const AFTER_SILENCE: Duration = Duration::from_secs(6);
/// The unit of [`Activity::onset_centis`], and the most that it holds.
const CENTI: Duration = Duration::from_millis(10);
const LONGEST_ONSET: Duration = CENTI.saturating_mul(u8::MAX as u32);
/// For each this many reservations, a manager may take a second more to see that one is idle.
const PER_SECOND_OF_LAG: usize = 2000;

/// How a reservation has fared over the last few seconds. A fault has its cause in words.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub enum Health {
    /// No packet has matched it.
    #[default]
    Idle,
    /// It carries traffic, and the promise holds.
    Kept,
    /// Its senders exceed the Tspec.
    Overrun(String),
    /// Conformant traffic is late or lost, or passes it by.
    Broken(String),
}

impl Health {
    /// The higher is the more worth telling.
    fn rank(&self) -> u8 {
        match self {
            Self::Idle => 0,
            Self::Kept => 1,
            Self::Overrun(_) => 2,
            Self::Broken(_) => 3,
        }
    }
}

/// What is known of the traffic of an installed reservation.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub enum Watch {
    /// It is idle, and no data is expected.
    #[default]
    Quiet,
    /// It is idle, and should match something by then.
    Expecting(Time),
    /// It has not.
    Unmatched,
    /// It is not idle.
    Judged(Health),
}

impl Watch {
    pub fn deadline(&self) -> Option<Time> {
        match *self {
            Self::Expecting(deadline) => Some(deadline),
            _ => None,
        }
    }
}

/// When the latest reservations were made, the oldest first.
#[derive(Debug, Default)]
pub struct Newcomers(VecDeque<(Time, Handle)>);

impl Newcomers {
    pub fn add(&mut self, now: Time, handle: Handle) {
        while (self.0.front()).is_some_and(|&(made, _)| now - made > LONGEST_ONSET) {
            self.0.pop_front();
        }
        self.0.push_back((now, handle));
    }

    /// It is exact up to [`LONGEST_ONSET`].
    fn age(&self, now: Time, handle: Handle) -> Duration {
        let found = self.0.iter().rfind(|&&(_, one)| one == handle);
        found.map_or(Duration::MAX, |&(made, _)| now - made)
    }
}

/// `report`, less the hops that the sender of `path` has found not to match its data.
pub fn less_unmatched(report: Report, path: &Path) -> Report {
    let Some(unmatched) = Activity::find(&path.terms.opaque).unmatched_hops else {
        return report;
    };
    Report {
        hops: report.hops.saturating_sub(unmatched),
        gap: report.gap.max(Some(Gap::Unmatched)),
        bound_micros: 0,
        ..report
    }
}

/// The requests that are granted for the sender of `path`.
fn granted<'a>(state: &'a State, path: &'a Path) -> impl Iterator<Item = &'a Resv> {
    let covering = state.resvs.iter().filter(|resv| resv.covers(path));
    covering.filter(|resv| resv.granted().is_some())
}

/// This node's reservations for the sender of `path`, with their health.
fn own_health<'a>(
    state: &'a State,
    path: &'a Path,
) -> impl Iterator<Item = (&'a Install, &'a Health)> {
    let installs = granted(state, path).filter_map(|resv| state.install(resv.group()));
    installs.filter_map(|install| match install.watch() {
        Watch::Judged(health) => Some((install, health)),
        _ => None,
    })
}

/// What the hops further on say of their reservations for the sender of `path`.
fn troubles<'a>(state: &'a State, path: &'a Path) -> impl Iterator<Item = Trouble> {
    let objects = granted(state, path).flat_map(|resv| resv.ask.opaque());
    objects.filter_map(Trouble::read)
}

/// The worst health on the path of a local sender; of equals, the nearest hop's.
fn path_health(state: &State, path: &Path) -> Health {
    let is_unmatched = Activity::find(&path.terms.opaque).unmatched_hops.is_some();
    let further = troubles(state, path).filter_map(|trouble| {
        let at = |cause: &str| match cause {
            "" => format!("at {}", trouble.node),
            cause => format!("at {}, {cause}", trouble.node),
        };
        match trouble.symptom {
            Symptom::Unmatched => is_unmatched.then(|| Health::Broken(at(UNMATCHED))),
            Symptom::Overrun => Some(Health::Overrun(at(&trouble.cause))),
            Symptom::Broken => Some(Health::Broken(at(&trouble.cause))),
        }
    });
    let own = own_health(state, path).map(|(_, health)| health.clone());
    let worse = |a: Health, b: Health| if b.rank() > a.rank() { b } else { a };
    own.chain(further).fold(Health::Idle, worse)
}

const UNMATCHED: &str = "the reservation matches none of what this host sends. If a NAT rule \
    translates it on the way, reserve the translated flow from there on";

impl<H: Host> Node<H> {
    /// Traffic control has judged the health of a reservation of `session` anew.
    pub fn health_changed(&mut self, now: Time, session: Session, handle: Handle, health: Health) {
        self.now = now;
        self.edit(session, |node, state| {
            let mut installs = state.installs.iter_mut();
            let Some(install) = installs.find(|one| one.handle == Some(handle)) else {
                return;
            };
            let watch = match health.clone() {
                // It is no news, and must not undo a finding.
                Health::Idle if !matches!(install.watch(), Watch::Judged(_)) => return,
                Health::Idle => Watch::Quiet,
                health => Watch::Judged(health),
            };
            install.set_watch(watch);
            let group = install.group;
            node.tell_own_receivers(state, group, &health);
            node.expect_data(state, AFTER_SILENCE);
        });
        self.flush();
    }

    fn tell_own_receivers(&mut self, state: &State, group: Group, health: &Health) {
        for resv in state.resvs.iter().filter(|resv| resv.group() == group) {
            if let Origin::Client(client) = resv.origin {
                let event = Event::Health {
                    session: state.session,
                    senders: resv.ask.senders.to_vec(),
                    health: health.clone(),
                };
                self.host.notify(client, event);
            }
        }
    }

    /// What the local sender of `path` is to say of its data.
    fn activity(&self, state: &State, path: &Path) -> Activity {
        let before = Activity::find(&path.terms.opaque);
        // What a reservation for several senders matches may be another's.
        let active = own_health(state, path).find(|(install, health)| {
            install.flows().len() <= 1 && matches!(health, Health::Kept | Health::Overrun(_))
        });
        let mut activity = match active.and_then(|(install, _)| install.handle) {
            None => Activity::default(),
            Some(_) if before.is_sending => before,
            Some(handle) => {
                let onset = self.newcomers.age(self.now, handle).min(LONGEST_ONSET);
                let lag_seconds = self.sessions.len() / PER_SECOND_OF_LAG;
                Activity {
                    is_sending: true,
                    onset_centis: (onset.as_millis() / CENTI.as_millis()) as u8,
                    lag_seconds: lag_seconds.try_into().unwrap_or(u8::MAX),
                    unmatched_hops: None,
                }
            }
        };
        let unmatched: Vec<_> = troubles(state, path)
            .filter(|trouble| trouble.symptom == Symptom::Unmatched)
            .collect();
        let hops = unmatched.iter().filter(|one| !one.is_incoming).count();
        let is_believed = activity.is_sending || before.unmatched_hops.is_some();
        activity.unmatched_hops =
            (is_believed && !unmatched.is_empty()).then(|| hops.try_into().unwrap_or(u8::MAX));
        activity
    }

    /// Brings what the Paths of local senders say of their data up to date.
    pub(crate) fn declare_activity(&mut self, state: &mut State) {
        for at in 0..state.paths.len() {
            let path = &state.paths[at];
            if path.terms.origin.hop().is_some() {
                continue;
            }
            let activity = self.activity(state, path);
            let opaque = &mut state.paths[at].terms.opaque;
            if activity != Activity::find(opaque) {
                opaque.retain(|object| Activity::read(object).is_none());
                opaque.extend((activity != Activity::default()).then(|| activity.into()));
            }
        }
    }

    /// What other hosts say of the data that the reservation of `group` should match.
    fn declared_for(&self, state: &State, group: Group) -> Vec<Activity> {
        let link = (group.0 != LOCAL).then(|| self.host.link(group.0));
        // A hop that knows why it may miss the data has said so already.
        let is_hindered = |path| {
            let mut link = link.iter().flatten();
            link.any(|link| hindrance(path, link).is_some())
        };
        let paths = state.paths.iter().filter(|path| {
            path.terms.origin.hop().is_some()
                && granted(state, path).any(|resv| resv.group() == group)
                && !is_hindered(path)
        });
        let declared = paths.map(|path| Activity::find(&path.terms.opaque));
        declared.collect()
    }

    /// Finds the reservations that are idle while their senders send. One that is not yet waiting for
    /// data is given `grace`, or more if the data may have come before it.
    pub(crate) fn expect_data(&mut self, state: &mut State, grace: Duration) {
        let is_quiet = |install: &Install| *install.watch() == Watch::Quiet;
        let is_plain = |path: &Path| path.terms.opaque.is_empty();
        if state.installs.iter().all(is_quiet) && state.paths.iter().all(is_plain) {
            return;
        }
        for at in 0..state.installs.len() {
            let install = &state.installs[at];
            let Some(handle) = install.handle else {
                continue;
            };
            let declared = self.declared_for(state, install.group);
            let is_believed = declared.iter().any(|one| one.unmatched_hops.is_some());
            let sending = declared.iter().find(|one| one.is_sending);
            let watch = match (install.watch(), sending) {
                _ if install.is_suspended() => Watch::Quiet,
                (Watch::Judged(_), _) | (Watch::Unmatched, Some(_)) => continue,
                (Watch::Unmatched, None) if is_believed => continue,
                (_, None) => Watch::Quiet,
                (Watch::Quiet, Some(activity)) => {
                    let lag = Duration::from_secs(activity.lag_seconds.into());
                    let onset = CENTI * activity.onset_centis.into();
                    let was_there = lag.is_zero() && self.newcomers.age(self.now, handle) > onset;
                    let wait = if was_there {
                        grace
                    } else {
                        AFTER_SILENCE + lag
                    };
                    Watch::Expecting(self.now + wait)
                }
                (&Watch::Expecting(deadline), _) if deadline > self.now => continue,
                // Traffic control may only be slow to say so.
                (Watch::Expecting(_), _) => {
                    self.recent_requests += 1;
                    match self.host.is_idle(handle) {
                        true => Watch::Unmatched,
                        false => Watch::Expecting(self.now + AFTER_SILENCE),
                    }
                }
            };
            state.installs[at].set_watch(watch);
        }
    }

    /// Puts what is amiss with this node's reservations for the requests at `members` ahead of the
    /// `objects` of a Resv, as far as there is room.
    pub(crate) fn add_troubles(&self, state: &State, members: &[usize], objects: &mut Vec<Object>) {
        let is_named = |group| members.iter().any(|&at| state.resvs[at].group() == group);
        for install in state.installs.iter().filter(|one| is_named(one.group)) {
            let (symptom, cause) = match install.watch() {
                Watch::Unmatched => (Symptom::Unmatched, ""),
                Watch::Judged(Health::Overrun(cause)) => (Symptom::Overrun, cause.as_str()),
                Watch::Judged(Health::Broken(cause)) => (Symptom::Broken, cause.as_str()),
                _ => continue,
            };
            let (index, destination) = (install.group.0, state.session.address);
            let own = (index != LOCAL).then(|| self.host.address(index, destination));
            let forms = [cause, ""].into_iter().map(|cause| {
                Object::from(Trouble {
                    node: own.flatten().unwrap_or(destination),
                    symptom,
                    is_incoming: index == LOCAL,
                    cause: cause.into(),
                })
            });
            let size = |object: &Object| object.body.len() + 4;
            let room = Limits::OPAQUE.saturating_sub(objects.iter().map(size).sum());
            objects.splice(..0, forms.filter(|object| size(object) <= room).take(1));
        }
    }

    /// Tells each local sender whose path has come to another state of health.
    pub(crate) fn tell_health(&mut self, state: &mut State) {
        for at in 0..state.paths.len() {
            let path = &state.paths[at];
            let Origin::Client(client) = path.terms.origin else {
                continue;
            };
            let health = path_health(state, path);
            let path = &mut state.paths[at];
            let told = path.edit(|rare| std::mem::replace(&mut rare.told_health, health.rank()));
            if told != health.rank() {
                let event = Event::Health {
                    session: state.session,
                    senders: vec![path.sender],
                    health,
                };
                self.host.notify(client, event);
            }
        }
    }
}
