use std::{net::IpAddr, time::Duration};

use intserv::{Bytes, Flowspec, Protocol, Rate, Rspec, Service, Tspec};
use proptest::{collection::vec, option, prelude::*, test_runner::RngSeed};

use crate::*;

fn decode(bytes: &[u8]) -> Result<Message, DecodeError> {
    Frame::unpack(bytes)?[0].decode()
}

fn address(v6: bool, number: u32) -> IpAddr {
    if v6 {
        std::net::Ipv6Addr::from_bits(u128::from(number) << 70 | 1).into()
    } else {
        number.to_be_bytes().into()
    }
}

prop_compose! {
    fn tspec()(rate in 0..Rate::MAX.bps(), burst: u32, peak in option::of(0..1u64 << 40), sizes: (u32, u32)) -> Tspec {
        let (rate, peak) = (Rate::from_bps(rate), peak.map(Rate::from_bps));
        tspec_as_sent(Tspec { rate, burst: burst.into(), peak, min_packet: sizes.0, max_packet: sizes.1 })
    }
}

prop_compose! {
    fn flowspec()(tspec in tspec(), rspec in option::of((0..1u64 << 40, any::<u32>()))) -> Flowspec {
        as_sent(rspec.map_or(Flowspec::ControlledLoad(tspec), |(rate, slack)| {
            Flowspec::Guaranteed(tspec, Rspec { rate: Rate::from_bps(rate), slack: Duration::from_micros(slack.into()) })
        }))
    }
}

prop_compose! {
    fn adspec()(broken: bool, values: [u32; 3], kbit: u16, services: [Option<bool>; 2], terms: [u32; 4]) -> Adspec {
        let [hops, latency, mtu] = values;
        let terms = GuaranteedTerms(if services[0].is_some() { terms } else { [0; 4] });
        let others = [9, 0x80, 0, 1, 1, 2, 3, 4].into();
        Adspec { broken, hops, bandwidth: Rate::from_kbit(kbit.into()), latency, mtu, services, terms, others }
    }
}

prop_compose! {
    fn body()(
        kind in 0..12, v6: bool, n: [u32; 4], port in 1..=u16::MAX, style in 0..3usize, flag: bool,
        tspec in tspec(), adspec in option::of(adspec()), flows in vec((flowspec(), any::<u32>()), 1..4),
        detail in "[ -~]{0,40}",
    ) -> Body {
        let session = Session { protocol: Protocol(n[0] as u8), address: address(v6, n[0]), port };
        let (hop, node) = (Hop { address: address(v6, n[1]), interface: n[2] }, address(v6, n[3]));
        let refresh = Duration::from_millis(n[3].into());
        let senders: Vec<_> = flows.iter().map(|f| Sender { address: address(v6, f.1), port: f.1 as u16 }).collect();
        let style = [Style::Fixed, Style::Shared, Style::Wildcard][style];
        let one = |at: usize, senders: &[Sender]| Descriptor { flowspec: Some(flows[at].0), senders: senders.into() };
        let descriptors = match style {
            Style::Fixed => (0..flows.len()).map(|at| one(at, &senders[at..=at])).collect(),
            Style::Shared => vec![one(0, &senders)],
            Style::Wildcard => vec![one(0, &[])],
        };
        let error = ErrorSpec { node, fault: Fault::new(n[1] as u8, port), in_place: flag, detail };
        let (scope, sender) = (flag.then(|| vec![node, hop.address]), senders[0]);
        let challenge = Challenge { key: n[0].into(), cookie: u64::from(n[1]) << 20 };
        match kind {
            0 => Body::Path { session, hop, refresh, sender, tspec, adspec },
            1 => Body::Resv { session, hop, refresh, confirm: flag.then_some(node), scope, style, descriptors },
            2 => Body::PathErr { session, error, sender: Some(sender), tspec: flag.then_some(tspec) },
            3 => Body::ResvErr { session, hop, error, scope, style, descriptor: descriptors[0].clone() },
            4 => Body::PathTear { session, hop, sender: flag.then_some(sender), tspec: None },
            5 => Body::ResvTear { session, hop, style, senders },
            6 => Body::ResvConf { session, node, receiver: hop.address, style, descriptors },
            7 => Body::Ack,
            8 => Body::Srefresh(n.map(|number| MessageId { epoch: number % 2, number }).into()),
            11 => Body::Hello(Hello { is_request: flag, source_instance: n[0], destination_instance: n[1] }),
            9 => Body::Challenge(challenge),
            _ => Body::Response(challenge),
        }
    }
}

prop_compose! {
    fn message()(body in body(), capable: bool, ttl: u8, id: Option<(u32, bool)>, acks in vec(any::<(u32, bool)>(), 0..3),
                 opaque in vec((prop_oneof![Just(14u8), 195..=255u8], any::<[u8; 8]>()), 0..3)) -> Message {
        let named = |number| MessageId { epoch: number >> 8, number };
        Message {
            capable, ttl, body,
            id: id.map(|(number, ack)| (named(number), ack)),
            acks: acks.iter().map(|&(n, ok)| if ok { Ack::Received(named(n)) } else { Ack::Unknown(named(n)) }).collect(),
            opaque: opaque.iter().map(|&(class, body)| Object { class, ctype: 1, body: body.into() }).collect(),
        }
    }
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), cases: 1000, ..Default::default() })]

    #[test]
    fn every_message_survives_the_wire(message in message()) {
        prop_assert_eq!(decode(&message.encode().unwrap()), Ok(message));
    }

    #[test]
    fn a_bundle_gives_its_messages(messages in vec(message(), 1..4)) {
        let inner: Vec<u8> = messages.iter().flat_map(|message| message.encode().unwrap()).collect();
        let bundle = [&[0x11, 12, 0, 0, 9, 0][..], &(inner.len() as u16 + 8).to_be_bytes(), &inner].concat();
        let found: Vec<_> = Frame::unpack(&bundle).unwrap().iter().map(|frame| frame.decode().unwrap()).collect();
        prop_assert_eq!(found, messages.into_iter().map(|one| Message { ttl: 9, ..one }).collect::<Vec<_>>());
    }

    #[test]
    fn a_changed_bit_fails_the_checksum_and_the_signature(message in message(), at: usize, bit in 0..8u8, sha: bool) {
        let algorithm = if sha { Algorithm::Sha256 } else { Algorithm::Md5 };
        let integrity = Integrity { handshake: true, key: 7, sequence: 9 };
        let mut bytes = message.sign(integrity, algorithm, b"secret").unwrap();
        let frame = Frame::unpack(&bytes).unwrap().remove(0);
        prop_assert!(frame.verify(algorithm, b"secret") && !frame.verify(algorithm, b"other"));
        prop_assert_eq!((frame.integrity(), frame.decode()), (Some(integrity), Ok(message)));
        let at = 4 + at % (bytes.len() - 4);
        bytes[at] ^= 1u8 << bit;
        prop_assert!(Frame::unpack(&bytes).is_err());
        bytes[2..4].fill(0);
        prop_assert!(Frame::unpack(&bytes).iter().flatten().all(|frame| !frame.verify(algorithm, b"secret")));
    }

    #[test]
    fn short_input_is_an_error_and_never_a_panic(message in message()) {
        let bytes = message.encode().unwrap();
        let whole = Frame::unpack(&bytes).unwrap().remove(0);
        for (index, object) in whole.objects.iter().enumerate() {
            for len in 0..object.body.len() {
                let mut frame = Frame::unpack(&bytes).unwrap().remove(0);
                frame.objects[index].body = &object.body[..len];
                let is_needed = [frame::class::SESSION, frame::class::HOP].contains(&object.class);
                prop_assert!(frame.decode().is_err() || !is_needed);
                prop_assert_eq!(frame.hop().is_some(), whole.hop().is_some() && object.class != frame::class::HOP);
            }
        }
        for len in 0..bytes.len() {
            prop_assert!(Frame::unpack(&bytes[..len]).is_err());
        }
    }

    #[test]
    fn what_rides_in_opaque_objects_is_found_again(
        numbers: [u16; 2], flag: bool, micros: u32, kbit: u16, gap in option::of(0..8usize), v6: bool,
    ) {
        let priority = Priority { preemption: numbers[0], defending: numbers[1], is_preempted: flag };
        let conditions = Conditions {
            whole_path: flag,
            delay: (micros > 0).then(|| Duration::from_micros(micros.into())),
            min_rate: (kbit > 0).then(|| Rate::from_kbit(kbit.into())),
        };
        let report = Report { hops: kbit as u8, gap: gap.map(|at| Gap::ALL[at]), is_reduced: flag, bound_micros: micros };
        let proxy = Proxy(address(v6, micros));
        let opaque = vec![priority.into(), conditions.into(), report.into(), proxy.into()];
        let found = decode(&Message { opaque, ..path() }.encode().unwrap()).unwrap().opaque;
        prop_assert_eq!(Priority::find(&found), Some(priority));
        prop_assert_eq!(Conditions::find(&found), conditions);
        prop_assert_eq!(Report::find(&found), Some(report));
        prop_assert_eq!(Proxy::find(&found), Some(proxy));
        for (index, object) in found.iter().enumerate() {
            for len in 0..object.body.len().min(8) {
                let cut = [Object { body: object.body[..len].into(), ..found[index].clone() }];
                prop_assert_eq!((Priority::find(&cut), Report::find(&cut), Proxy::find(&cut)), (None, None, None));
                prop_assert_eq!(Conditions::find(&cut), Conditions::default());
            }
        }
    }

    #[test]
    fn health_objects_survive_a_message(flags: [bool; 3], lag_seconds: u8, unmatched_hops: Option<u8>, cause in "[ -~µ]{0,240}") {
        let activity = Activity { is_sending: flags[0], onset_centis: !lag_seconds, lag_seconds, unmatched_hops };
        let trouble = Trouble { node: address(flags[1], 7), symptom: Symptom::Broken, is_incoming: flags[2], cause };
        let with_escape = Trouble { cause: format!("\x1b{}", trouble.cause), ..trouble.clone() };
        let opaque = vec![activity.into(), with_escape.into()];
        let found = decode(&Message { opaque, ..path() }.encode().unwrap()).unwrap().opaque;
        prop_assert_eq!(Activity::find(&found), activity);
        prop_assert_eq!(Trouble::read(&found[1]), Some(trouble));
    }

    #[test]
    fn rounding_never_lowers_a_rate_and_happens_once(bps in 1000..Rate::MAX.bps()) {
        let sent = as_sent(Flowspec::guaranteed(Rate::from_bps(bps)));
        prop_assert!((bps..=bps + bps / 8_000_000).contains(&sent.rate().bps()));
        prop_assert_eq!(as_sent(sent), sent);
    }
}

fn path() -> Message {
    Message::from(Body::Path {
        session: Session {
            protocol: Protocol::UDP,
            address: [192, 0, 2, 9].into(),
            port: 5004,
        },
        hop: Hop {
            address: [192, 0, 2, 1].into(),
            interface: 2,
        },
        refresh: Duration::from_secs(30),
        sender: Sender {
            address: [192, 0, 2, 1].into(),
            port: 4000,
        },
        tspec: Tspec {
            burst: Bytes::new(4096),
            ..Tspec::new(Rate::from_bps(8192 * 8))
        },
        adspec: None,
    })
}

#[test]
fn a_path_has_the_layout_of_the_rfcs() {
    let words: [u32; 22] = [
        0x1001_0000,
        0x4000_0058,
        0x000c_0101,
        0xc000_0209,
        0x1100_138c,
        0x000c_0301,
        0xc000_0201,
        2,
        0x0008_0501,
        30_000,
        0x000c_0b01,
        0xc000_0201,
        4000,
        0x0024_0c02,
        7,
        0x0100_0006,
        0x7f00_0005,
        0x4600_0000,
        0x4580_0000,
        0x7f80_0000,
        64,
        1500,
    ];
    let mut bytes = path().encode().unwrap();
    bytes[2..4].fill(0);
    assert_eq!(bytes, words.map(u32::to_be_bytes).concat());
}

#[test]
fn the_two_high_bits_of_an_unknown_class_decide_its_fate() {
    let with = |class, ctype| {
        let opaque = vec![Object {
            class,
            ctype,
            body: vec![1, 2, 3, 4],
        }];
        decode(&Message { opaque, ..path() }.encode().unwrap())
    };
    assert_eq!(with(0x90, 1), Ok(path()));
    assert_eq!(with(0xd0, 1).unwrap().opaque[0].body, [1, 2, 3, 4]);
    for (class, ctype, code) in [(19, 1, 13), (5, 7, 14)] {
        let Err(DecodeError::Rejected(rejection)) = with(class, ctype) else {
            panic!("not rejected")
        };
        let hop = Hop {
            address: [192, 0, 2, 2].into(),
            interface: 1,
        };
        let answer = decode(
            &Message::from(rejection.answer(hop).unwrap())
                .encode()
                .unwrap(),
        )
        .unwrap();
        let Body::PathErr {
            error,
            sender: Some(_),
            ..
        } = answer.body
        else {
            panic!("{answer:?}")
        };
        assert_eq!(
            error.fault,
            Fault::new(code, u16::from_be_bytes([class, ctype]))
        );
    }
}

#[test]
fn an_adspec_offers_what_the_sender_chose() {
    let adspec = Adspec::decode(&Adspec::offering(&[Service::ControlledLoad]).encode()).unwrap();
    assert_eq!(
        [Service::Guaranteed, Service::ControlledLoad].map(|s| adspec.lacks(s)),
        [None, Some(false)]
    );
}

#[test]
fn policy_elements_are_found_behind_options_and_other_elements() {
    let policy = |words: &[u32]| {
        let body = fields::words(words);
        [Object {
            class: 14,
            ctype: 1,
            body,
        }]
    };
    // An offset of 16, one option, an element of P-Type 3, a priority and a proxy control.
    let option = [0x0010_0000, 0x0008_0501, 30_000];
    let elements = [
        0x0008_0003,
        0,
        0x000c_0001,
        0x0001_0000,
        0x0005_0009,
        0x0008_0007,
        2,
    ];
    let objects = policy(&[&option[..], &elements].concat());
    let priority = Priority::find(&objects).unwrap();
    assert_eq!([priority.preemption, priority.defending], [5, 9]);
    assert!(declines_proxy(&objects));
    let plain = policy(&[0x0008_0000, 0x000c_0001, 0x0001_0000, 0x0005_0009]);
    assert_eq!([Object::from(priority)], plain);
    assert!(!declines_proxy(&plain));
    // An element of length 0 must not be read for ever.
    assert_eq!(
        Priority::find(&policy(&[0x0008_0000, 3, 0x000c_0001, 0, 1])),
        None
    );
}
