//! Objects of our own, for how a reservation fares. Neither is sent for a quiet flow with no fault.

use std::net::IpAddr;

use bytes::Buf;

use crate::{
    Object,
    fields::{address, octets},
    private::{ACTIVITY, TROUBLE, fields, object},
};

/// The characters of a cause that travel.
const MAX_CAUSE: usize = 240;

/// In a Path: what the sender knows of its data.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Activity {
    /// The sender's own reservation is matching packets, so each hop's should.
    pub is_sending: bool,
    /// Its first packet left at most this many hundredths of a second before it said so.
    pub onset_centis: u8,
    /// The seconds by which the sender may be late to say that this has stopped.
    pub lag_seconds: u8,
    /// If some reservation has been found not to match the data: how many hops that takes off the path.
    pub unmatched_hops: Option<u8>,
}

impl Activity {
    /// That in `objects`, or none at all.
    pub fn find(objects: &[Object]) -> Self {
        objects.iter().find_map(Self::read).unwrap_or_default()
    }

    /// The activity that `object` is, if it is one.
    pub fn read(object: &Object) -> Option<Self> {
        let mut buf = fields(object, ACTIVITY)?;
        let [flags, lag_seconds, onset_centis, hops] = buf.try_get_u32().ok()?.to_be_bytes();
        Some(Self {
            is_sending: flags & 1 != 0,
            onset_centis,
            lag_seconds,
            unmatched_hops: (flags & 2 != 0).then_some(hops),
        })
    }
}

impl From<Activity> for Object {
    fn from(activity: Activity) -> Self {
        let unmatched = activity.unmatched_hops;
        let flags = u8::from(activity.is_sending) | u8::from(unmatched.is_some()) << 1;
        let hops = unmatched.unwrap_or(0);
        object(
            ACTIVITY,
            &[flags, activity.lag_seconds, activity.onset_centis, hops],
        )
    }
}

/// What is amiss with one hop's reservation.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Symptom {
    /// It matches nothing, though the Path says that data is being sent.
    Unmatched = 1,
    /// What it matches exceeds the Tspec.
    Overrun,
    /// Conformant traffic is late or lost.
    Broken,
}

/// In a Resv: one for each hop from there on that has something amiss, the nearest first.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Trouble {
    /// The node that holds the reservation.
    pub node: IpAddr,
    /// What is amiss.
    pub symptom: Symptom,
    /// It is a receiver's reservation for what arrives, which is not counted as a hop.
    pub is_incoming: bool,
    /// In words, or nothing.
    pub cause: String,
}

/// A cause ends up on somebody's terminal.
fn printable(text: &str) -> String {
    let characters = text.chars().filter(|one| !one.is_control());
    characters.take(MAX_CAUSE).collect()
}

impl Trouble {
    /// The trouble that `object` is, if it is one.
    pub fn read(object: &Object) -> Option<Self> {
        let mut buf = fields(object, TROUBLE)?;
        let [flags, symptom, ..] = buf.try_get_u32().ok()?.to_be_bytes();
        let known = [Symptom::Unmatched, Symptom::Overrun, Symptom::Broken];
        Some(Self {
            symptom: known.into_iter().find(|&one| one as u8 == symptom)?,
            is_incoming: flags & 1 != 0,
            node: address(&mut buf, flags & 2 != 0)?,
            cause: printable(&String::from_utf8_lossy(buf)),
        })
    }
}

impl From<Trouble> for Object {
    fn from(trouble: Trouble) -> Self {
        let flags = u8::from(trouble.is_incoming) | u8::from(trouble.node.is_ipv6()) << 1;
        let mut body = vec![flags, trouble.symptom as u8, 0, 0];
        body.extend(octets(trouble.node));
        body.extend(printable(&trouble.cause).bytes());
        body.resize(body.len().next_multiple_of(4), 0);
        object(TROUBLE, &body)
    }
}
