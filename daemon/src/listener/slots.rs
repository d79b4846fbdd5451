//! How many connections ordinary users may have to one socket.

use std::{
    cmp::Reverse,
    collections::{BTreeMap, HashMap},
    sync::{Arc, Mutex, MutexGuard, PoisonError, atomic::Ordering::Relaxed},
    task::Context,
    time::Instant,
};

use tokio::sync::oneshot;

use crate::{
    Caller,
    user::{RECOVERY, User},
};

/// Connections of one user.
const MAX_PER_USER: usize = 128;
/// Connections of all of them together.
const MAX_TOTAL: usize = 1024;
/// Connections beyond that, while those that were evicted for them are being closed.
const MAX_EVICTED: usize = 64;

#[derive(Debug, Default)]
pub struct Slots(Arc<Mutex<Table>>);

#[derive(Debug, Default)]
struct Table {
    users: HashMap<u32, Entry>,
    total: usize,
    swept: Option<Instant>,
}

#[derive(Debug)]
struct Entry {
    user: Arc<User>,
    /// Slots that are taken, those of evicted connections included.
    taken: usize,
    /// The connections that are not evicted, by number. Dropping a sender evicts one.
    open: BTreeMap<u64, oneshot::Sender<()>>,
    last_used: Instant,
}

/// Counts one connection until it is dropped.
#[derive(Debug)]
pub struct Slot {
    table: Arc<Mutex<Table>>,
    uid: u32,
    connection: u64,
    /// `None` once it has fired.
    eviction: Option<oneshot::Receiver<()>>,
}

fn lock(table: &Mutex<Table>) -> MutexGuard<'_, Table> {
    table.lock().unwrap_or_else(PoisonError::into_inner)
}

impl Slots {
    /// Counts an ordinary user's connection, and joins `caller` to that user's others. `None` if
    /// it is past a limit, or is privileged and needs no slot.
    pub fn take(&self, caller: &mut Caller) -> Option<Slot> {
        if caller.privileged {
            return None;
        }
        let now = Instant::now();
        let mut table = lock(&self.0);
        table.forget_idle_users(now);
        let known = table.users.get(&caller.uid);
        let taken = known.map_or(0, |entry| entry.taken);
        if let Some(entry) = known {
            caller.user = entry.user.clone();
        }
        if taken >= MAX_PER_USER || caller.user.connection_rate.check().is_err() {
            return None;
        }
        if table.total >= MAX_TOTAL {
            table.evict_for(taken)?;
        }

        let (evict, eviction) = oneshot::channel();
        table.total += 1;
        let entry = table.users.entry(caller.uid).or_insert_with(|| Entry {
            user: caller.user.clone(),
            taken: 0,
            open: BTreeMap::new(),
            last_used: now,
        });
        entry.taken += 1;
        entry.open.insert(caller.connection, evict);
        Some(Slot {
            table: self.0.clone(),
            uid: caller.uid,
            connection: caller.connection,
            eviction: Some(eviction),
        })
    }
}

impl Table {
    /// One person can have thousands of user ids, so the table must not keep them all.
    fn forget_idle_users(&mut self, now: Instant) {
        if self.swept.is_none_or(|swept| now - swept >= RECOVERY) {
            self.swept = Some(now);
            self.users.retain(|_, entry| {
                let is_at_work = entry.user.turn.try_lock().is_err();
                entry.taken > 0 || is_at_work || now - entry.last_used < RECOVERY
            });
        }
    }

    /// Makes room for a user who has `taken` slots, at the cost of whoever has the most. One who
    /// may hold reservations is spared, since those would end with the connection.
    fn evict_for(&mut self, taken: usize) -> Option<()> {
        if self.total >= MAX_TOTAL + MAX_EVICTED {
            return None;
        }
        let candidates = self.users.values_mut();
        let greediest = candidates
            .filter(|entry| entry.open.len() > taken && !entry.user.permitted.load(Relaxed))
            .max_by_key(|entry| (entry.open.len(), Reverse(entry.open.keys().next().copied())))?;
        greediest.open.pop_first().map(drop)
    }
}

impl Slot {
    /// Whether the connection has to make room for another. If not, that will wake the task.
    pub fn is_evicted(&mut self, cx: &mut Context) -> bool {
        self.eviction
            .take_if(|eviction| std::pin::Pin::new(eviction).poll(cx).is_ready());
        self.eviction.is_none()
    }
}

impl Drop for Slot {
    fn drop(&mut self) {
        let mut table = lock(&self.table);
        table.total -= 1;
        if let Some(entry) = table.users.get_mut(&self.uid) {
            entry.taken -= 1;
            entry.open.remove(&self.connection);
            entry.last_used = Instant::now();
        }
    }
}

#[cfg(test)]
mod tests {
    use std::task::Waker;

    use super::*;

    fn is_evicted(slot: &mut Slot) -> bool {
        slot.is_evicted(&mut Context::from_waker(Waker::noop()))
    }

    /// Takes every slot, for as few users as can.
    fn fill(slots: &Slots, permitted: bool) -> Vec<Slot> {
        let take = |number: usize| {
            let uid = 61_000 + number / MAX_PER_USER;
            let mut caller = Caller::new(number as u64, uid as u32, 0, 0);
            let slot = slots.take(&mut caller).unwrap();
            caller.user.permitted.store(permitted, Relaxed);
            slot
        };
        (0..MAX_TOTAL).map(take).collect()
    }

    #[test]
    fn a_newcomer_takes_the_place_of_the_oldest_connection() {
        let slots = Slots::default();
        let mut held = fill(&slots, false);
        assert!(slots.take(&mut Caller::new(2000, 61_000, 0, 0)).is_none());
        assert!(slots.take(&mut Caller::new(2001, 62_000, 0, 0)).is_some());
        assert!(is_evicted(&mut held[0]));
        assert!(!held[1..].iter_mut().any(is_evicted));
    }

    #[test]
    fn users_who_may_reserve_are_never_evicted() {
        let slots = Slots::default();
        let mut held = fill(&slots, true);
        assert!(slots.take(&mut Caller::new(2000, 62_000, 0, 0)).is_none());
        assert!(!held.iter_mut().any(is_evicted));
    }

    #[test]
    fn users_who_have_left_are_forgotten() {
        let slots = Slots::default();
        let mut held = fill(&slots, false);
        held.truncate(1);
        let mut table = lock(&slots.0);
        table.forget_idle_users(Instant::now() + 2 * RECOVERY);
        assert_eq!(table.users.keys().collect::<Vec<_>>(), [&61_000]);
    }
}
