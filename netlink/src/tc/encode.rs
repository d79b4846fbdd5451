//! The parts of `linux/pkt_sched.h` that netlink-packet-route does not model.

use intserv::{Bytes, Rate};
use netlink_packet_core::{DefaultNla, Emitable};
use netlink_packet_route::tc::{TcAttribute, TcHandle, TcMessage};

const TCA_OPTIONS: u16 = 2;
const LINKLAYER_ETHERNET: u8 = 1;
const NANOS_PER_TICK: u128 = 64;

pub(super) fn message(index: u32, parent: TcHandle, handle: TcHandle) -> TcMessage {
    let mut message = TcMessage::with_index(index as i32);
    message.header.parent = parent;
    message.header.handle = handle;
    message
}

pub(super) fn options(kind: &str, bytes: Vec<u8>) -> Vec<TcAttribute> {
    vec![
        TcAttribute::Kind(kind.into()),
        TcAttribute::Other(DefaultNla::new(TCA_OPTIONS, bytes)),
    ]
}

pub(super) fn nested(attributes: impl IntoIterator<Item = (u16, Vec<u8>)>) -> Vec<u8> {
    let attributes: Vec<_> = attributes
        .into_iter()
        .map(|(kind, value)| DefaultNla::new(kind, value))
        .collect();
    let mut bytes = vec![0; attributes.as_slice().buffer_len()];
    attributes.as_slice().emit(&mut bytes);
    bytes
}

pub(super) fn words(words: &[u32]) -> Vec<u8> {
    words.iter().flat_map(|word| word.to_ne_bytes()).collect()
}

pub(super) fn saturate(value: u64) -> u32 {
    u32::try_from(value).unwrap_or(u32::MAX)
}

fn bytes_per_second(rate: Rate) -> u64 {
    rate.bps().div_ceil(8)
}

/// `struct tc_ratespec`. Naming the link layer spares us the rate tables of old kernels.
pub(super) fn ratespec(rate: Rate, overhead: u16, min_size: u16) -> Vec<u8> {
    [
        &[0, LINKLAYER_ETHERNET][..],
        &overhead.to_ne_bytes(),
        &[0, 0],
        &min_size.to_ne_bytes(),
        &saturate(bytes_per_second(rate)).to_ne_bytes(),
    ]
    .concat()
}

/// The attribute that overrides a ratespec's 32-bit rate.
pub(super) fn rate64(rate: Rate) -> Vec<u8> {
    bytes_per_second(rate).to_ne_bytes().into()
}

/// The time that `size` takes at `rate`, in scheduler ticks.
pub(super) fn ticks(rate: Rate, size: Bytes) -> u32 {
    let ticks = rate.time_for(size).as_nanos().div_ceil(NANOS_PER_TICK);
    u32::try_from(ticks).unwrap_or(u32::MAX)
}
