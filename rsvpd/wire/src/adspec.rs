//! The ADSPEC (RFC 2210, section 3.3).

use std::time::Duration;

use bytes::Buf;
use intserv::{Bytes, ErrorTerms, Rate, Service};
use thin_vec::ThinVec;

use crate::{
    Fault,
    spec::{self, CONTROLLED_LOAD, GENERAL, GUARANTEED, fragments, item, items},
};

const BREAK: u8 = 0x80;
const HOPS: u8 = 4;
const BANDWIDTH: u8 = 6;
const LATENCY: u8 = 8;
const MTU: u8 = 10;
const C_TOT: u8 = 133;

/// Ctot, Dtot, Csum and Dsum, in bytes and microseconds.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Hash)]
pub struct GuaranteedTerms(pub [u32; 4]);

impl GuaranteedTerms {
    fn terms(c: u32, d: u32) -> ErrorTerms {
        ErrorTerms {
            c: Bytes::from(c),
            d: Duration::from_micros(d.into()),
        }
    }

    /// Ctot and Dtot.
    pub fn total(&self) -> ErrorTerms {
        Self::terms(self.0[0], self.0[1])
    }

    /// Csum and Dsum.
    pub fn since_reshaping(&self) -> ErrorTerms {
        Self::terms(self.0[2], self.0[3])
    }
}

/// What the hops so far say about a path.
#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub struct Adspec {
    /// Some hop does not take part.
    pub broken: bool,
    /// The hops that do.
    pub hops: u32,
    /// The slowest link. Zero is unknown, and [`Rate::MAX`] is no link yet.
    pub bandwidth: Rate,
    /// In microseconds; `u32::MAX` is unknown.
    pub latency: u32,
    /// The smallest MTU.
    pub mtu: u32,
    /// For guaranteed and for controlled-load service: if it is offered, whether some hop lacks it.
    pub services: [Option<bool>; 2],
    /// The terms of guaranteed service.
    pub terms: GuaranteedTerms,
    /// The fragments of other services, each with its break bit set.
    pub others: ThinVec<u8>,
}

impl Adspec {
    /// What a sender starts with.
    pub fn offering(services: &[Service]) -> Self {
        let offered = |service| services.contains(&service).then_some(false);
        Self {
            broken: false,
            hops: 0,
            bandwidth: Rate::MAX,
            latency: 0,
            mtu: u32::MAX,
            services: [Service::Guaranteed, Service::ControlledLoad].map(offered),
            terms: GuaranteedTerms::default(),
            others: ThinVec::new(),
        }
    }

    /// `None` if the sender does not offer `service`, else whether some hop lacks it.
    pub fn lacks(&self, service: Service) -> Option<bool> {
        self.services[service as usize]
    }

    /// The bandwidth of the slowest link, if that is known.
    pub fn known_bandwidth(&self) -> Option<Rate> {
        Some(self.bandwidth).filter(|&rate| Rate::ZERO < rate && rate < Rate::MAX)
    }

    /// The time on the wire, if that is known.
    pub fn known_latency(&self) -> Option<Duration> {
        (self.latency != u32::MAX).then(|| Duration::from_micros(self.latency.into()))
    }

    pub(crate) fn encode(&self) -> Vec<u8> {
        let fragment = |service, broken: bool, parameters: &[(u8, u32)]| {
            let body = parameters
                .iter()
                .flat_map(|(number, value)| item(*number, 0, &value.to_be_bytes()));
            item(
                service,
                if broken { BREAK } else { 0 },
                &body.collect::<Vec<_>>(),
            )
        };
        let bandwidth = spec::rate_bits(self.bandwidth);
        let general = [
            (HOPS, self.hops),
            (BANDWIDTH, bandwidth),
            (LATENCY, self.latency),
            (MTU, self.mtu),
        ];
        let mut body = fragment(GENERAL, self.broken, &general);
        if let Some(broken) = self.services[0] {
            let terms: Vec<_> = (C_TOT..).zip(self.terms.0).collect();
            body.extend(fragment(GUARANTEED, broken, &terms));
        }
        if let Some(broken) = self.services[1] {
            body.extend(fragment(CONTROLLED_LOAD, broken, &[]));
        }
        body.extend(&self.others);
        item(0, 0, &body)
    }

    /// Where a service overrides a general value, the more cautious one is kept for all.
    pub(crate) fn decode(object: &[u8]) -> Result<Self, Fault> {
        Self::read(object).ok_or(Fault::BAD_ADSPEC)
    }

    fn read(object: &[u8]) -> Option<Self> {
        let (mut adspec, mut others) = (Self::offering(&[]), Vec::new());
        let (mut bandwidth, mut latency) = (None, None);
        for fragment in fragments(object)? {
            let broken = fragment.flags & BREAK != 0;
            match fragment.number {
                GENERAL => adspec.broken = broken,
                GUARANTEED => adspec.services[0] = Some(broken),
                CONTROLLED_LOAD => adspec.services[1] = Some(broken),
                other => {
                    others.extend(item(other, BREAK, fragment.body));
                    continue;
                }
            }
            for mut parameter in items(fragment.body)? {
                let value = parameter.body.try_get_u32().ok();
                match parameter.number {
                    HOPS if fragment.number == GENERAL => adspec.hops = value?,
                    BANDWIDTH => {
                        let given = spec::rate(value?).unwrap_or_default();
                        bandwidth = Some(given.min(bandwidth.unwrap_or(Rate::MAX)));
                    }
                    LATENCY => latency = latency.max(Some(value?)),
                    MTU => adspec.mtu = adspec.mtu.min(value?),
                    term @ C_TOT..=136 if fragment.number == GUARANTEED => {
                        adspec.terms.0[usize::from(term - C_TOT)] = value?;
                    }
                    _ => {}
                }
            }
        }
        // What is left out is unknown.
        adspec.bandwidth = bandwidth.unwrap_or(Rate::ZERO);
        adspec.latency = latency.unwrap_or(u32::MAX);
        adspec.others = others.into();
        Some(adspec)
    }
}
