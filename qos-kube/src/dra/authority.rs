//! Making the kubelet's requests acceptable to our HTTP/2 library.
//!
//! When it registers a plugin, the kubelet gives the socket's path as `:authority`. That is no host
//! name, so h2 resets the stream. We replace the value on its way in. A shorter value is safe in
//! HPACK's table (RFC 7541, 4.4): entries keep their indexes, and only stay longer.

use std::{io, ops::Range};

use tokio::{
    io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt, DuplexStream},
    net::UnixStream,
};

const PREFACE: usize = 24;
const FRAME_HEADER: usize = 9;
/// What a peer may send unless it is told more (RFC 9113, 4.2).
const MAX_FRAME: usize = 16_384;
const HEADERS: u8 = 1;
const PADDED: u8 = 0x08;
const PRIORITY: u8 = 0x20;
/// Its index in HPACK's static table.
const AUTHORITY: usize = 1;
/// A string of one letter.
const REPLACEMENT: [u8; 2] = [1, b'k'];

/// The same connection, with each `:authority` replaced.
pub fn replaced(socket: UnixStream) -> DuplexStream {
    let (ours, theirs) = tokio::io::duplex(MAX_FRAME);
    tokio::spawn(async move {
        let (from_kubelet, mut to_kubelet) = socket.into_split();
        let (mut from_server, to_server) = tokio::io::split(ours);
        tokio::select! {
            _ = tokio::io::copy(&mut from_server, &mut to_kubelet) => {}
            _ = relay(from_kubelet, to_server) => {}
        }
    });
    theirs
}

async fn relay(
    mut from: impl AsyncRead + Unpin,
    mut to: impl AsyncWrite + Unpin,
) -> io::Result<()> {
    let mut preface = [0; PREFACE];
    from.read_exact(&mut preface).await?;
    to.write_all(&preface).await?;
    loop {
        let mut header = [0; FRAME_HEADER];
        from.read_exact(&mut header).await?;
        let [high, middle, low, kind, flags, ..] = header;
        let length = u32::from_be_bytes([0, high, middle, low]) as usize;
        if length > MAX_FRAME {
            return Err(io::ErrorKind::InvalidData.into());
        }
        let mut payload = vec![0; length];
        from.read_exact(&mut payload).await?;
        if kind == HEADERS
            && let Some(value) = find_authority(&payload, flags)
        {
            payload.splice(value, REPLACEMENT);
            header[..3].copy_from_slice(&(payload.len() as u32).to_be_bytes()[1..]);
        }
        to.write_all(&[&header[..], &payload].concat()).await?;
    }
}

/// Where a HEADERS frame spells the value out, if it does. Later ones refer to the table.
fn find_authority(payload: &[u8], flags: u8) -> Option<Range<usize>> {
    let padding_length = usize::from(flags & PADDED != 0);
    let priority = if flags & PRIORITY != 0 { 5 } else { 0 };
    let mut block = Block {
        bytes: payload,
        at: padding_length + priority,
    };
    loop {
        // The first bits tell the kind of field (RFC 7541, 6).
        let name = match block.bytes.get(block.at)?.leading_zeros() {
            0 => block.integer(7).map(|_| None)?,
            1 => Some(block.integer(6)?),
            2 => block.integer(5).map(|_| None)?,
            _ => Some(block.integer(4)?),
        };
        let Some(name) = name else { continue };
        if name == 0 {
            block.string()?;
        }
        let value = block.string()?;
        if name == AUTHORITY {
            return (value.len() >= REPLACEMENT.len()).then_some(value);
        }
    }
}

struct Block<'a> {
    bytes: &'a [u8],
    at: usize,
}

impl Block<'_> {
    fn byte(&mut self) -> Option<usize> {
        self.at += 1;
        self.bytes.get(self.at - 1).map(|&byte| byte.into())
    }

    /// RFC 7541, 5.1. Three more bytes hold any number that fits in a frame.
    fn integer(&mut self, prefix_bits: u32) -> Option<usize> {
        let full = (1 << prefix_bits) - 1;
        let mut value = self.byte()? & full;
        if value < full {
            return Some(value);
        }
        for shift in [0, 7, 14] {
            let byte = self.byte()?;
            value += (byte & 0x7f) << shift;
            if byte & 0x80 == 0 {
                return Some(value);
            }
        }
        None
    }

    /// Skips a string, and returns where it was with its length.
    fn string(&mut self) -> Option<Range<usize>> {
        let start = self.at;
        let length = self.integer(7)?;
        self.at += length;
        (self.at <= self.bytes.len()).then_some(start..self.at)
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    fn connection(authority: &[u8]) -> Vec<u8> {
        // A table size, a method, a path, a field with a new name, the authority, and one more.
        let before = [
            0x3f, 0xe1, 0x1f, 0x83, 0x44, 2, b'/', b'a', 0, 1, b'n', 1, 0x41, 0x41,
        ];
        let block = [&before, authority, &[0x86]].concat();
        let headers = [0, 0, block.len() as u8, HEADERS, 4, 0, 0, 0, 1];
        let data = [0, 0, 3, 0, 1, 0, 0, 0, 1, 0x41, 1, b'd'];
        [&[0; PREFACE][..], &headers, &block, &data].concat()
    }

    #[tokio::test]
    async fn only_the_authority_changes() {
        let long_path = [&[0xff, 3][..], &[b'%'; 130]].concat();
        let mut relayed = Vec::new();
        let ended = relay(&connection(&long_path)[..], &mut relayed).await;
        assert_eq!(ended.unwrap_err().kind(), io::ErrorKind::UnexpectedEof);
        assert_eq!(relayed, connection(&REPLACEMENT));
    }

    proptest! {
        #[test]
        fn what_is_found_lies_in_the_frame(payload: Vec<u8>, flags: u8) {
            let found = find_authority(&payload, flags);
            prop_assert!(found.is_none_or(|value| payload.get(value).is_some()));
        }
    }
}
