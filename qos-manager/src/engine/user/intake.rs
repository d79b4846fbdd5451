//! The eBPF program that takes an interface's packets from the kernel, and its state.
//!
//! It does three things that must happen before a packet is in a TAP's ring, which is first in,
//! first out, and drops when full:
//!
//! - It lets packets pass when the manager has left one unread for too long. So a manager that
//!   is dead or hung cuts nobody off.
//! - It sends reserved and control packets to one TAP, and the rest to another.
//! - It lets each session put only so many packets in the ring before the manager has emptied it.
//!
//! The slot that it finds travels with the packet as a VLAN tag.

use std::{
    io,
    os::fd::OwnedFd,
    sync::atomic::{AtomicU64, Ordering::Relaxed},
};

use intserv::Flow;
use qos_daemon::TAG_MAJOR;
use qos_sched::{classify::Key, policy::Csfq};

use crate::{
    bpf::{self, Alu::*, Size::*, Test::*, *},
    engine::Slot,
};

/// Fragments and IPv6 extension headers: the manager has to look.
pub const UNSURE: Slot = Slot(0);
/// As a tag: the manager's own packets on their way out. As a row: what is not about one slot.
pub const OWN: Slot = Slot(1);
pub const CONTROL: Slot = Slot(qos_daemon::CONTROL_PRIORITY as u16);
pub const BEST_EFFORT: Slot = Slot(3);
/// Best effort from an interface whose CSFQ labels count. Its row lists those interfaces.
pub const TRUSTED: Slot = Slot(4);

const DEAD_AFTER_NANOS: i32 = 700_000_000;
const MAX_FLOWS: usize = 1 << 17;
const KEY: usize = 40;

// The words of a slot's row.
const ROUND: i16 = 0;
const COUNT: i16 = 1;
const QUOTA: i16 = 2;
const DROPS: i16 = 3;
// Those of the `OWN` row, which has `ROUND` and `DROPS` too.
const UNREAD_SINCE: i16 = 1;
const SHAPES: i16 = 4;
/// Those of the `TRUSTED` row. Its `QUOTA` stays 0, as that of no session.
const TRUSTED_WORDS: [i16; Csfq::MAX_TRUSTED] = [0, 1, 3, 4];

// The kernel's helpers, and fields of `struct __sk_buff`.
const LOOKUP: i32 = 1;
const CLOCK: i32 = 5;
const VLAN_PUSH: i32 = 18;
const REDIRECT: i32 = 23;
const LOAD_BYTES: i32 = 26;
const SKB_PROTOCOL: i16 = 16;
const SKB_INGRESS: i16 = 36;
const SKB_GSO_SEGS: i16 = 164;
const NEXT_FILTER: i32 = -1;
const DROP: i32 = 2;

// The stack: a row's number, the IP header, the packet's key, and the key that is looked up.
const INDEX: i16 = -8;
const IP: i16 = -56;
const WHOLE: i16 = -96;
const REDUCED: i16 = -136;

pub struct Intake {
    state: SharedArray<5>,
    flows: HashTable<KEY>,
}

fn key_bytes(key: Key) -> [u8; KEY] {
    let mut bytes = [0; KEY];
    bytes[..32].copy_from_slice(key.addresses.map(u128::to_be_bytes).as_flattened());
    bytes[32..36].copy_from_slice(key.ports.map(u16::to_be_bytes).as_flattened());
    bytes[36..38].copy_from_slice(&[key.protocol, key.shape]);
    bytes
}

fn network(value: u16) -> i32 {
    value.to_be().into()
}

impl Intake {
    pub fn new() -> io::Result<Self> {
        let intake = Self {
            state: SharedArray::new(1 << 16)?,
            flows: HashTable::new(MAX_FLOWS)?,
        };
        [UNSURE, CONTROL]
            .into_iter()
            .for_each(|slot| intake.set_quota(slot, 4096));
        Ok(intake)
    }

    fn word(&self, slot: Slot, word: i16) -> &AtomicU64 {
        &self.state.rows()[usize::from(slot.0)][word as usize]
    }

    /// 0 means that the slot is not in use.
    pub fn set_quota(&self, slot: Slot, packets: u64) {
        if self.word(slot, QUOTA).swap(packets, Relaxed) == 0 {
            self.word(slot, DROPS).store(0, Relaxed);
        }
    }

    pub fn set_flow(&self, flow: &Flow, slot: Option<Slot>) -> io::Result<()> {
        self.flows
            .set(&key_bytes(flow.into()), slot.map(|slot| slot.0.into()))
    }

    pub fn set_trusted(&self, indexes: &[u32]) {
        for (at, word) in TRUSTED_WORDS.into_iter().enumerate() {
            self.word(TRUSTED, word).store(
                indexes.get(at).map_or(u64::MAX, |&index| index.into()),
                Relaxed,
            );
        }
    }

    pub fn set_shapes(&self, shapes: u16) {
        self.word(OWN, SHAPES).store(shapes.into(), Relaxed);
    }

    /// The manager is reading.
    pub fn note_alive(&self) {
        self.word(OWN, UNREAD_SINCE).store(0, Relaxed);
    }

    /// The ring of reserved packets is empty, so each session has its quota again.
    pub fn note_emptied(&self) {
        self.word(OWN, ROUND).fetch_add(1, Relaxed);
    }

    /// The packets of a slot that were over its quota; for `OWN`, those of all.
    pub fn drops(&self, slot: Slot) -> u64 {
        self.word(slot, DROPS).load(Relaxed)
    }

    /// `header` is the length of the link's header, and `taps` the reserved and the other TAP.
    ///
    /// R6 holds the packet, R7 the `OWN` row, and R8 the slot.
    pub fn program(&self, header: u32, taps: [u32; 2]) -> io::Result<OwnedFd> {
        let mut p = Program::default();
        let [foreign, pass, timed, alive, untagged, found, best_effort] = p.labels();
        p.set(R6, R1)
            .load(Word, R9, R6, SKB_PRIORITY)
            .set32(R2, OWN.tag());
        p.jump_if(R9, Differs, R2, foreign)
            .set(R2, 0)
            .store(Word, R6, SKB_PRIORITY, R2);
        p.at(pass).exit_with(NEXT_FILTER);

        p.at(foreign).set(R8, i32::from(OWN.0));
        self.find_row(&mut p, pass)
            .set(R7, R0)
            .call(CLOCK)
            .load(Double, R1, R7, 8 * UNREAD_SINCE);
        p.jump_if(R1, Differs, 0, timed)
            .store(Double, R7, 8 * UNREAD_SINCE, R0)
            .jump(alive);
        p.at(timed)
            .alu(Add, R1, DEAD_AFTER_NANOS)
            .jump_if(R0, Above, R1, pass);

        p.at(alive)
            .set(R8, R9)
            .alu(And, R8, 0xffff)
            .alu(Right, R9, 16);
        p.jump_if(R9, Differs, i32::from(TAG_MAJOR), untagged);
        self.find_row(&mut p, untagged)
            .load(Double, R1, R0, 8 * QUOTA)
            .jump_if(R1, Differs, 0, found);

        p.at(untagged);
        read_key(&mut p, header.cast_signed(), found, best_effort);
        let [trusted] = p.labels();
        self.find_row(p.set(R8, i32::from(TRUSTED.0)), best_effort)
            .load(Word, R1, R6, SKB_INGRESS);
        for word in TRUSTED_WORDS {
            p.load(Double, R2, R0, 8 * word)
                .jump_if(R1, Equal, R2, trusted);
        }
        self.look_up(&mut p, found);
        p.at(best_effort).set(R8, i32::from(BEST_EFFORT.0));
        redirect(p.at(trusted), taps[1]);

        p.at(found);
        self.take_quota(&mut p, best_effort);
        redirect(&mut p, taps[0]);
        bpf::load(Kind::Classifier, p)
    }

    /// Puts the row of the slot in R8 in R0.
    fn find_row<'a>(&self, p: &'a mut Program, missing: Label) -> &'a mut Program {
        p.store(Word, FP, INDEX, R8)
            .map(R1, &self.state)
            .address(R2, INDEX)
            .call(LOOKUP)
            .jump_if(R0, Equal, 0, missing)
    }

    /// Tries each shape that is in use, the most specific first.
    fn look_up(&self, p: &mut Program, found: Label) {
        let [addresses, ports] = Key::SHAPES;
        for shape in (0..16u8).rev() {
            let [next] = p.labels();
            p.load(Double, R1, R7, 8 * SHAPES)
                .alu(And, R1, 1 << shape)
                .jump_if(R1, Equal, 0, next);
            let address = |word: i16| (Double, 8 * word, addresses[word as usize / 2]);
            let fields = (0..4)
                .map(address)
                .chain([(Half, 32, ports[0]), (Half, 34, ports[1])]);
            p.store(Word, FP, REDUCED + 36, 0);
            for (size, at, bit) in fields {
                if shape & bit == 0 {
                    p.set(R1, 0)
                } else {
                    p.load(size, R1, FP, WHOLE + at)
                }
                .store(size, FP, REDUCED + at, R1);
            }
            p.load(Byte, R1, FP, WHOLE + 36)
                .store(Byte, FP, REDUCED + 36, R1)
                .store(Byte, FP, REDUCED + 37, i32::from(shape));
            p.map(R1, &self.flows)
                .address(R2, REDUCED)
                .call(LOOKUP)
                .jump_if(R0, Equal, 0, next);
            p.load(Word, R8, R0, 0).jump(found).at(next);
        }
    }

    fn take_quota(&self, p: &mut Program, unknown: Label) {
        let [same_round, counted, within] = p.labels();
        self.find_row(p, unknown)
            .load(Double, R1, R7, 8 * ROUND)
            .load(Double, R2, R0, 8 * ROUND);
        p.jump_if(R1, Equal, R2, same_round)
            .store(Double, R0, 8 * ROUND, R1)
            .store(Double, R0, 8 * COUNT, 0);
        p.at(same_round)
            .load(Double, R3, R0, 8 * COUNT)
            .load(Double, R4, R0, 8 * QUOTA)
            .load(Word, R5, R6, SKB_GSO_SEGS);
        p.jump_if(R5, Differs, 0, counted)
            .set(R5, 1)
            .at(counted)
            .jump_if(R3, Below, R4, within);
        p.count(R0, 8 * DROPS, R5)
            .count(R7, 8 * DROPS, R5)
            .exit_with(DROP);
        p.at(within).count(R0, 8 * COUNT, R5);
    }
}

fn redirect(p: &mut Program, tap: u32) {
    p.set(R1, R6)
        .set(R2, network(libc::ETH_P_8021Q as u16))
        .set(R3, R8)
        .call(VLAN_PUSH);
    p.set32(R1, tap).set(R2, 0).call(REDIRECT).exit();
}

/// Fills in the packet's key and falls through, or jumps to `found` with a fixed slot in R8.
fn read_key(p: &mut Program, header: i32, found: Label, other: Label) {
    let [v4, v6, control, unsure, ports] = p.labels();
    let load = |p: &mut Program, to: i16, len: i32| {
        p.set(R1, R6).address(R3, to).set(R4, len).call(LOAD_BYTES);
    };
    let copy = |p: &mut Program, size, from: i16, to: i16| {
        p.load(size, R1, FP, IP + from)
            .store(size, FP, WHOLE + to, R1);
    };
    // Without CAP_PERFMON, the verifier refuses to read stack that only a helper has filled, and
    // to store part of a slot that one 8-byte store has filled.
    for word in 0..10 {
        p.store(Word, FP, WHOLE + 4 * word, 0);
    }
    for word in 0..12 {
        p.store(Word, FP, IP + 4 * word, 0);
    }
    p.load(Word, R1, R6, SKB_PROTOCOL).set(R2, header);
    p.jump_if(R1, Equal, network(libc::ETH_P_IP as u16), v4)
        .jump_if(R1, Equal, network(libc::ETH_P_IPV6 as u16), v6);
    p.jump_if(R1, Differs, network(libc::ETH_P_ARP as u16), other);
    p.at(control).set(R8, i32::from(CONTROL.0)).jump(found);
    p.at(unsure).set(R8, i32::from(UNSURE.0)).jump(found);

    load(p.at(v4), IP, 20);
    p.jump_if(R0, Differs, 0, other)
        .load(Byte, R1, FP, IP + 9)
        .store(Byte, FP, WHOLE + 36, R1);
    p.jump_if(R1, Equal, 46, control)
        .jump_if(R1, Equal, 2, control);
    p.load(Half, R1, FP, IP + 6)
        .jump_if(R1, AnyBit, network(0x3fff), unsure);
    for end in [0, 1] {
        copy(
            p.store(Half, FP, WHOLE + 16 * end + 10, 0xffff),
            Word,
            12 + 4 * end,
            16 * end + 12,
        );
    }
    p.load(Byte, R2, FP, IP)
        .alu(And, R2, 15)
        .alu(Left, R2, 2)
        .alu(Add, R2, header)
        .jump(ports);

    // With the byte after the header: the type of an ICMPv6 message, or the header after the next.
    load(p.at(v6), IP, 41);
    let [not_options, not_icmp] = p.labels();
    p.jump_if(R0, Differs, 0, other)
        .load(Byte, R1, FP, IP + 6)
        .store(Byte, FP, WHOLE + 36, R1)
        .load(Byte, R2, FP, IP + 40);
    p.jump_if(R1, Equal, 46, control)
        .jump_if(R1, Differs, 0, not_options);
    p.jump_if(R2, Equal, 46, control)
        .jump_if(R2, Equal, 58, control)
        .jump(unsure);
    p.at(not_options)
        .jump_if(R1, Differs, 58, not_icmp)
        .alu(Sub, R2, 130)
        .jump_if(R2, Below, 8, control)
        .at(not_icmp);
    for extension in [43, 44, 51, 60] {
        p.jump_if(R1, Equal, extension, unsure);
    }
    (0..4).for_each(|word| copy(p, Double, 8 + 8 * word, 8 * word));
    p.set(R2, header + 40);

    // A packet that is too short for them gets zeros.
    load(p.at(ports), WHOLE + 32, 4);
}
