//! The slots of control traffic, which are the same in both engines and in `bpf/intake.h`.

use qos_sched::Control;

use super::Slot;

pub fn control_slot(kind: Control) -> Slot {
    Slot(match kind {
        Control::Rsvp => qos_daemon::CONTROL_PRIORITY as u16,
        Control::OtherRsvp => 5,
        Control::Probe => 6,
        Control::Request => 7,
        Control::Reply => 8,
        Control::Membership => 9,
        Control::ForwardedLink => 10,
    })
}
