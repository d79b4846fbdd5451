//! Rates, sizes and durations, and how people write them.

mod bytes;
pub mod duration;
mod number;
mod rate;

pub use bytes::Bytes;
pub use number::UnitError;
pub use rate::Rate;
