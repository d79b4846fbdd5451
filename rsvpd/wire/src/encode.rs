//! Values to bytes.

use std::{net::IpAddr, time::Duration};

use intserv::Tspec;

use crate::{
    Ack, Body, Challenge, Descriptor, ErrorSpec, Fault, Hop, Message, MessageId, Object, Sender,
    Session, Style,
    fields::{octets, words},
    frame::{checksum, class},
    spec::{encode_flowspec, encode_tspec},
};

fn object(class: u8, ctype: u8, body: Vec<u8>) -> Object {
    Object { class, ctype, body }
}

/// An object that starts with an address, whose family is its C-Type.
fn addressed(class: u8, address: IpAddr, rest: &[u8]) -> Object {
    object(
        class,
        1 + u8::from(address.is_ipv6()),
        [&octets(address), rest].concat(),
    )
}

fn session(session: &Session) -> Object {
    let [high, low] = session.port.to_be_bytes();
    addressed(
        class::SESSION,
        session.address,
        &[session.protocol.0, 0, high, low],
    )
}

pub(crate) fn hop(hop: Hop) -> Object {
    addressed(class::HOP, hop.address, &hop.interface.to_be_bytes())
}

fn refresh(period: &Duration) -> Object {
    let millis = u32::try_from(period.as_millis()).unwrap_or(u32::MAX);
    object(class::TIME_VALUES, 1, words(&[millis]))
}

pub(crate) fn printable(byte: &u8) -> bool {
    (b' '..=b'~').contains(byte)
}

pub(crate) fn error(error: &ErrorSpec) -> Vec<Object> {
    let [high, low] = error.fault.value.to_be_bytes();
    let rest = [error.in_place.into(), error.fault.code, high, low];
    let mut objects = vec![addressed(class::ERROR_SPEC, error.node, &rest)];
    let text: Vec<u8> = error
        .detail
        .replace('µ', "u")
        .bytes()
        .filter(printable)
        .take(255)
        .collect();
    if !text.is_empty() {
        // No enterprise, no sub-organisation, the text's length, no value.
        let mut body = [&[0, 0, 0, 0, 0, text.len() as u8, 0, 0], &text[..]].concat();
        body.resize(body.len().next_multiple_of(4), 0);
        objects.push(object(class::USER_ERROR_SPEC, 1, body));
    }
    objects
}

fn scope(scope: &Option<Vec<IpAddr>>) -> Option<Object> {
    let (first, rest) = scope.as_ref()?.split_first()?;
    let rest: Vec<u8> = rest.iter().flat_map(|&address| octets(address)).collect();
    Some(addressed(class::SCOPE, *first, &rest))
}

fn sender(class: u8, sender: &Sender) -> Object {
    addressed(class, sender.address, &u32::from(sender.port).to_be_bytes())
}

fn sender_descriptor(
    template: Option<&Sender>,
    tspec: Option<&Tspec>,
) -> impl Iterator<Item = Object> {
    let template = template.map(|template| sender(class::SENDER_TEMPLATE, template));
    template
        .into_iter()
        .chain(tspec.map(|tspec| object(class::SENDER_TSPEC, 2, encode_tspec(tspec))))
}

fn flows(style: &Style, descriptors: &[Descriptor]) -> Vec<Object> {
    let mut objects = vec![object(class::STYLE, 1, words(&[*style as u32]))];
    for descriptor in descriptors {
        objects.extend(
            descriptor
                .flowspec
                .map(|f| object(class::FLOWSPEC, 2, encode_flowspec(&f))),
        );
        objects.extend(
            descriptor
                .senders
                .iter()
                .map(|one| sender(class::FILTER_SPEC, one)),
        );
    }
    objects
}

fn id(class: u8, ctype: u8, flags: u8, id: MessageId) -> Object {
    object(
        class,
        ctype,
        words(&[u32::from(flags) << 24 | id.epoch, id.number]),
    )
}

fn challenge(challenge: &Challenge) -> Object {
    let body = [challenge.key, challenge.cookie].map(u64::to_be_bytes);
    object(class::CHALLENGE, 1, body.concat())
}

/// The objects that go before POLICY_DATA, and those that go after it.
fn body(body: &Body) -> (Vec<Object>, Vec<Object>) {
    let (mut head, mut tail) = (Vec::new(), Vec::new());
    match body {
        Body::Path {
            session: s,
            hop: h,
            refresh: r,
            sender,
            tspec,
            adspec,
        } => {
            head.extend([session(s), hop(*h), refresh(r)]);
            tail.extend(sender_descriptor(Some(sender), Some(tspec)));
            tail.extend(
                adspec
                    .as_ref()
                    .map(|adspec| object(class::ADSPEC, 2, adspec.encode())),
            );
        }
        Body::Resv {
            session: s,
            hop: h,
            refresh: r,
            confirm,
            scope: senders,
            style,
            descriptors,
        } => {
            head.extend([session(s), hop(*h), refresh(r)]);
            head.extend(confirm.map(|receiver| addressed(class::RESV_CONFIRM, receiver, &[])));
            head.extend(scope(senders));
            tail = flows(style, descriptors);
        }
        Body::PathErr {
            session: s,
            error: e,
            sender,
            tspec,
        } => {
            head.push(session(s));
            head.extend(error(e));
            tail.extend(sender_descriptor(sender.as_ref(), tspec.as_ref()));
        }
        Body::ResvErr {
            session: s,
            hop: h,
            error: e,
            scope: senders,
            style,
            descriptor,
        } => {
            head.extend([session(s), hop(*h)]);
            head.extend(error(e).into_iter().chain(scope(senders)));
            tail = flows(style, std::slice::from_ref(descriptor));
        }
        Body::PathTear {
            session: s,
            hop: h,
            sender,
            tspec,
        } => {
            head.extend([session(s), hop(*h)]);
            tail.extend(sender_descriptor(sender.as_ref(), tspec.as_ref()));
        }
        Body::ResvTear {
            session: s,
            hop: h,
            style,
            senders,
        } => {
            head.extend([session(s), hop(*h)]);
            tail = flows(
                style,
                &[Descriptor {
                    flowspec: None,
                    senders: senders.clone(),
                }],
            );
        }
        Body::ResvConf {
            session: s,
            node,
            receiver,
            style,
            descriptors,
        } => {
            head.push(session(s));
            head.extend(error(&ErrorSpec::new(*node, Fault::new(0, 0))));
            head.push(addressed(class::RESV_CONFIRM, *receiver, &[]));
            tail = flows(style, descriptors);
        }
        Body::Ack => {}
        Body::Srefresh(ids) => head.extend(ids.chunk_by(|a, b| a.epoch == b.epoch).map(|run| {
            let list: Vec<u32> = [run[0].epoch]
                .into_iter()
                .chain(run.iter().map(|id| id.number))
                .collect();
            object(class::MESSAGE_ID_LIST, 1, words(&list))
        })),
        Body::Hello(hello) => head.push(object(
            class::HELLO,
            if hello.is_request { 1 } else { 2 },
            words(&[hello.source_instance, hello.destination_instance]),
        )),
        Body::Challenge(one) | Body::Response(one) => head.push(challenge(one)),
        Body::Rejection(_, objects) => head.clone_from(objects),
    }
    (head, tail)
}

impl Message {
    /// The bytes, or `None` if they would be more than a message can hold.
    pub fn encode(&self) -> Option<Vec<u8>> {
        self.assemble(None).map(seal)
    }

    /// The bytes with no checksum, and with `first` ahead of the other objects.
    pub(crate) fn assemble(&self, first: Option<Object>) -> Option<Vec<u8>> {
        let mut front: Vec<Object> = first.into_iter().collect();
        front.extend(self.acks.iter().map(|ack| match *ack {
            Ack::Received(of) => id(class::MESSAGE_ID_ACK, 1, 0, of),
            Ack::Unknown(of) => id(class::MESSAGE_ID_ACK, 2, 0, of),
        }));
        front.extend(
            self.id
                .map(|(own, ack)| id(class::MESSAGE_ID, 1, ack.into(), own)),
        );
        let (head, tail) = body(&self.body);
        let mut bytes = vec![
            0x10 | u8::from(self.capable),
            self.body.kind() as u8,
            0,
            0,
            self.ttl,
            0,
            0,
            0,
        ];
        for object in front.iter().chain(&head).chain(&self.opaque).chain(&tail) {
            bytes.extend(u16::try_from(object.body.len() + 4).ok()?.to_be_bytes());
            bytes.extend([object.class, object.ctype]);
            bytes.extend(&object.body);
        }
        let len = u16::try_from(bytes.len()).ok()?;
        bytes[6..8].copy_from_slice(&len.to_be_bytes());
        Some(bytes)
    }
}

/// Fills in the checksum. Zero would mean that there is none, so its other form is sent.
pub(crate) fn seal(mut bytes: Vec<u8>) -> Vec<u8> {
    let sum = match checksum(&bytes) {
        0 => 0xffff,
        sum => sum,
    };
    bytes[2..4].copy_from_slice(&sum.to_be_bytes());
    bytes
}
