//! NRI's transport: two ttrpc connections on one socket, with unary calls alone.
//!
//! The socket carries chunks: a connection's number, a length, and that many of its bytes. A
//! connection carries frames: a length, a stream's number, a type, flags, and a message.

use std::io::{self, ErrorKind};

use bytes::{Buf, BufMut, BytesMut};
use prost::Message;
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};

tonic::include_proto!("ttrpc");

/// On this connection the runtime calls us, and on the other we call it.
const PLUGIN: u32 = 1;
const RUNTIME: u32 = 2;
const REQUEST: u8 = 1;
const RESPONSE: u8 = 2;
const FRAME_HEADER: usize = 10;
const MAX_MESSAGE: usize = 4 << 20;
/// The runtime fails to read a chunk that is larger than its buffer.
const MAX_CHUNK_SENT: usize = 4096;
/// A client's streams have odd numbers, and we make one call.
const OUR_STREAM: u32 = 1;

#[derive(Debug, PartialEq)]
pub enum Incoming {
    Call { stream: u32, request: Request },
    Answer(Response),
}

pub struct Connection<S> {
    socket: S,
    /// The bytes of each connection that make no whole frame yet.
    calls: BytesMut,
    answers: BytesMut,
}

struct Frame {
    stream: u32,
    message: BytesMut,
}

fn checked_length(length: u32, most: usize) -> io::Result<usize> {
    let length = Some(length as usize).filter(|&length| length <= most);
    length.ok_or_else(|| io::Error::new(ErrorKind::InvalidData, "a message is too long"))
}

fn take_frame(bytes: &mut BytesMut) -> io::Result<Option<Frame>> {
    let Some(mut header) = bytes.get(..FRAME_HEADER) else {
        return Ok(None);
    };
    let length = checked_length(header.get_u32(), MAX_MESSAGE)?;
    let stream = header.get_u32();
    if bytes.len() < FRAME_HEADER + length {
        return Ok(None);
    }
    bytes.advance(FRAME_HEADER);
    let message = bytes.split_to(length);
    Ok(Some(Frame { stream, message }))
}

impl<S: AsyncRead + AsyncWrite + Unpin> Connection<S> {
    pub fn new(socket: S) -> Self {
        Self {
            socket,
            calls: BytesMut::new(),
            answers: BytesMut::new(),
        }
    }

    pub async fn receive(&mut self) -> io::Result<Incoming> {
        loop {
            if let Some(Frame { stream, message }) = take_frame(&mut self.calls)? {
                let request = Request::decode(message)?;
                return Ok(Incoming::Call { stream, request });
            }
            if let Some(frame) = take_frame(&mut self.answers)? {
                return Ok(Incoming::Answer(Response::decode(frame.message)?));
            }
            let connection = self.socket.read_u32().await?;
            let length = self.socket.read_u32().await?;
            let mut chunk = vec![0; checked_length(length, FRAME_HEADER + MAX_MESSAGE)?];
            self.socket.read_exact(&mut chunk).await?;
            match connection {
                PLUGIN => self.calls.put_slice(&chunk),
                RUNTIME => self.answers.put_slice(&chunk),
                _ => {}
            }
        }
    }

    pub async fn call(&mut self, request: &Request) -> io::Result<()> {
        self.send(RUNTIME, OUR_STREAM, REQUEST, request).await
    }

    pub async fn answer(&mut self, stream: u32, response: &Response) -> io::Result<()> {
        self.send(PLUGIN, stream, RESPONSE, response).await
    }

    async fn send(
        &mut self,
        connection: u32,
        stream: u32,
        kind: u8,
        message: &impl Message,
    ) -> io::Result<()> {
        let mut frame = Vec::new();
        frame.put_u32(message.encoded_len() as u32);
        frame.put_u32(stream);
        frame.put_slice(&[kind, 0]);
        message.encode(&mut frame)?;
        let mut chunks = Vec::new();
        for chunk in frame.chunks(MAX_CHUNK_SENT) {
            chunks.put_u32(connection);
            chunks.put_u32(chunk.len() as u32);
            chunks.put_slice(chunk);
        }
        self.socket.write_all(&chunks).await
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    async fn receive(bytes: &[u8]) -> io::Result<Incoming> {
        let socket = tokio::io::join(bytes, tokio::io::sink());
        Connection::new(socket).receive().await
    }

    #[tokio::test]
    async fn a_frame_may_span_chunks_with_others_between() {
        let bytes = [
            &[0, 0, 0, 1, 0, 0, 0, 6][..],
            &[0, 0, 0, 3, 0, 0],
            &[0, 0, 0, 2, 0, 0, 0, 1, 0],
            &[0, 0, 0, 1, 0, 0, 0, 7],
            &[0, 5, REQUEST, 0, 0x12, 1, b'M'],
        ]
        .concat();
        let request = Request {
            method: "M".into(),
            ..Request::default()
        };
        let expected = Incoming::Call { stream: 5, request };
        assert_eq!(receive(&bytes).await.unwrap(), expected);
        for length in 0..bytes.len() {
            assert!(receive(&bytes[..length]).await.is_err());
        }
    }

    #[tokio::test]
    async fn a_length_past_the_limit_is_refused() {
        let chunk = [0, 0, 0, 1, 255, 0, 0, 0];
        let frame = [0, 0, 0, 1, 0, 0, 0, 10, 255, 0, 0, 0, 0, 0, 0, 1, 1, 0];
        for bytes in [&chunk[..], &frame] {
            let error = receive(bytes).await.unwrap_err();
            assert_eq!(error.kind(), ErrorKind::InvalidData);
        }
    }
}
