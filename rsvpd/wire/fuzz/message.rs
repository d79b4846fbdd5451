//! No bytes make the codec panic, and what it reads it writes back as the same message.

#![no_main]

use rsvp_wire::{
    Activity, Algorithm, Conditions, DecodeError, Frame, Hop, Message, Object, Priority, Proxy,
    Report, Trouble, declines_proxy,
};

/// What is read out of opaque objects is written back as the same values.
fn check_opaque(objects: &[Object]) {
    declines_proxy(objects);
    let conditions = Conditions::find(objects);
    assert_eq!(Conditions::find(&[conditions.into()]), conditions);
    if let Some(priority) = Priority::find(objects) {
        assert_eq!(Priority::find(&[priority.into()]), Some(priority));
    }
    if let Some(report) = Report::find(objects) {
        assert_eq!(Report::find(&[report.into()]), Some(report));
    }
    if let Some(proxy) = Proxy::find(objects) {
        assert_eq!(Proxy::find(&[proxy.into()]), Some(proxy));
    }
    let activity = Activity::find(objects);
    assert_eq!(Activity::find(&[activity.into()]), activity);
    for trouble in objects.iter().filter_map(Trouble::read) {
        assert_eq!(Trouble::read(&trouble.clone().into()), Some(trouble));
    }
}

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    // With a right length and no checksum, most inputs get past the header.
    let mut bytes = bytes.to_vec();
    if let (Ok(len), [_, _, sum0, sum1, _, _, len0, len1, ..]) =
        (u16::try_from(bytes.len()), &mut bytes[..])
    {
        [*sum0, *sum1, *len0, *len1] = u32::from(len).to_be_bytes();
    }
    for frame in Frame::unpack(&bytes).into_iter().flatten() {
        let _ = (
            frame.hop(),
            frame.session(),
            frame.sender(),
            frame.integrity(),
            frame.verify(Algorithm::Md5, b"secret"),
        );
        match frame.decode() {
            Ok(message) => {
                check_opaque(&message.opaque);
                if let Some(again) = message.encode() {
                    assert_eq!(Frame::unpack(&again).unwrap()[0].decode(), Ok(message));
                }
            }
            Err(DecodeError::Rejected(rejection)) => {
                let answer = rejection.answer(Hop {
                    address: [192, 0, 2, 1].into(),
                    interface: 1,
                });
                if let Some(answer) = answer.and_then(|answer| Message::from(answer).encode()) {
                    Frame::unpack(&answer).unwrap();
                }
            }
            Err(_) => {}
        }
    }
});
