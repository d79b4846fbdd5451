//! SENDER_TSPEC and FLOWSPEC (RFC 2210, sections 3.1 and 3.2).

use std::time::Duration;

use bytes::Buf;
use intserv::{Bytes, Flowspec, Rate, Rspec, Tspec};

use crate::{
    Fault,
    fields::{list, words},
};

pub(crate) const GENERAL: u8 = 1;
pub(crate) const GUARANTEED: u8 = 2;
pub(crate) const CONTROLLED_LOAD: u8 = 5;
const TOKEN_BUCKET: u8 = 127;
const RSPEC: u8 = 130;

/// A service's fragment, or a parameter: a number, flags and some words.
pub(crate) struct Item<'a> {
    pub number: u8,
    pub flags: u8,
    pub body: &'a [u8],
}

pub(crate) fn items(mut bytes: &[u8]) -> Option<Vec<Item<'_>>> {
    list(&mut bytes, |buf| {
        let number = buf.try_get_u8().ok()?;
        let flags = buf.try_get_u8().ok()?;
        let len = usize::from(buf.try_get_u16().ok()?) * 4;
        Some(Item {
            number,
            flags,
            body: buf.split_off(..len)?,
        })
    })
}

pub(crate) fn item(number: u8, flags: u8, body: &[u8]) -> Vec<u8> {
    [
        &[number, flags][..],
        &((body.len() / 4) as u16).to_be_bytes(),
        body,
    ]
    .concat()
}

/// The fragments of an object. Its header has the form of an item, whose number is the version.
pub(crate) fn fragments(object: &[u8]) -> Option<Vec<Item<'_>>> {
    match items(object)?[..] {
        [
            Item {
                number: ..16, body, ..
            },
        ] => items(body),
        _ => None,
    }
}

/// The least float that is `value` or more, so that nobody gets less than they asked for.
fn float(value: f64) -> u32 {
    let near = value as f32;
    if f64::from(near) < value {
        near.next_up()
    } else {
        near
    }
    .to_bits()
}

fn amount(bits: u32) -> Option<f64> {
    Some(f64::from(f32::from_bits(bits))).filter(|value| *value >= 0.0)
}

pub(crate) fn rate_bits(rate: Rate) -> u32 {
    float(rate.bps() as f64 / 8.0)
}

/// Rates stop at 2⁶² bit/s, far above any that can be reserved.
pub(crate) fn rate(bits: u32) -> Option<Rate> {
    amount(bits).map(|bytes| Rate::from_bps(((bytes * 8.0).round() as u64).min(1 << 62)))
}

fn bucket(tspec: &Tspec) -> Vec<u8> {
    let peak = tspec.peak.map_or(f32::INFINITY.to_bits(), rate_bits);
    let burst = float(tspec.burst.get() as f64);
    item(
        TOKEN_BUCKET,
        0,
        &words(&[
            rate_bits(tspec.rate),
            burst,
            peak,
            tspec.min_packet,
            tspec.max_packet,
        ]),
    )
}

fn parameter<'a>(parameters: &[Item<'a>], number: u8) -> Option<&'a [u8]> {
    parameters
        .iter()
        .find(|item| item.number == number)
        .map(|item| item.body)
}

fn read_bucket(parameters: &[Item]) -> Option<Tspec> {
    let mut buf = parameter(parameters, TOKEN_BUCKET)?;
    Some(Tspec {
        rate: rate(buf.try_get_u32().ok()?)?,
        burst: Bytes::new((amount(buf.try_get_u32().ok()?)?.ceil() as u64).min(1 << 62)),
        peak: Some(rate(buf.try_get_u32().ok()?)?).filter(|&peak| peak <= Rate::MAX),
        min_packet: buf.try_get_u32().ok()?,
        max_packet: buf.try_get_u32().ok()?,
    })
}

pub(crate) fn encode_tspec(tspec: &Tspec) -> Vec<u8> {
    item(0, 0, &item(GENERAL, 0, &bucket(tspec)))
}

pub(crate) fn decode_tspec(object: &[u8]) -> Result<Tspec, Fault> {
    let tspec = || read_bucket(&items(fragments(object)?.first()?.body)?);
    tspec().ok_or(Fault::BAD_TSPEC)
}

pub(crate) fn encode_flowspec(flowspec: &Flowspec) -> Vec<u8> {
    let fragment = match flowspec {
        Flowspec::ControlledLoad(tspec) => item(CONTROLLED_LOAD, 0, &bucket(tspec)),
        Flowspec::Guaranteed(tspec, rspec) => {
            let slack = u32::try_from(rspec.slack.as_micros()).unwrap_or(u32::MAX);
            let rspec = item(RSPEC, 0, &words(&[rate_bits(rspec.rate), slack]));
            item(GUARANTEED, 0, &[bucket(tspec), rspec].concat())
        }
    };
    item(0, 0, &fragment)
}

pub(crate) fn decode_flowspec(object: &[u8]) -> Result<Flowspec, Fault> {
    let fragments = fragments(object).ok_or(Fault::BAD_FLOWSPEC)?;
    let fragment = fragments.first().ok_or(Fault::BAD_FLOWSPEC)?;
    if ![GUARANTEED, CONTROLLED_LOAD].contains(&fragment.number) {
        return Err(Fault::UNSUPPORTED);
    }
    let flowspec = || {
        let parameters = items(fragment.body)?;
        let tspec = read_bucket(&parameters)?;
        if fragment.number == CONTROLLED_LOAD {
            return Some(Flowspec::ControlledLoad(tspec));
        }
        let mut buf = parameter(&parameters, RSPEC)?;
        let (rate, slack) = (
            rate(buf.try_get_u32().ok()?)?,
            Duration::from_micros(buf.try_get_u32().ok()?.into()),
        );
        Some(Flowspec::Guaranteed(tspec, Rspec { rate, slack }))
    };
    flowspec().ok_or(Fault::BAD_FLOWSPEC)
}

/// What the next hop will make of `flowspec`: rates travel as 32-bit floats.
pub fn as_sent(flowspec: Flowspec) -> Flowspec {
    decode_flowspec(&encode_flowspec(&flowspec)).unwrap_or(flowspec)
}

/// The same for a Tspec.
pub fn tspec_as_sent(tspec: Tspec) -> Tspec {
    as_sent(Flowspec::ControlledLoad(tspec)).tspec()
}
