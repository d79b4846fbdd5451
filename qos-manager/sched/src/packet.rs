//! A packet, and what a discipline knows about it.

use intserv::Time;

use crate::Control;

/// Names a session in one [`crate::Scheduler`]. The numbers are small, and are used again.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub struct SessionId(pub u32);

impl SessionId {
    pub(crate) fn index(self) -> usize {
        self.0 as usize
    }
}

/// What is known about a packet.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Header {
    /// The size of the IP datagram, or of all those that a GSO packet becomes.
    pub len: u32,
    /// The same on the link, with framing.
    pub wire: u32,
    /// A hash of its flow.
    pub flow: u32,
    /// Its reservation.
    pub session: Option<SessionId>,
    /// The class that the filters chose. A discipline changes it to the queue that it uses.
    pub class: u16,
    /// Its kind, if it belongs in one of the protected control classes.
    pub control: Option<Control>,
    /// It must stay in order with its flow.
    pub tcp: bool,
    /// Its senders are told to wait while their pool is filling, so they need no drops.
    pub backpressure: bool,
    /// It may be marked with ECN and not dropped.
    pub markable: bool,
    /// It is to be marked.
    pub marked: bool,
    /// It came within its session's token bucket, so no AQM may drop or mark it.
    pub conforms: bool,
    /// It is a session's excess, and is best effort.
    pub demoted: bool,
    /// It comes from a CSFQ router whose labels count.
    pub trusted: bool,
    /// Its CSFQ label.
    pub label: Option<u16>,
    /// Anything that the driver wants back with it.
    pub note: u64,
}

/// Which pool a buffer goes back to.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Home {
    Control,
    Frames,
    GsoPackets,
    Spare,
    Session(SessionId),
}

/// A packet in a buffer. Give it back with [`crate::Scheduler::recycle`].
#[derive(Debug)]
pub struct Packet {
    /// What is known about it.
    pub header: Header,
    /// When it came.
    pub arrived: Time,
    pub(crate) buffer: Box<[u8]>,
    pub(crate) size: u32,
    pub(crate) home: Home,
    /// It counts in its session's pool, but its buffer is one of the shared warm ones.
    pub(crate) has_warm_buffer: bool,
    /// The queue whose backlog it counts in.
    pub(crate) entered: u16,
    /// Its session, while the discipline is to take it for a packet of none.
    pub(crate) hidden: Option<SessionId>,
}

impl Packet {
    /// Gives it back the session that the discipline was not to see.
    pub(crate) fn unhide(mut self) -> Self {
        self.header.session = self.hidden.take().or(self.header.session);
        self
    }

    /// The bytes that it was offered with.
    pub fn bytes(&self) -> &[u8] {
        &self.buffer[..self.size as usize]
    }

    /// The same, to be changed.
    pub fn bytes_mut(&mut self) -> &mut [u8] {
        &mut self.buffer[..self.size as usize]
    }
}
