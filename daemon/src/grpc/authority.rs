//! Lets clients that are built on gRPC's C core, such as Python's, connect with no option.
//!
//! On a Unix socket they send its path, percent-encoded, as the `:authority`, and the HTTP/2
//! server resets a stream with such an authority. Nothing reads it, so each `%` in it is changed
//! as it comes in. That keeps its length, and so the header tables of both sides stay in step.

const PREFACE: usize = 24;
const FRAME_HEADER: usize = 9;
const HEADERS: u8 = 1;
/// The header's name as a literal, after its length.
const NAME: &[u8] = b"\x0a:authority";

/// Where it is in a client's bytes.
#[derive(Debug)]
pub struct Authority {
    header: [u8; FRAME_HEADER],
    /// The bytes that have come of the next frame's header.
    filled: usize,
    /// The bytes still to come of this frame, and of the authority in it.
    payload: usize,
    value: usize,
    /// The bytes of `NAME` that have just come.
    matched: usize,
}

impl Authority {
    pub fn new() -> Self {
        Self {
            header: [0; FRAME_HEADER],
            filled: 0,
            payload: PREFACE,
            value: 0,
            matched: 0,
        }
    }

    /// Takes the next bytes from the client.
    pub fn mend(&mut self, mut bytes: &mut [u8]) {
        while let Some(&first) = bytes.first() {
            let (taken, rest) = bytes.split_at_mut(self.payload.clamp(1, bytes.len()));
            if self.payload == 0 {
                self.header[self.filled] = first;
                self.filled = (self.filled + 1) % FRAME_HEADER;
                if let (0, [high, middle, low, ..]) = (self.filled, self.header) {
                    (self.payload, self.value, self.matched) =
                        (u32::from_be_bytes([0, high, middle, low]) as usize, 0, 0);
                }
            } else {
                self.payload -= taken.len();
                if self.header[3] == HEADERS {
                    taken.iter_mut().for_each(|byte| self.look_at(byte));
                }
            }
            bytes = rest;
        }
    }

    fn look_at(&mut self, byte: &mut u8) {
        if self.value > 0 {
            self.value -= 1;
            if *byte == b'%' {
                *byte = b'-';
            }
        } else if self.matched == NAME.len() {
            // A higher first byte starts a longer value, or one in Huffman code.
            (self.value, self.matched) = (if *byte < 127 { usize::from(*byte) } else { 0 }, 0);
        } else {
            self.matched = if *byte == NAME[self.matched] {
                self.matched + 1
            } else {
                usize::from(*byte == NAME[0])
            };
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_authority_changes_however_the_bytes_arrive() {
        let stream = |authority: &str| {
            let frame = |kind, value: &str| {
                let payload = format!("@\n:authority\x05{value}@\x01%\x01%");
                [
                    &[0, 0, payload.len() as u8, kind, 0, 0, 0, 0, 1],
                    payload.as_bytes(),
                ]
                .concat()
            };
            [
                vec![b'%'; PREFACE],
                vec![0, 0, 0, 4, 0, 0, 0, 0, 0],
                frame(0, "a%2Fb"),
                frame(HEADERS, authority),
            ]
            .concat()
        };
        for size in 1..100 {
            let (mut bytes, mut authority) = (stream("a%2Fb"), Authority::new());
            bytes
                .chunks_mut(size)
                .for_each(|chunk| authority.mend(chunk));
            assert_eq!(bytes, stream("a-2Fb"));
        }
    }
}
