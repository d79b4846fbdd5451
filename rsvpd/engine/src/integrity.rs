//! Signing and verifying messages (RFC 2747): the choice of key, the handshake, and replays.

use std::{
    collections::{BTreeSet, HashMap},
    fmt,
    net::IpAddr,
    ops::Range,
    time::Duration,
};

use intserv::Time;
use rand::RngExt;
use rsvp_wire::{Algorithm, Body, Challenge, Frame, Integrity, Kind, Message};

use crate::{Host, Node, transmit::Envelope};

/// How many messages may overtake one that is still accepted.
const WINDOW: usize = 32;
const CHALLENGE_EVERY: Duration = Duration::from_millis(200);

/// A key that is shared with the neighbours on an interface.
#[derive(Clone)]
pub struct Key {
    /// Its identifier, in 48 bits.
    pub id: u64,
    /// The name of the interface.
    pub interface: String,
    /// The hash.
    pub algorithm: Algorithm,
    /// The secret.
    pub secret: Vec<u8>,
    /// When it is accepted, as times since 1970.
    pub lifetime: Range<Duration>,
    /// When this node starts to sign with it.
    pub send_from: Duration,
}

impl fmt::Debug for Key {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "key {} of {}", self.id, self.interface)
    }
}

#[derive(Debug)]
enum Peer {
    Challenged {
        cookie: u64,
        at: Time,
    },
    /// Numbers up to `floor` are spent, and so are those in `seen`.
    Known {
        floor: u64,
        seen: BTreeSet<u64>,
    },
}

#[derive(Debug, Default)]
pub struct Security {
    sequence: u64,
    /// Only the holder of a key gets an entry.
    peers: HashMap<(IpAddr, u64), Peer>,
}

/// The keys of an interface that are in force. When all have expired, the last stays in force:
/// falling back to no signatures would be worse (section 5.3).
fn in_force<'a>(keys: &'a [Key], interface: &str, date: Duration) -> Vec<&'a Key> {
    let all = || keys.iter().filter(|key| key.interface == interface);
    let current: Vec<_> = all().filter(|key| key.lifetime.contains(&date)).collect();
    if !current.is_empty() {
        return current;
    }
    let expired = all()
        .filter(|key| key.lifetime.end <= date)
        .max_by_key(|key| key.lifetime.end);
    expired
        .or_else(|| all().min_by_key(|key| key.lifetime.start))
        .into_iter()
        .collect()
}

impl<H: Host> Node<H> {
    fn keys(&self, index: u32) -> Vec<&Key> {
        match self
            .host
            .interface(index)
            .filter(|_| !self.settings.keys.is_empty())
        {
            Some(interface) => in_force(&self.settings.keys, &interface.name, self.host.date()),
            None => Vec::new(),
        }
    }

    pub(crate) fn is_secured(&self, index: u32) -> bool {
        !self.keys(index).is_empty()
    }

    /// The bytes of `message`, signed if its interface has a key.
    pub(crate) fn seal(&mut self, index: u32, message: &Message) -> Option<Vec<u8>> {
        if !self.is_secured(index) || message.body.kind() == Kind::Challenge {
            return message.encode();
        }
        // The clock keeps the numbers growing across a restart (section 3.2).
        let date = self.host.date();
        let clock = date.as_secs() << 32 | u64::from(date.subsec_nanos());
        self.security.sequence = clock.max(self.security.sequence + 1);
        let keys = self.keys(index).into_iter();
        let key = match message.body {
            Body::Response(challenge) => keys.into_iter().find(|key| key.id == challenge.key),
            _ => keys.max_by_key(|key| (key.send_from <= date).then_some(key.send_from)),
        }?;
        let integrity = Integrity {
            handshake: true,
            key: key.id,
            sequence: self.security.sequence,
        };
        message.sign(integrity, key.algorithm, &key.secret)
    }

    /// Whether the frame was signed. It fails if the frame is not to be acted on.
    pub(crate) fn authenticate(
        &mut self,
        index: u32,
        from: IpAddr,
        frame: &Frame,
    ) -> Result<bool, &'static str> {
        let keys = self.keys(index);
        if keys.is_empty() || frame.kind == Kind::Challenge {
            return Ok(false);
        }
        let integrity = frame
            .integrity()
            .ok_or("it is not signed, and the interface has a key")?;
        let key = keys
            .iter()
            .find(|key| key.id == integrity.key)
            .ok_or("its key is unknown or out of date")?;
        if !frame.verify(key.algorithm, &key.secret) {
            return Err("its signature is wrong: compare the secrets and the algorithms");
        }
        let (peer, sequence) = ((from, integrity.key), integrity.sequence);
        let known = Peer::Known {
            floor: sequence,
            seen: BTreeSet::new(),
        };
        match self.security.peers.get_mut(&peer) {
            Some(Peer::Known { floor, seen }) => {
                if sequence.wrapping_sub(*floor).cast_signed() <= 0 || !seen.insert(sequence) {
                    return Err("it is a replay");
                }
                if seen.len() > WINDOW {
                    *floor = seen.pop_first().unwrap_or(*floor);
                }
            }
            Some(&mut Peer::Challenged { cookie, .. }) if frame.kind == Kind::Response => {
                let expected = Body::Response(Challenge {
                    key: integrity.key,
                    cookie,
                });
                if !frame.decode().is_ok_and(|message| message.body == expected) {
                    return Err("it answers another challenge");
                }
                self.security.peers.insert(peer, known);
            }
            _ if integrity.handshake => {
                self.challenge(index, peer);
                return Err("the handshake for its key is under way");
            }
            _ => drop(self.security.peers.insert(peer, known)),
        }
        Ok(true)
    }

    fn challenge(&mut self, index: u32, peer: (IpAddr, u64)) {
        let cookie = match self.security.peers.get(&peer) {
            Some(Peer::Challenged { at, .. }) if self.now - *at < CHALLENGE_EVERY => return,
            Some(Peer::Challenged { cookie, .. }) => *cookie,
            _ => self.rng.random(),
        };
        self.security.peers.insert(
            peer,
            Peer::Challenged {
                cookie,
                at: self.now,
            },
        );
        let body = Body::Challenge(Challenge {
            key: peer.1,
            cookie,
        });
        self.transmit(&Envelope::direct(index, peer.0), body.into());
    }
}
