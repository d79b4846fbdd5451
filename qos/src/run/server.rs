//! The socket that the shim calls.

use std::{
    os::{
        linux::net::SocketAddrExt,
        unix::net::{SocketAddr, UnixListener},
    },
    sync::{Arc, Mutex, PoisonError},
    thread,
};

use anyhow::Result;
use intserv::FlowPattern;
use qos_shape::{
    Shaping,
    attach::{Channel, Op},
    run::Ticket,
};

use super::Cover;

/// Requests that are served at once.
const THREADS: usize = 4;

pub struct Server {
    listener: UnixListener,
    pub ticket: Ticket,
}

impl Server {
    pub fn bind(shaping: Shaping, filters: Vec<FlowPattern>) -> Result<Self> {
        let name = format!("qos-run/{:016x}", rand::random::<u64>());
        let listener = UnixListener::bind_addr(&SocketAddr::from_abstract_name(&name)?)?;
        let (socket, uid) = (
            [b"\0", name.as_bytes()].concat(),
            nix::unistd::geteuid().as_raw(),
        );
        Ok(Self {
            listener,
            ticket: Ticket {
                socket,
                uid,
                secret: rand::random(),
                shaping,
                filters,
            },
        })
    }

    pub fn start(self, cover: Arc<Mutex<Option<Cover>>>) -> Result<()> {
        for _ in 0..THREADS {
            let (listener, cover, secret) = (
                self.listener.try_clone()?,
                cover.clone(),
                self.ticket.secret,
            );
            thread::spawn(move || {
                for stream in listener.incoming().flatten() {
                    let _ = Channel(stream).serve(|request, fd| {
                        let mut cover = cover.lock().unwrap_or_else(PoisonError::into_inner);
                        let cover = cover
                            .as_mut()
                            .filter(|_| request.key == secret)
                            .ok_or("not this run")?;
                        match (request.op, fd) {
                            (Op::Tag, Some(socket)) => cover.shown(&socket, request.to),
                            _ => return Ok(cover.page_file()),
                        }
                        Ok(None)
                    });
                }
            });
        }
        Ok(())
    }
}
