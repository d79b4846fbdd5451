//! Kinds of value for `#[serde(default, deserialize_with = "...")]`.

use std::net::{Ipv4Addr, SocketAddr};

use intserv::Bytes;
use serde::{Deserialize, Deserializer, de::Error};

/// Where to serve metrics. That is on loopback only, so `localhost:9470` or a port alone will do.
pub fn metrics<'de, D: Deserializer<'de>>(from: D) -> Result<Option<SocketAddr>, D::Error> {
    let text = String::deserialize(from)?;
    let plain = text.trim().to_lowercase();
    let port = plain.trim_start_matches("localhost:");
    let address = match port.trim_start_matches(':').parse() {
        Ok(port @ 1..) => Ok(SocketAddr::new(Ipv4Addr::LOCALHOST.into(), port)),
        _ => plain.parse(),
    };
    let address = address.map_err(|_| {
        D::Error::custom(format!(
            "{text:?} is not an address and port: write metrics = \"127.0.0.1:9470\", or leave \
             the line out for no metrics"
        ))
    })?;
    crate::metrics::check_address(address).map_err(D::Error::custom)?;
    Ok(Some(address))
}

/// A size that is kept as a plain number of bytes, such as a packet's: `200`, `"200"` or `"1.5kB"`.
pub fn size<'de, D, T>(from: D) -> Result<Option<T>, D::Error>
where
    D: Deserializer<'de>,
    T: TryFrom<u64>,
{
    let size = Bytes::deserialize(from)?;
    let too_large = |_| D::Error::custom(format!("{size} is too large for a packet"));
    size.get().try_into().map(Some).map_err(too_large)
}
