//! What a packet's priority can say on its way through the rules.

use qos_daemon::TAG_MAJOR;

/// The priorities with some bits in common.
#[derive(Debug, Clone, Copy)]
pub struct Priorities {
    pub mask: u32,
    pub value: u32,
}

const MAJOR: u32 = 0xffff_0000;

/// A reservation's tag, live or not.
pub const TAGS: Priorities = Priorities {
    mask: MAJOR,
    value: (TAG_MAJOR as u32) << 16,
};

/// The tags below the first slot: control traffic, and what the user engine sends.
pub const RESERVED: Priorities = Priorities { mask: !0xf, ..TAGS };

/// A tag that a flow could still outrank once the source has been translated. It has the slot.
pub const PROVISIONAL: Priorities = Priorities {
    mask: 0xff00_0000,
    value: 0xfd00_0000,
};

/// Both [`TAGS`] and [`PROVISIONAL`].
pub const VERDICTS: Priorities = Priorities {
    mask: 0xfc00_0000,
    value: 0xfc00_0000,
};

/// The values of [`origin`].
pub const ORIGINS: Priorities = Priorities {
    mask: 0xf000_000f,
    value: 0xe000_0000,
};

/// The provisional tags that this many shapes could outrank.
pub fn provisional(rivals: u8) -> Priorities {
    Priorities {
        mask: MAJOR,
        value: PROVISIONAL.value | u32::from(rivals) << 16,
    }
}

/// Says that a packet came from the namespace with this id. The kernel hands out the lowest free
/// id, so 24 bits hold any. Other qdiscs and VLANs read the last four bits, so those stay 0.
pub fn origin(namespace: u32) -> u32 {
    ORIGINS.value | (namespace << 4 & !ORIGINS.mask)
}
