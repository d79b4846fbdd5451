//! What the sockets under one reservation share: its page and its tag.

use std::{
    io,
    os::fd::{AsFd, AsRawFd, OwnedFd},
    sync::{Arc, Mutex, MutexGuard, PoisonError, Weak},
};

use intserv::Handle;
use qos_proto::runtime_dir;
use qos_shape::{
    Mapping,
    attach::{Op, ask_manager},
    sys,
};

#[derive(Debug, Default)]
pub struct Budget(Mutex<State>);

#[derive(Debug, Default)]
struct State {
    handle: Option<Handle>,
    /// Made when the first socket needs it.
    page: Option<(OwnedFd, Arc<Mapping>)>,
    /// Each socket, with the priority that the manager gave it.
    sockets: Vec<(Weak<OwnedFd>, Option<u32>)>,
}

fn tag(handle: Handle, socket: &OwnedFd) -> io::Result<Option<u32>> {
    ask_manager(&runtime_dir(), Op::Tag, handle, socket.as_fd())
        .map(|_| sys::priority(socket.as_raw_fd()))
}

impl Budget {
    fn lock(&self) -> MutexGuard<'_, State> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// The page: the manager's for the handle, or one of our own while there is no handle.
    pub fn page(&self) -> io::Result<Arc<Mapping>> {
        let mut state = self.lock();
        if let Some((_, page)) = &state.page {
            return Ok(page.clone());
        }
        let offered = Mapping::create()?;
        let shared = state
            .handle
            .map(|handle| ask_manager(&runtime_dir(), Op::Share, handle, offered.as_fd()));
        let file = shared.transpose()?.flatten().unwrap_or(offered);
        let page = Arc::new(Mapping::open(&file)?);
        state.page = Some((file, page.clone()));
        Ok(page)
    }

    pub fn add(&self, socket: &Arc<OwnedFd>) -> io::Result<()> {
        let mut state = self.lock();
        let priority = state
            .handle
            .map(|handle| tag(handle, socket))
            .transpose()?
            .flatten();
        state.sockets.push((Arc::downgrade(socket), priority));
        Ok(())
    }

    /// Moves the page and the sockets to another handle, or to none. If the manager does not
    /// let this user have the handle, its filters still cover the reservation's flows.
    pub fn move_to(&self, handle: Option<Handle>) {
        let mut state = self.lock();
        if std::mem::replace(&mut state.handle, handle) == handle {
            return;
        }
        state.sockets.iter_mut().for_each(|socket| socket.1 = None);
        if let Some((file, page)) = &state.page {
            page.set_crowded(false);
            state.handle = handle.filter(|&handle| {
                ask_manager(&runtime_dir(), Op::Share, handle, file.as_fd()).is_ok()
            });
        }
        drop(state);
        self.keep_tags();
    }

    /// Frees the senders of a reservation that has ended.
    pub fn stop_shaping(&self) {
        if let Some((_, page)) = &self.lock().page {
            page.disable();
        }
    }

    /// Tags the sockets that have lost their tag, as `IP_TOS` makes them do.
    pub fn keep_tags(&self) {
        let state = &mut *self.lock();
        state.sockets.retain_mut(|(socket, priority)| {
            let socket = socket.upgrade();
            if let Some((handle, socket)) = state.handle.zip(socket.as_ref())
                && sys::priority(socket.as_raw_fd()) != *priority
            {
                *priority = tag(handle, socket).ok().flatten();
            }
            socket.is_some()
        });
    }
}
