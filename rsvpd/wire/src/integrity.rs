//! The INTEGRITY object (RFC 2747).

use bytes::Buf;
use hmac::{Hmac, KeyInit, Mac};

use crate::{
    Frame, Message, Object,
    encode::seal,
    frame::{HEADER, class},
};

/// The flags, the key and the sequence number, which come before the digest.
const FIELDS: usize = 16;

/// A keyed hash.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Algorithm {
    /// HMAC-MD5, which every implementation has.
    Md5,
    /// HMAC-SHA-256.
    Sha256,
}

fn keyed<M: Mac + KeyInit>(secret: &[u8], bytes: &[u8]) -> Vec<u8> {
    // HMAC takes a key of any length.
    let mac = M::new_from_slice(secret).map(|mac| mac.chain_update(bytes).finalize().into_bytes());
    mac.map(|digest| digest.to_vec()).unwrap_or_default()
}

impl Algorithm {
    fn len(self) -> usize {
        match self {
            Self::Md5 => 16,
            Self::Sha256 => 32,
        }
    }

    fn digest(self, secret: &[u8], bytes: &[u8]) -> Vec<u8> {
        match self {
            Self::Md5 => keyed::<Hmac<md5::Md5>>(secret, bytes),
            Self::Sha256 => keyed::<Hmac<sha2::Sha256>>(secret, bytes),
        }
    }
}

/// An INTEGRITY object, without its digest.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Integrity {
    /// Its sender answers challenges.
    pub handshake: bool,
    /// The key, in 48 bits.
    pub key: u64,
    /// It grows with each message.
    pub sequence: u64,
}

impl Message {
    /// As [`Message::encode`], with an INTEGRITY object.
    pub fn sign(
        &self,
        integrity: Integrity,
        algorithm: Algorithm,
        secret: &[u8],
    ) -> Option<Vec<u8>> {
        // RFC 2747 numbers this flag's bit 0; other implementations and tshark take that as the lowest.
        let first = u64::from(integrity.handshake) << 56 | integrity.key;
        let mut body = [first, integrity.sequence].map(u64::to_be_bytes).concat();
        body.resize(FIELDS + algorithm.len(), 0);
        let mut bytes = self.assemble(Some(Object {
            class: class::INTEGRITY,
            ctype: 1,
            body,
        }))?;
        let (digest, start) = (algorithm.digest(secret, &bytes), HEADER + 4 + FIELDS);
        bytes[start..start + digest.len()].copy_from_slice(&digest);
        Some(seal(bytes))
    }
}

impl Frame<'_> {
    /// Its INTEGRITY object, not yet verified.
    pub fn integrity(&self) -> Option<Integrity> {
        let mut buf = self
            .find(class::INTEGRITY)
            .filter(|raw| raw.ctype == 1)?
            .body;
        let first = buf.try_get_u64().ok()?;
        Some(Integrity {
            handshake: first >> 56 & 0x81 != 0,
            key: first & 0xffff_ffff_ffff,
            sequence: buf.try_get_u64().ok()?,
        })
    }

    /// Whether it was signed with this secret.
    pub fn verify(&self, algorithm: Algorithm, secret: &[u8]) -> bool {
        let Some(raw) = self
            .find(class::INTEGRITY)
            .filter(|raw| raw.body.len() == FIELDS + algorithm.len())
        else {
            return false;
        };
        let mut bytes = self.bytes.to_vec();
        bytes[2..4].fill(0);
        bytes[raw.offset + FIELDS..raw.offset + raw.body.len()].fill(0);
        let digest = algorithm.digest(secret, &bytes);
        // In constant time.
        let difference = digest
            .iter()
            .zip(&raw.body[FIELDS..])
            .fold(0, |all, (a, b)| all | (a ^ b));
        digest.len() == algorithm.len() && std::hint::black_box(difference) == 0
    }
}
