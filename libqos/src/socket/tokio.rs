//! Sending on tokio's sockets.

use std::{
    io,
    net::SocketAddr,
    pin::Pin,
    task::{Context, Poll, ready},
    time::Duration,
};

use qos_shape::sys;
use tokio::{
    io::{AsyncRead, AsyncWrite, ReadBuf},
    net::{TcpStream, UdpSocket},
    time::sleep,
};

use super::Socket;

/// A long wait is cut into these, so that a change to the reservation is soon seen.
const SLICE: Duration = Duration::from_millis(200);

impl Socket<UdpSocket> {
    async fn claim(&self, len: usize) {
        while let Err(wait) = self.page.claim(sys::now(), self.sizes, self.shaping, len) {
            sleep(wait.min(SLICE)).await;
        }
    }

    /// Sends a datagram to the peer.
    pub async fn send(&self, data: &[u8]) -> io::Result<usize> {
        self.claim(data.len()).await;
        self.inner.send(data).await
    }

    /// Sends a datagram to an address.
    pub async fn send_to(&self, data: &[u8], to: SocketAddr) -> io::Result<usize> {
        self.claim(data.len()).await;
        self.inner.send_to(data, to).await
    }
}

impl AsyncWrite for Socket<TcpStream> {
    fn poll_write(
        mut self: Pin<&mut Self>,
        cx: &mut Context,
        data: &[u8],
    ) -> Poll<io::Result<usize>> {
        let len = loop {
            if let Some(timer) = &mut self.timer {
                ready!(timer.as_mut().poll(cx));
                self.timer = None;
            }
            match self
                .page
                .claim(sys::now(), self.sizes, self.shaping, data.len())
            {
                Ok(len) => break len,
                Err(wait) => self.timer = Some(Box::pin(sleep(wait.min(SLICE)))),
            }
        };
        let outcome = Pin::new(&mut self.inner).poll_write(cx, &data[..len]);
        let sent = if let Poll::Ready(Ok(sent)) = outcome {
            sent
        } else {
            0
        };
        self.page.refund(self.sizes, self.shaping, len - sent);
        outcome
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context) -> Poll<io::Result<()>> {
        Pin::new(&mut self.inner).poll_flush(cx)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context) -> Poll<io::Result<()>> {
        Pin::new(&mut self.inner).poll_shutdown(cx)
    }
}

impl AsyncRead for Socket<TcpStream> {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context,
        buffer: &mut ReadBuf,
    ) -> Poll<io::Result<()>> {
        Pin::new(&mut self.inner).poll_read(cx, buffer)
    }
}
