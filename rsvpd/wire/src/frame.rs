//! The common header and the list of objects, checked but not yet understood.

use bytes::Buf;

use crate::{DecodeError, fields::list};

pub(crate) const HEADER: usize = 8;

/// The class numbers of objects.
pub(crate) mod class {
    pub const NULL: u8 = 0;
    pub const SESSION: u8 = 1;
    pub const HOP: u8 = 3;
    pub const INTEGRITY: u8 = 4;
    pub const TIME_VALUES: u8 = 5;
    pub const ERROR_SPEC: u8 = 6;
    pub const SCOPE: u8 = 7;
    pub const STYLE: u8 = 8;
    pub const FLOWSPEC: u8 = 9;
    pub const FILTER_SPEC: u8 = 10;
    pub const SENDER_TEMPLATE: u8 = 11;
    pub const SENDER_TSPEC: u8 = 12;
    pub const ADSPEC: u8 = 13;
    pub const POLICY_DATA: u8 = 14;
    pub const RESV_CONFIRM: u8 = 15;
    pub const HELLO: u8 = 22;
    pub const MESSAGE_ID: u8 = 23;
    pub const MESSAGE_ID_ACK: u8 = 24;
    pub const MESSAGE_ID_LIST: u8 = 25;
    pub const CHALLENGE: u8 = 64;
    pub const USER_ERROR_SPEC: u8 = 194;
    pub const PRIVATE: u8 = 252;
}

/// A message type.
#[allow(missing_docs, reason = "the RFCs' names")]
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub enum Kind {
    Path = 1,
    Resv = 2,
    PathErr = 3,
    ResvErr = 4,
    PathTear = 5,
    ResvTear = 6,
    ResvConf = 7,
    Bundle = 12,
    Ack = 13,
    Srefresh = 15,
    Hello = 20,
    Challenge = 25,
    Response = 26,
}

impl Kind {
    fn from_number(number: u8) -> Option<Self> {
        use Kind::*;
        [
            Path, Resv, PathErr, ResvErr, PathTear, ResvTear, ResvConf, Bundle, Ack, Srefresh,
            Hello, Challenge, Response,
        ]
        .into_iter()
        .find(|&kind| kind as u8 == number)
    }
}

/// An object that is passed on as it came.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Object {
    /// Its Class-Num.
    pub class: u8,
    /// Its C-Type.
    pub ctype: u8,
    /// A whole number of 32-bit words.
    pub body: Vec<u8>,
}

/// One object of a frame.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Raw<'a> {
    pub class: u8,
    pub ctype: u8,
    pub body: &'a [u8],
    /// Where the body starts in the frame.
    pub offset: usize,
}

impl From<Raw<'_>> for Object {
    fn from(raw: Raw) -> Self {
        Self {
            class: raw.class,
            ctype: raw.ctype,
            body: raw.body.into(),
        }
    }
}

/// A message whose version, length, checksum and object lengths are right.
#[derive(Debug, Clone)]
pub struct Frame<'a> {
    /// Its type.
    pub kind: Kind,
    /// Whether its sender can do refresh reduction.
    pub capable: bool,
    /// The IP TTL that it was sent with.
    pub ttl: u8,
    pub(crate) bytes: &'a [u8],
    pub(crate) objects: Vec<Raw<'a>>,
}

/// The Internet checksum; zero over bytes that include a right one.
pub(crate) fn checksum(bytes: &[u8]) -> u16 {
    let word = |pair: &[u8]| u32::from(pair[0]) << 8 | u32::from(*pair.get(1).unwrap_or(&0));
    let sum: u32 = bytes.chunks(2).map(word).sum();
    let folded = (sum & 0xffff) + (sum >> 16);
    !((folded & 0xffff) + (folded >> 16)) as u16
}

impl<'a> Frame<'a> {
    /// The messages in the payload of a datagram: one, or those of a Bundle.
    pub fn unpack(payload: &'a [u8]) -> Result<Vec<Self>, DecodeError> {
        let outer = Self::parse(payload)?;
        if outer.kind != Kind::Bundle {
            return Ok(vec![outer]);
        }
        let (mut frames, mut rest) = (Vec::new(), &outer.bytes[HEADER..]);
        // The Bundle may have an INTEGRITY object; no message starts as that does.
        if let [0, len, class::INTEGRITY, ..] = *rest {
            rest = rest.get(len.into()..).unwrap_or_default();
        }
        while !rest.is_empty() {
            let frame = Self::parse(rest)?;
            if frame.kind == Kind::Bundle {
                return Err(DecodeError::Malformed("a Bundle inside a Bundle"));
            }
            rest = &rest[frame.bytes.len()..];
            frames.push(Self {
                ttl: outer.ttl,
                ..frame
            });
        }
        Ok(frames)
    }

    fn parse(bytes: &'a [u8]) -> Result<Self, DecodeError> {
        let Some(&[first, kind, sum0, sum1, ttl, _, len0, len1]) = bytes.first_chunk() else {
            return Err(DecodeError::Malformed("it is shorter than a header"));
        };
        if first >> 4 != 1 {
            return Err(DecodeError::Malformed("its version is not 1"));
        }
        let bytes = (bytes.get(..u16::from_be_bytes([len0, len1]).into()))
            .filter(|bytes| bytes.len() >= HEADER)
            .ok_or(DecodeError::Malformed("its length is wrong"))?;
        if [sum0, sum1] != [0, 0] && checksum(bytes) != 0 {
            return Err(DecodeError::Malformed("its checksum is wrong"));
        }
        let kind = Kind::from_number(kind).ok_or(DecodeError::UnknownType(kind))?;
        let mut buf = if kind == Kind::Bundle {
            &[]
        } else {
            &bytes[HEADER..]
        };
        let objects = list(&mut buf, |buf| {
            let len = usize::from(buf.try_get_u16().ok()?)
                .checked_sub(4)
                .filter(|len| len % 4 == 0)?;
            let class = buf.try_get_u8().ok()?;
            let ctype = buf.try_get_u8().ok()?;
            let offset = bytes.len() - buf.len();
            Some(Raw {
                class,
                ctype,
                body: buf.split_off(..len)?,
                offset,
            })
        });
        let objects = objects.ok_or(DecodeError::Malformed("an object's length is wrong"))?;
        Ok(Self {
            kind,
            capable: first & 1 == 1,
            ttl,
            bytes,
            objects,
        })
    }

    pub(crate) fn find(&self, class: u8) -> Option<Raw<'a>> {
        self.objects.iter().find(|raw| raw.class == class).copied()
    }
}
