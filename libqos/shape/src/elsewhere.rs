//! The networks that a program reaches without crossing its reservation's link. The engine never
//! sees what is sent there, so the shim must not hold it back or count it.

use std::{
    net::{IpAddr, Ipv6Addr},
    sync::atomic::{AtomicU32, AtomicU64, Ordering::Relaxed},
};

const CAPACITY: usize = 32;
/// The bits that `::ffff:` puts in front of an IPv4 address.
const MAPPED_BITS: u32 = 96;

#[derive(Debug, Default)]
#[repr(C)]
struct Prefix {
    halves: [AtomicU64; 2],
    /// Zero if it is not in use.
    bits: AtomicU32,
}

/// A list in shared memory. A reader that meets a change may misjudge one socket's shaping.
#[derive(Debug, Default)]
#[repr(C)]
pub struct Elsewhere([Prefix; CAPACITY]);

fn number(address: IpAddr) -> u128 {
    match address {
        IpAddr::V4(v4) => v4.to_ipv6_mapped(),
        IpAddr::V6(v6) => v6,
    }
    .to_bits()
}

impl Elsewhere {
    /// Takes the first 32 of these: each an address, and the length of its prefix.
    pub fn set(&self, prefixes: impl IntoIterator<Item = (IpAddr, u8)>) {
        let mut prefixes = prefixes.into_iter();
        for place in &self.0 {
            let (address, len) = prefixes.next().unwrap_or((Ipv6Addr::UNSPECIFIED.into(), 0));
            let first = number(address);
            let mapped = if address.is_ipv4() { MAPPED_BITS } else { 0 };
            place.halves[0].store((first >> 64) as u64, Relaxed);
            place.halves[1].store(first as u64, Relaxed);
            place.bits.store(mapped + u32::from(len), Relaxed);
        }
    }

    /// Whether `address` is in one of them.
    pub fn contains(&self, address: IpAddr) -> bool {
        let address = number(address);
        self.0.iter().any(|prefix| {
            let [high, low] = prefix.halves.each_ref().map(|half| half.load(Relaxed));
            let differing = (u128::from(high) << 64 | u128::from(low)) ^ address;
            (1..=differing.leading_zeros()).contains(&prefix.bits.load(Relaxed))
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn it_holds_prefixes_of_both_versions_until_it_is_set_again() {
        let elsewhere = Elsewhere::default();
        let has = |text: &str| elsewhere.contains(text.parse().unwrap());
        let prefix = |text: &str, len| (text.parse().unwrap(), len);
        elsewhere.set([prefix("10.1.0.0", 23), prefix("fd00::", 64)]);
        assert!(has("10.1.1.9") && has("::ffff:10.1.0.1") && has("fd00::5"));
        assert!(!has("10.1.2.1") && !has("fd00:0:0:1::5") && !has("::"));
        elsewhere.set([]);
        assert!(!has("10.1.1.9"));
    }
}
