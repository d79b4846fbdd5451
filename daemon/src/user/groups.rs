//! A user's groups, looked up off the runtime's thread: NSS may ask a server that does not answer.

use std::{
    ffi::CString,
    sync::{Mutex, PoisonError},
    time::Duration,
};

use nix::unistd::{Gid, Uid, User, getgrouplist};
use tokio::{
    sync::{Semaphore, watch},
    task::spawn_blocking,
    time::{Instant, timeout_at},
};

/// How long an answer is used.
const LIFETIME: Duration = Duration::from_secs(1);
/// How long after the start of a look-up calls wait for it. They then go on with the last answer.
const TIMEOUT: Duration = Duration::from_secs(2);
/// The look-ups that run at one time.
static LOOKUPS: Semaphore = Semaphore::const_new(8);

#[derive(Debug, Default)]
pub struct Groups {
    /// When the last look-up started.
    asked: Mutex<Option<Instant>>,
    answer: watch::Sender<Option<Answer>>,
}

#[derive(Debug)]
struct Answer {
    groups: Vec<u32>,
    arrived: Instant,
}

impl Groups {
    /// Whether the user is in a group that is `wanted`; `None` if no look-up has ended yet.
    pub fn any(&self, wanted: impl Fn(u32) -> bool) -> Option<bool> {
        let answer = self.answer.borrow();
        Some(answer.as_ref()?.groups.iter().copied().any(wanted))
    }

    /// Brings the answer up to date, if the user database allows.
    pub async fn refresh(&self, uid: u32) {
        self.refresh_with(move || look_up(uid)).await;
    }

    async fn refresh_with(&self, look_up: impl FnOnce() -> Vec<u32> + Send + 'static) {
        let mut answers = self.answer.subscribe();
        if let Some(asked) = self.start_if_stale(look_up) {
            let is_new =
                |answer: &Option<Answer>| answer.as_ref().is_some_and(|one| one.arrived >= asked);
            let _ = timeout_at(asked + TIMEOUT, answers.wait_for(is_new)).await;
        }
    }

    /// Returns the start of the look-up that is under way, if one is needed.
    fn start_if_stale(
        &self,
        look_up: impl FnOnce() -> Vec<u32> + Send + 'static,
    ) -> Option<Instant> {
        let mut asked = self.asked.lock().unwrap_or_else(PoisonError::into_inner);
        let arrived = self.answer.borrow().as_ref().map(|answer| answer.arrived);
        if *asked > arrived {
            return *asked;
        }
        if arrived.is_some_and(|arrived| arrived.elapsed() < LIFETIME) {
            return None;
        }
        *asked = Some(Instant::now());
        let answer = self.answer.clone();
        tokio::spawn(async move {
            // Past the timeout the turn is given up, or a dead server would let tasks pile up.
            let permit = tokio::time::timeout(TIMEOUT, LOOKUPS.acquire()).await;
            let found = match permit {
                Ok(_permit) => spawn_blocking(look_up).await.ok(),
                Err(_) => None,
            };
            answer.send_modify(|answer| {
                let groups = found.or_else(|| Some(answer.take()?.groups));
                *answer = Some(Answer {
                    groups: groups.unwrap_or_default(),
                    arrived: Instant::now(),
                });
            });
        });
        *asked
    }
}

fn look_up(uid: u32) -> Vec<u32> {
    let memberships = || {
        let user = User::from_uid(Uid::from_raw(uid)).ok()??;
        getgrouplist(&CString::new(user.name).ok()?, user.gid).ok()
    };
    let groups = memberships().unwrap_or_default();
    groups.into_iter().map(Gid::as_raw).collect()
}

#[cfg(test)]
mod tests {
    use std::sync::mpsc;

    use super::*;

    #[tokio::test]
    async fn a_look_up_that_hangs_is_not_repeated_and_counts_when_it_ends() {
        let groups = Groups::default();
        let (answer, server) = mpsc::channel();
        groups.refresh_with(move || server.recv().unwrap()).await;
        groups.refresh_with(|| vec![8]).await;
        assert_eq!(groups.any(|_| true), None);

        let mut answers = groups.answer.subscribe();
        answer.send(vec![7]).unwrap();
        answers.changed().await.unwrap();
        assert_eq!(groups.any(|group| group == 7), Some(true));
        assert_eq!(groups.any(|group| group == 8), Some(false));
    }
}
