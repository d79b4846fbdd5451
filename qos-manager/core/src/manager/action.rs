//! What the manager asks of its driver.

use std::fmt;

use intserv::Handle;

use crate::{Error, Refusal, Reservation, Session, Slot, room::Displaced};

/// The next thing for the driver to do.
#[derive(Debug)]
pub enum Action {
    /// Install a session, and give the outcome to [`crate::Manager::complete`].
    Install(Box<Placement>),
    /// Remove a session. The engine may not have it, or may be gone.
    Remove {
        /// Where it was.
        interface: String,
        /// Which it is.
        slot: Slot,
        /// What it had, if it was booked until now.
        session: Option<Box<Session>>,
    },
    /// Tell a reservation's owner.
    Notify(Box<Event>),
}

/// A session that has passed admission, and takes effect once it is installed. The driver hands
/// it back to [`crate::Manager::complete`] before it makes any other call.
#[derive(Debug)]
#[must_use]
pub struct Placement {
    /// Where to install it, in place of any session in its slot there.
    pub interface: String,
    /// What to install.
    pub session: Session,
    /// The reservation as it will be requested.
    pub(super) reservation: Reservation,
    /// Who makes room for it. They are disturbed only once it has been installed.
    pub(super) displaced: Vec<Displaced>,
    pub(super) origin: Origin,
}

impl Placement {
    /// The reservation that it is for.
    pub fn handle(&self) -> Handle {
        self.reservation.handle
    }
}

/// What led to a placement, which decides what its failure does.
#[derive(Debug)]
pub(super) enum Origin {
    /// A client's new request. A failure is its answer.
    Add,
    /// A client's change. A failure is its answer, and leaves the reservation as it was.
    Modify { pid: u32 },
    /// Something changed under the reservation. A failure suspends it.
    Review(Reason),
    /// Its link was shared out again, and it is booked already. A failure suspends it.
    Rebooking(Reason),
}

/// Something that has happened to a reservation.
#[derive(Debug, Clone)]
pub struct Event {
    /// What.
    pub kind: EventKind,
    /// The reservation after it.
    pub reservation: Reservation,
    /// Why.
    pub reason: Reason,
}

/// What has happened to a reservation.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum EventKind {
    /// It was modified, has moved, or has another grant.
    Changed,
    /// It is out of force for now.
    Suspended,
    /// It is in force again.
    Resumed,
    /// It is over.
    Ended,
}

/// Why something has happened to a reservation.
#[derive(Debug, Clone, PartialEq, Eq)]
#[allow(missing_docs, reason = "each is put in words below")]
pub enum Reason {
    Modified { pid: u32 },
    Deleted { pid: u32 },
    OwnerGone,
    ConfigChanged,
    RemovedFromConfig,
    RouteChanged,
    LinkRestarted,
    LinkRetuned,
    PortLost,
    SendersChanged,
    SendersGone,
    HandedOver,
    Readmitted,
    Yielded { priority: u8 },
    Regained,
    Grown,
    Failed(Error),
}

impl Reason {
    /// Whether a higher priority has taken some or all of the reservation's room.
    pub fn is_preemption(&self) -> bool {
        matches!(
            self,
            Self::Yielded { .. } | Self::Failed(Error::Refused(Refusal::Preempted { .. }))
        )
    }

    /// Whether it is news only to an owner whose grant it changes.
    pub(super) fn may_change_nothing(&self) -> bool {
        matches!(
            self,
            Self::LinkRetuned | Self::Yielded { .. } | Self::Regained
        )
    }
}

impl fmt::Display for Reason {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Modified { pid } => write!(f, "modified by process {pid}"),
            Self::Deleted { pid } => write!(f, "deleted by process {pid}"),
            Self::OwnerGone => f.write_str("its owner has gone"),
            Self::ConfigChanged => f.write_str("changed in the config"),
            Self::RemovedFromConfig => f.write_str("removed from the config"),
            Self::RouteChanged => f.write_str("its route has changed"),
            Self::LinkRestarted | Self::LinkRetuned => f.write_str("its link has changed"),
            Self::PortLost => f.write_str("another user now has the source port of its flow"),
            Self::SendersChanged => f.write_str("its senders have changed"),
            Self::SendersGone => f.write_str("the last of its processes has ended"),
            Self::HandedOver => f.write_str("handed over to its senders"),
            Self::Readmitted => f.write_str("in force again"),
            Self::Yielded { priority } => {
                write!(
                    f,
                    "it has made room for a reservation of priority {priority}"
                )
            }
            Self::Grown => f.write_str("grown from its least rate"),
            Self::Regained => f.write_str("its link has room again"),
            Self::Failed(error) => error.fmt(f),
        }
    }
}
