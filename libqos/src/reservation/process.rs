//! Keeping the open sockets of another process under a reservation.

use std::{
    sync::{
        Arc,
        mpsc::{self, RecvTimeoutError},
    },
    thread::{self, JoinHandle},
    time::Instant,
};

use intserv::Handle;
use qos_process::Adoption;
use qos_proto::runtime_dir;
use qos_shape::attach::{Op, ask_manager};

use super::Keeper;
use crate::{Error, ErrorKind, background::TICK};

/// A look at the sockets is followed by a pause this many times as long, or longer.
const IDLE_RATIO: u32 = 50;

/// A thread that looks at the sockets. Dropping it puts the process back as it was.
#[derive(Debug)]
pub struct Tagger {
    stop: mpsc::Sender<()>,
    thread: Option<JoinHandle<()>>,
    /// A child of `fork` has no such thread.
    parent: u32,
}

pub fn failure(error: qos_process::Error) -> Error {
    let kind = match error {
        qos_process::Error::NotTheirs(_) => ErrorKind::Denied,
        _ => ErrorKind::Refused,
    };
    Error::new(kind, error.to_string())
}

fn tag(adoption: &mut Adoption, handle: Handle) -> Result<(), qos_process::Error> {
    let directory = runtime_dir();
    adoption.tag_sockets(|socket| ask_manager(&directory, Op::Tag, handle, socket).map(drop))
}

fn caveat(adoption: &Adoption) -> Option<String> {
    if adoption.has_lost_tag() {
        return Some(
            "the program sets IP_TOS or SO_PRIORITY on a socket that was open before, which \
             uncovers it for a moment each time: start it with `qos run`, or name its flow"
                .into(),
        );
    }
    let why = adoption.cgroup().err()?;
    Some(format!(
        "new sockets are found a moment late, and orphans not at all: {why}"
    ))
}

impl Tagger {
    /// Returns once the sockets that are open have their tags.
    pub fn start(mut adoption: Adoption, keeper: Arc<Keeper>) -> Result<Self, Error> {
        let mut handle = keeper.grant().handle;
        tag(&mut adoption, handle).map_err(failure)?;
        keeper.set_uncovered(caveat(&adoption));
        let (stop, stopped) = mpsc::channel();
        let mut pause = TICK;
        let watch = move || {
            while stopped.recv_timeout(pause) == Err(RecvTimeoutError::Timeout) {
                let grant = keeper.grant();
                if adoption.has_ended() {
                    return keeper.report_process_gone();
                }
                if grant.suspended.is_some() {
                    // A new manager may give it the same handle and another tag.
                    adoption.retag();
                    continue;
                }
                if std::mem::replace(&mut handle, grant.handle) != grant.handle {
                    adoption.retag();
                }
                let start = Instant::now();
                let failed = tag(&mut adoption, handle).err();
                pause = TICK.max(start.elapsed() * IDLE_RATIO);
                let uncovered = failed.map(|error| error.to_string());
                if keeper.set_uncovered(uncovered.or_else(|| caveat(&adoption))) {
                    keeper.events.push(super::Event::Changed(keeper.grant()));
                }
            }
        };
        Ok(Self {
            stop,
            thread: Some(
                thread::Builder::new()
                    .name("libqos-pid".into())
                    .spawn(watch)?,
            ),
            parent: std::process::id(),
        })
    }
}

impl Drop for Tagger {
    fn drop(&mut self) {
        let thread = self.thread.take();
        if self.parent == std::process::id() {
            let _ = self.stop.send(());
            let _ = thread.map(JoinHandle::join);
        } else {
            std::mem::forget(thread);
        }
    }
}
