//! The fields that `bytes` has no method for.
//!
//! Messages are read with [`Buf`]'s `try_get_*` methods, since the `get_*` ones panic on short
//! input.

use std::net::IpAddr;

use bytes::Buf;

/// Room for the objects of a usual message, so that reading a list allocates once.
const USUAL_ITEMS: usize = 8;

/// Reads an IPv4 or an IPv6 address.
pub fn address(buf: &mut &[u8], v6: bool) -> Option<IpAddr> {
    Some(match v6 {
        true => IpAddr::V6(buf.try_get_u128().ok()?.into()),
        false => IpAddr::V4(buf.try_get_u32().ok()?.into()),
    })
}

/// Reads items until nothing is left.
pub fn list<'a, T>(
    buf: &mut &'a [u8],
    mut item: impl FnMut(&mut &'a [u8]) -> Option<T>,
) -> Option<Vec<T>> {
    let mut items = Vec::with_capacity(USUAL_ITEMS);
    while buf.has_remaining() {
        items.push(item(buf)?);
    }
    Some(items)
}

pub fn octets(address: IpAddr) -> Vec<u8> {
    match address {
        IpAddr::V4(address) => address.octets().into(),
        IpAddr::V6(address) => address.octets().into(),
    }
}

pub fn words(words: &[u32]) -> Vec<u8> {
    words.iter().flat_map(|word| word.to_be_bytes()).collect()
}
