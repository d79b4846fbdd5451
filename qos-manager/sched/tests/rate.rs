//! A link whose rate moves, in virtual time.

use std::time::Duration;

use intserv::{Bytes, Rate, Time};
use qos_sched::{Header, Link, Pools, Scheduler, ThreeQueue};

const FRAME: u32 = 1250;
const TICK: Duration = Duration::from_micros(100);

fn link(mbit: u64) -> Link {
    Link {
        bandwidth: Rate::from_mbit(mbit),
        frame: FRAME,
        burst: Bytes::new(2 * u64::from(FRAME)),
        control: Rate::from_kbit(200),
    }
}

#[test]
fn best_effort_has_its_share_of_each_rate_and_loses_nothing_by_a_change() {
    for percent in [100, 50] {
        let top = link(40);
        let queues = ThreeQueue::new(&top, TICK, top.bandwidth.scale(percent, 100));
        let pools = Pools::new(&queues, FRAME as usize, 0);
        let mut scheduler = Scheduler::new(top, Box::new(queues), pools);
        let header = Header {
            len: FRAME,
            wire: FRAME,
            // So that CoDel drops none.
            markable: true,
            ..Header::default()
        };
        let mut now = Time::from_nanos(1_000_000_000);
        for mbit in [4, 40, 10, 30, 4] {
            scheduler.set_link(link(mbit));
            let mut sent = 0u64;
            for _ in 0..10_000 {
                now += TICK;
                while scheduler.buffers_in_use() < 20 {
                    scheduler.offer(now, header, &[], |_| panic!("a packet was refused"));
                }
                while let Some(packet) = scheduler.poll(now, |_| panic!("a packet was dropped")) {
                    scheduler.recycle(packet);
                    sent += 1;
                }
            }
            // At 1 Mbit/s, 100 frames take a second.
            let expected = mbit * percent;
            assert!(sent.abs_diff(expected) <= 12, "{sent}, not {expected}");
        }
    }
}
