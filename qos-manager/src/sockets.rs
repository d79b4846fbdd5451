//! Telling owners when a data socket connects or disconnects.
//!
//! The host paper hooks the socket layer for this. Linux offers a daemon no such hook without
//! more privileges, so this reads the kernel's list of sockets, and only while somebody asks.

use std::{
    collections::{HashMap, HashSet},
    fs, io,
    os::unix::fs::MetadataExt,
    time::{Duration, Instant},
};

use intserv::{Direction, Flow, FlowPattern, Handle};
use qos_core::{Reservation, Selector, Sender};
use qos_daemon::{ConnectedSocket, connected_sockets};
use qos_process::Hierarchy;
use tokio::{sync::Notify, task::spawn_blocking, time::sleep};

use crate::driver::{Mailbox, Stopped, Urgency};

const PERIOD: Duration = Duration::from_millis(100);
/// A look at the sockets is followed by a pause this many times as long, or longer.
const IDLE_RATIO: u32 = 20;
/// The most that one client is told after one look, which is well within what its stream holds.
/// The rest waits for the next.
const CHANGES_PER_LOOK: usize = 64;

/// What tells a reservation's sockets from others.
pub struct Watched {
    handle: Handle,
    connection: u64,
    tag: u32,
    direction: Direction,
    selectors: Vec<Selector>,
}

/// News of one socket, whose own end is the flow's source.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Change {
    pub handle: Handle,
    pub socket: Flow,
    pub is_connected: bool,
}

impl Watched {
    pub fn new(reservation: &Reservation) -> Self {
        Self {
            handle: reservation.handle,
            connection: reservation.owner.connection,
            tag: reservation.slot.tag(),
            direction: reservation.request.direction,
            selectors: reservation.selectors(),
        }
    }

    fn names_a_cgroup(&self) -> bool {
        let is_cgroup = |one: &Selector| matches!(one.sender, Sender::Cgroup { .. });
        self.selectors.iter().any(is_cgroup)
    }

    fn covers(&self, socket: &ConnectedSocket, cgroups: &Ancestry) -> bool {
        let is_tagged = socket.priority == self.tag;
        let is_narrowed = self
            .selectors
            .iter()
            .any(|one| one.sender == Sender::Tagged);
        let is_its_sender = |sender| match sender {
            Sender::Anybody => true,
            Sender::User(uid) => socket.uid == uid,
            Sender::Cgroup { id, .. } => cgroups.is_within(socket.cgroup, id),
            Sender::Tagged => is_tagged,
            // Their sockets are in no list that we can read.
            Sender::Namespace(_) => false,
        };
        let is_its_flow = |flow: &FlowPattern| {
            let outward = self.direction.outward(flow);
            outward.matches(socket.protocol, socket.local, socket.peer)
        };
        let selects = |one: &Selector| is_its_sender(one.sender) && is_its_flow(&one.flow);
        is_tagged && !is_narrowed || self.selectors.iter().any(selects)
    }
}

/// For each cgroup that a socket is in: its own id, and those of the cgroups above it.
#[derive(Default)]
struct Ancestry(HashMap<u64, Vec<u64>>);

impl Ancestry {
    fn is_within(&self, cgroup: u64, ancestor: u64) -> bool {
        cgroup == ancestor
            || self
                .0
                .get(&cgroup)
                .is_some_and(|ids| ids.contains(&ancestor))
    }

    /// Reads the tree again if some socket's cgroup is new.
    fn learn(&mut self, sockets: &[ConnectedSocket]) {
        if sockets.iter().all(|one| self.0.contains_key(&one.cgroup)) {
            return;
        }
        // A socket can outlast its cgroup, which must not cost a walk each time.
        self.0 = sockets.iter().map(|one| (one.cgroup, Vec::new())).collect();
        let id = |cgroup: &qos_process::Cgroup| Some(fs::metadata(cgroup.directory()).ok()?.ino());
        let tree = Hierarchy::find().map(|hierarchy| hierarchy.root().subtree());
        for cgroup in tree.unwrap_or_default() {
            if let Some(ids) = id(&cgroup).and_then(|own| self.0.get_mut(&own)) {
                let line = std::iter::successors(Some(cgroup), qos_process::Cgroup::parent);
                ids.extend(line.filter_map(|one| id(&one)));
            }
        }
    }
}

/// What owners have been told is connected.
#[derive(Default)]
struct Told {
    sockets: HashMap<Handle, HashSet<Flow>>,
    cgroups: Ancestry,
}

impl Told {
    /// It blocks while the kernel walks its tables.
    fn look(&mut self, watched: &[Watched]) -> io::Result<Vec<Change>> {
        let mut sockets = connected_sockets()?;
        // What stays on this host crosses no link.
        sockets.retain(|one| !one.peer.ip().is_loopback() && one.peer.ip() != one.local.ip());
        if watched.iter().any(Watched::names_a_cgroup) {
            self.cgroups.learn(&sockets);
        }
        Ok(self.news(watched, &sockets))
    }

    fn news(&mut self, watched: &[Watched], sockets: &[ConnectedSocket]) -> Vec<Change> {
        let mut before = std::mem::take(&mut self.sockets);
        let mut counts: HashMap<u64, usize> = HashMap::new();
        let mut changes = Vec::new();
        for one in watched {
            let covered = sockets
                .iter()
                .filter(|socket| one.covers(socket, &self.cgroups));
            let now: HashSet<Flow> = covered.map(ConnectedSocket::flow).collect();
            let mut told = before.remove(&one.handle).unwrap_or_default();
            let count = counts.entry(one.connection).or_default();
            let differing = told.symmetric_difference(&now).copied();
            let differing: Vec<Flow> = differing.take(CHANGES_PER_LOOK - *count).collect();
            *count += differing.len();
            for socket in differing {
                let is_connected = !told.remove(&socket) && told.insert(socket);
                changes.push(Change {
                    handle: one.handle,
                    socket,
                    is_connected,
                });
            }
            self.sockets.insert(one.handle, told);
        }
        changes
    }
}

/// Looks at the sockets for as long as some connection wants that, and else waits for `wanted`.
pub async fn watch(driver: Mailbox, wanted: &Notify) -> Result<(), Stopped> {
    let mut told = Told::default();
    let mut has_warned = false;
    loop {
        let watched = driver.call(Urgency::Ordinary, |driver| driver.watched_for_sockets());
        let Some(watched) = watched.await? else {
            told = Told::default();
            wanted.notified().await;
            continue;
        };
        let start = Instant::now();
        let look = spawn_blocking(move || (told.look(&watched), told));
        let outcome;
        (outcome, told) = look.await.map_err(|_| Stopped)?;
        match outcome {
            Ok(changes) => driver.post(Urgency::Ordinary, move |driver| {
                changes.into_iter().for_each(|one| driver.tell_socket(one));
            }),
            Err(_) if has_warned => {}
            Err(error) => {
                has_warned = true;
                tracing::warn!("owners are not told of their sockets: {error}");
            }
        }
        sleep(PERIOD.max(start.elapsed() * IDLE_RATIO)).await;
    }
}

#[cfg(test)]
mod tests {
    use intserv::{EndpointPattern, Protocol};

    use super::*;

    const TAG: u32 = 77;

    fn socket(port: u16) -> ConnectedSocket {
        ConnectedSocket {
            protocol: Protocol::TCP,
            local: ([10, 0, 0, 1], port).into(),
            peer: ([10, 0, 0, 2], 80).into(),
            uid: 1000,
            priority: 0,
            cgroup: 5,
        }
    }

    fn watched(direction: Direction, selectors: &[(Sender, &str)]) -> Watched {
        let selector = |&(sender, to): &(Sender, &str)| {
            let to: EndpointPattern = to.parse().unwrap();
            let flow = FlowPattern::new(Protocol::TCP, EndpointPattern::ANY, to);
            Selector { sender, flow }
        };
        Watched {
            handle: Handle(1),
            connection: 1,
            tag: TAG,
            direction,
            selectors: selectors.iter().map(selector).collect(),
        }
    }

    #[test]
    fn a_reservation_hears_only_of_the_sockets_that_it_names() {
        let cgroups = Ancestry([(5, vec![5, 3, 1])].into());
        let cgroup = |id| Sender::Cgroup { level: 1, id };
        let plain = socket(4000);
        let tagged = ConnectedSocket {
            priority: TAG,
            ..plain
        };
        for (sender, to, socket, expected) in [
            (Sender::Anybody, ":80", plain, true),
            (Sender::Anybody, ":81", plain, false),
            (Sender::Anybody, ":81", tagged, true),
            (Sender::User(1000), ":80", plain, true),
            (Sender::User(1001), ":80", plain, false),
            (cgroup(3), ":80", plain, true),
            (cgroup(4), ":80", plain, false),
            (Sender::Tagged, ":80", plain, false),
            (Sender::Tagged, ":80", tagged, true),
            (Sender::Tagged, ":81", tagged, false),
        ] {
            let reservation = watched(Direction::Out, &[(sender, to)]);
            assert_eq!(
                reservation.covers(&socket, &cgroups),
                expected,
                "{sender:?} {to}"
            );
        }
        let incoming = |to| watched(Direction::In, &[(Sender::Anybody, to)]);
        assert!(incoming(":4000").covers(&plain, &cgroups));
        assert!(!incoming(":80").covers(&plain, &cgroups));
    }

    #[test]
    fn a_crowd_is_told_in_parts_and_each_change_once() {
        let watched = [watched(Direction::Out, &[(Sender::Anybody, ":80")])];
        let crowd: Vec<_> = (1..=100).map(socket).collect();
        let mut told = Told::default();
        let counts = [(); 3].map(|()| told.news(&watched, &crowd).len());
        assert_eq!(counts, [64, 36, 0]);
        let gone = Change {
            handle: Handle(1),
            socket: crowd[0].flow(),
            is_connected: false,
        };
        assert_eq!(told.news(&watched, &crowd[1..]), [gone]);
    }
}
