//! The elements of POLICY_DATA (RFC 2750) that are understood. The object itself stays opaque, and
//! travels on as it came.

use bytes::Buf;

use crate::{Object, fields::words, frame::class};

/// The length, class and C-Type, from which the data offset counts.
const OBJECT_HEADER: usize = 4;
/// Where the elements start in an object with no options.
const NO_OPTIONS: u32 = 8;
/// An element's length and P-Type.
const ELEMENT_HEADER: usize = 4;

const PREEMPTION_PRI: u16 = 1;
const REC_PROXY_CONTROL: u16 = 7;
/// The merge strategy that RFC 3181 recommends.
const PRIORITY_OF_HIGHEST_QOS: u8 = 1;
const PROXY_NOT_NEEDED: u8 = 2;

/// The bodies of an object's elements of one P-Type, up to the first that is malformed.
fn elements(object: &Object, wanted: u16) -> impl Iterator<Item = &[u8]> {
    let is_policy = (object.class, object.ctype) == (class::POLICY_DATA, 1);
    let offset = object.body.as_slice().try_get_u16().ok();
    let start = offset
        .filter(|&offset| is_policy && u32::from(offset) >= NO_OPTIONS)
        .and_then(|offset| object.body.get(usize::from(offset) - OBJECT_HEADER..));
    let mut rest = start.unwrap_or_default();
    std::iter::from_fn(move || {
        loop {
            let len = usize::from(rest.try_get_u16().ok()?).checked_sub(ELEMENT_HEADER)?;
            let kind = rest.try_get_u16().ok()?;
            let body = rest.split_off(..len)?;
            if kind == wanted {
                return Some(body);
            }
        }
    })
}

/// Whether a Path's objects tell receiver proxies to leave it alone (RFC 5946, section 4.2).
pub fn declines_proxy(objects: &[Object]) -> bool {
    let mut controls = objects
        .iter()
        .flat_map(|object| elements(object, REC_PROXY_CONTROL));
    controls.any(|body| matches!(body, [_, _, _, PROXY_NOT_NEEDED]))
}

/// A PREEMPTION_PRI element (RFC 3181). The higher wins.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Priority {
    /// What it brings to bear against flows that are admitted.
    pub preemption: u16,
    /// What it holds against new ones.
    pub defending: u16,
    /// It goes with an error, to a flow that was preempted.
    pub is_preempted: bool,
}

impl Priority {
    /// The same priority for both.
    pub fn new(value: u16) -> Self {
        Self {
            preemption: value,
            defending: value,
            is_preempted: false,
        }
    }

    /// The highest that `objects` have.
    pub fn find(objects: &[Object]) -> Option<Self> {
        let bodies = objects
            .iter()
            .flat_map(|object| elements(object, PREEMPTION_PRI));
        bodies.filter_map(Self::read).max_by_key(Self::value)
    }

    /// One number for both: a flow may not preempt with more than it defends.
    pub fn value(&self) -> u16 {
        self.preemption.min(self.defending)
    }

    fn read(mut body: &[u8]) -> Option<Self> {
        let [_flags, _strategy, error, _] = body.try_get_u32().ok()?.to_be_bytes();
        Some(Self {
            preemption: body.try_get_u16().ok()?,
            defending: body.try_get_u16().ok()?,
            is_preempted: error == 1,
        })
    }
}

impl From<Priority> for Object {
    fn from(priority: Priority) -> Self {
        const LENGTH: u32 = 12;
        let error = u8::from(priority.is_preempted);
        Self {
            class: class::POLICY_DATA,
            ctype: 1,
            body: words(&[
                NO_OPTIONS << 16,
                LENGTH << 16 | u32::from(PREEMPTION_PRI),
                u32::from_be_bytes([0, PRIORITY_OF_HIGHEST_QOS, error, 0]),
                u32::from(priority.preemption) << 16 | u32::from(priority.defending),
            ]),
        }
    }
}
