//! The counters of each class and of each queue, kept up from the kernel's readings.
//!
//! A queue's totals must never fall, though its sessions end or move to another queue. So each
//! reading adds only what is new since the last one, to the queue that its class is in now.

use std::collections::HashMap;

use intserv::Treatment;
use qos_netlink::tc::{Sizing, Stats, TcHandle};
use qos_proto::v1::{Counters, Queue};

use super::counting::datagram_bytes;

/// A row of the status.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub enum QueueName {
    Control,
    Guaranteed,
    ControlledLoad,
    BestEffort,
}

impl From<Treatment> for QueueName {
    fn from(treatment: Treatment) -> Self {
        match treatment {
            Treatment::Guaranteed => Self::Guaranteed,
            Treatment::ControlledLoad => Self::ControlledLoad,
            Treatment::BestEffort | Treatment::Background => Self::BestEffort,
        }
    }
}

pub fn counters(stats: Stats) -> Counters {
    Counters {
        sent_packets: stats.packets,
        sent_bytes: stats.bytes,
        dropped_packets: stats.drops.into(),
        backlog_packets: stats.backlog_packets.into(),
        backlog_bytes: stats.backlog_bytes.into(),
        ..Counters::default()
    }
}

/// The last reading of one class.
#[derive(Debug, Clone, Copy, Default)]
struct Last {
    /// In datagram bytes.
    stats: Stats,
    /// The bytes sent, as the kernel had them.
    counted: u64,
    /// The queue whose backlog includes this one's.
    queue: Option<QueueName>,
}

#[derive(Debug, Default)]
pub struct Totals {
    classes: HashMap<u32, Last>,
    queues: HashMap<QueueName, Counters>,
}

impl Totals {
    /// Takes the kernel's `stats` of a class that is in `queue`, and returns them in datagram bytes.
    pub fn note(
        &mut self,
        sizing: Sizing,
        class: TcHandle,
        queue: Option<QueueName>,
        stats: Stats,
    ) -> Stats {
        let last = self.take(class);
        let packets = stats.packets.saturating_sub(last.stats.packets);
        let bytes = datagram_bytes(sizing, packets, stats.bytes.saturating_sub(last.counted));
        let backlog_packets = stats.backlog_packets.into();
        let backlog_bytes = datagram_bytes(sizing, backlog_packets, stats.backlog_bytes.into());
        if let Some(queue) = queue {
            let total = self.queues.entry(queue).or_default();
            total.sent_packets += packets;
            total.sent_bytes += bytes;
            total.dropped_packets += u64::from(stats.drops.saturating_sub(last.stats.drops));
            total.backlog_packets += backlog_packets;
            total.backlog_bytes += backlog_bytes;
        }
        let now = Last {
            stats: Stats {
                bytes: last.stats.bytes + bytes,
                backlog_bytes: backlog_bytes as u32,
                ..stats
            },
            counted: stats.bytes,
            queue,
        };
        self.classes.insert(class.into(), now);
        now.stats
    }

    /// For a class that is removed. What it has sent stays with its queue.
    pub fn forget(&mut self, class: TcHandle) {
        self.take(class);
    }

    /// Takes out the last reading of `class`, and its backlog with it.
    fn take(&mut self, class: TcHandle) -> Last {
        let last = self.classes.remove(&class.into()).unwrap_or_default();
        if let Some(total) = last.queue.and_then(|queue| self.queues.get_mut(&queue)) {
            total.backlog_packets -= u64::from(last.stats.backlog_packets);
            total.backlog_bytes -= u64::from(last.stats.backlog_bytes);
        }
        last
    }

    pub fn queues(&self) -> Vec<Queue> {
        let row = |name: &str, queue| Queue {
            name: name.into(),
            counters: Some(self.queues.get(&queue).copied().unwrap_or_default()),
            ..Queue::default()
        };
        vec![
            row("control", QueueName::Control),
            row("guaranteed", QueueName::Guaranteed),
            row("controlled-load", QueueName::ControlledLoad),
            row("best-effort", QueueName::BestEffort),
        ]
    }
}

#[cfg(test)]
mod tests {
    use qos_netlink::tc::handle;

    use super::*;

    const CLASS: TcHandle = handle(1, 20);
    const SIZING: Sizing = Sizing {
        header: 14,
        is_proportional: true,
    };

    #[test]
    fn bytes_are_exact_for_one_size_at_a_time() {
        let (mut totals, mut kernel, mut real) = (Totals::default(), Stats::default(), 0);
        for (packets, size) in [(1000, 200), (0, 0), (3, 1500), (77, 107), (5, 1028)] {
            kernel.packets += packets;
            kernel.bytes += packets * SIZING.counted(size);
            real += packets * size;
            assert_eq!(totals.note(SIZING, CLASS, None, kernel).bytes, real);
        }
    }

    #[test]
    fn what_was_sent_stays_with_its_queue_and_what_waits_moves_with_the_class() {
        let mut totals = Totals::default();
        let mut note = |queue, packets, backlog_packets| {
            let stats = Stats {
                packets,
                backlog_packets,
                ..Stats::default()
            };
            totals.note(SIZING, CLASS, Some(queue), stats);
        };
        note(QueueName::Guaranteed, 10, 4);
        note(QueueName::Guaranteed, 15, 3);
        note(QueueName::ControlledLoad, 17, 2);
        let rows = |totals: &Totals| -> Vec<_> {
            let counters = totals.queues().into_iter().flat_map(|row| row.counters);
            counters
                .map(|c| (c.sent_packets, c.backlog_packets))
                .collect()
        };
        assert_eq!(rows(&totals), [(0, 0), (15, 0), (2, 2), (0, 0)]);
        totals.forget(CLASS);
        assert_eq!(rows(&totals), [(0, 0), (15, 0), (2, 0), (0, 0)]);
    }
}
