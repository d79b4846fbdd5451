//! Round robin within each of eight priorities, with joining and leaving in constant time.

/// Whose turn it is at each priority.
#[derive(Debug, Clone, Copy, Default)]
pub struct Rings {
    heads: [u32; 8],
    used: u8,
}

impl Rings {
    pub fn highest(&self) -> Option<u8> {
        self.used.checked_ilog2().map(|priority| priority as u8)
    }
}

#[derive(Debug, Clone, Copy, Default)]
struct Member {
    next: u32,
    previous: u32,
    priority: Option<u8>,
    /// What is left of its turn.
    deficit: i64,
}

/// Each class's place in one family of rings.
#[derive(Debug, Default)]
pub struct Members(Vec<Member>);

impl Members {
    pub fn grow(&mut self, count: usize) {
        self.0.resize(count, Member::default());
    }

    /// Moves a class to the end of the ring of `priority`, unless it is in it, or out of all.
    pub fn place(&mut self, rings: &mut Rings, at: usize, priority: Option<u8>) {
        let Member {
            next,
            previous,
            priority: old,
            ..
        } = self.0[at];
        if old == priority {
            return;
        }
        if let Some(old) = old {
            self.0[previous as usize].next = next;
            self.0[next as usize].previous = previous;
            if next as usize == at {
                rings.used &= !(1 << old);
            } else if rings.heads[usize::from(old)] as usize == at {
                rings.heads[usize::from(old)] = next;
            }
        }
        self.0[at].priority = priority;
        if let Some(new) = priority {
            let head = &mut rings.heads[usize::from(new)];
            if rings.used & 1 << new == 0 {
                (*head, self.0[at].previous) = (at as u32, at as u32);
            }
            rings.used |= 1 << new;
            let last = self.0[*head as usize].previous;
            (self.0[at].next, self.0[at].previous) = (*head, last);
            self.0[last as usize].next = at as u32;
            self.0[*head as usize].previous = at as u32;
        }
    }

    /// The class that sends next. One with a quantum of 0 sends one packet a turn.
    pub fn turn(&mut self, rings: &mut Rings, quantum: impl Fn(usize) -> i64) -> Option<usize> {
        let head = &mut rings.heads[usize::from(rings.highest()?)];
        loop {
            let (at, member) = (*head as usize, &mut self.0[*head as usize]);
            if member.deficit > 0 {
                return Some(at);
            }
            let alone = member.next == *head;
            member.deficit = match quantum(at) {
                0 => 1,
                quantum if alone => (member.deficit + quantum).max(1),
                quantum => member.deficit + quantum,
            };
            *head = member.next;
        }
    }

    pub fn spend(&mut self, at: usize, bytes: u32) {
        self.0[at].deficit -= i64::from(bytes);
    }
}
