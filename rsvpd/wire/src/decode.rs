//! Bytes to values.

use std::{net::IpAddr, time::Duration};

use bytes::Buf;
use intserv::{Flowspec, Protocol, Tspec};

use crate::{
    Ack, Adspec, Body, Challenge, DecodeError, Descriptor, ErrorSpec, Fault, Frame, Hello, Hop,
    Kind, Message, MessageId, Object, Rejection, Sender, Session, Style,
    encode::printable,
    fields::{address, list},
    frame::{Raw, class},
    spec::{decode_flowspec, decode_tspec},
};

/// Every object that a message may have.
#[derive(Default)]
struct Parts {
    session: Option<Session>,
    hop: Option<Hop>,
    refresh: Option<Duration>,
    error: Option<ErrorSpec>,
    detail: String,
    scope: Option<Vec<IpAddr>>,
    style: Option<Style>,
    /// Each FLOWSPEC with the FILTER_SPECs after it.
    flows: Vec<Descriptor>,
    sender: Option<Sender>,
    tspec: Option<Tspec>,
    adspec: Option<Adspec>,
    confirm: Option<IpAddr>,
    id: Option<(MessageId, bool)>,
    acks: Vec<Ack>,
    list: Vec<MessageId>,
    challenge: Option<Challenge>,
    hello: Option<Hello>,
    opaque: Vec<Object>,
}

fn hop(buf: &mut &[u8], v6: bool) -> Option<Hop> {
    Some(Hop {
        address: address(buf, v6)?,
        interface: buf.try_get_u32().ok()?,
    })
}

/// C-Type 3 has a flow label in place of the port, and is not read.
fn sender(buf: &mut &[u8], v6: bool) -> Option<Sender> {
    Some(Sender {
        address: address(buf, v6)?,
        port: buf.try_get_u32().ok()? as u16,
    })
}

fn session(buf: &mut &[u8], v6: bool) -> Option<Session> {
    let address = address(buf, v6)?;
    let protocol = buf.try_get_u8().ok()?;
    let _flags = buf.try_get_u8().ok()?;
    Some(Session {
        protocol: Protocol(protocol),
        address,
        port: buf.try_get_u16().ok()?,
    })
}

fn hello(mut raw: Raw) -> Option<Hello> {
    Some(Hello {
        is_request: raw.ctype == 1,
        source_instance: raw.body.try_get_u32().ok()?,
        destination_instance: raw.body.try_get_u32().ok()?,
    })
}

fn flags_and_id(buf: &mut &[u8]) -> Option<(MessageId, bool)> {
    let first = buf.try_get_u32().ok()?;
    Some((
        MessageId {
            epoch: first & 0x00ff_ffff,
            number: buf.try_get_u32().ok()?,
        },
        first >> 24 & 1 == 1,
    ))
}

impl Parts {
    /// `Ok(None)` if the object is malformed.
    fn read(&mut self, kind: Kind, raw: Raw) -> Result<Option<()>, Fault> {
        match (raw.class, raw.ctype) {
            (class::FLOWSPEC, _) if kind == Kind::ResvTear => {}
            (class::ADSPEC, _) if kind != Kind::Path => {}
            (class::FLOWSPEC, 2) => self.begin(Some(decode_flowspec(raw.body)?)),
            (class::SENDER_TSPEC, _) if kind != Kind::Path => {
                self.tspec = decode_tspec(raw.body).ok()
            }
            (class::SENDER_TSPEC, 2) => self.tspec = Some(decode_tspec(raw.body)?),
            (class::ADSPEC, 2) => self.adspec = Some(Adspec::decode(raw.body)?),
            (class::STYLE, 1) => {
                let Ok(word) = raw.body.try_into().map(u32::from_be_bytes) else {
                    return Ok(None);
                };
                let mut styles = [Style::Fixed, Style::Shared, Style::Wildcard].into_iter();
                self.style = Some(
                    styles
                        .find(|&s| s as u32 == word & 0x1f)
                        .ok_or(Fault::UNKNOWN_STYLE)?,
                );
            }
            (class::USER_ERROR_SPEC, 1) if matches!(kind, Kind::PathErr | Kind::ResvErr) => {
                let text = raw
                    .body
                    .iter()
                    .skip(8)
                    .take(raw.body.get(5).map_or(0, |&len| len.into()));
                self.detail = text.copied().filter(printable).map(char::from).collect();
            }
            (class::HELLO, 1 | 2) if kind == Kind::Hello => {
                self.hello = hello(raw);
                return Ok(self.hello.map(drop));
            }
            (class::NULL, _) | (class::INTEGRITY, 1) | (0x80..0xc0, _) => {}
            (class::POLICY_DATA, _) | (0xc0.., _) => self.opaque.push(raw.into()),
            (
                class::SESSION | class::HOP | class::ERROR_SPEC | class::SCOPE | class::FILTER_SPEC,
                1 | 2,
            )
            | (class::SENDER_TEMPLATE | class::RESV_CONFIRM | class::MESSAGE_ID_ACK, 1 | 2)
            | (class::TIME_VALUES | class::MESSAGE_ID | class::CHALLENGE, 1)
            | (class::MESSAGE_ID_LIST, 1..=5) => {
                let mut buf = raw.body;
                return Ok(self.read_fields(raw, &mut buf).filter(|()| buf.is_empty()));
            }
            (1 | 3..=15 | 23..=25 | class::CHALLENGE, ctype) => {
                return Err(Fault::unknown_ctype(raw.class, ctype));
            }
            (class, ctype) => return Err(Fault::unknown_class(class, ctype)),
        }
        Ok(Some(()))
    }

    fn begin(&mut self, flowspec: Option<Flowspec>) {
        self.flows.push(Descriptor {
            flowspec,
            senders: Vec::new(),
        });
    }

    fn read_fields(&mut self, raw: Raw, buf: &mut &[u8]) -> Option<()> {
        let v6 = raw.ctype == 2;
        match raw.class {
            class::SESSION => self.session = Some(session(buf, v6)?),
            class::HOP => self.hop = Some(hop(buf, v6)?),
            class::TIME_VALUES => {
                self.refresh = Some(Duration::from_millis(buf.try_get_u32().ok()?.into()))
            }
            class::ERROR_SPEC => {
                let node = address(buf, v6)?;
                let flags = buf.try_get_u8().ok()?;
                let error = ErrorSpec::new(
                    node,
                    Fault::new(buf.try_get_u8().ok()?, buf.try_get_u16().ok()?),
                );
                self.error = Some(ErrorSpec {
                    in_place: flags & 1 == 1,
                    ..error
                });
            }
            class::SCOPE => {
                self.scope = Some(list(buf, |buf| address(buf, v6))?).filter(|s| !s.is_empty())
            }
            class::FILTER_SPEC => {
                if self.flows.is_empty() {
                    self.begin(None);
                }
                self.flows.last_mut()?.senders.push(sender(buf, v6)?);
            }
            class::SENDER_TEMPLATE => self.sender = Some(sender(buf, v6)?),
            class::RESV_CONFIRM => self.confirm = Some(address(buf, v6)?),
            class::MESSAGE_ID => self.id = Some(flags_and_id(buf)?),
            class::MESSAGE_ID_ACK => {
                let answer = if raw.ctype == 1 {
                    Ack::Received
                } else {
                    Ack::Unknown
                };
                self.acks.push(answer(flags_and_id(buf)?.0));
            }
            class::MESSAGE_ID_LIST => {
                // After each number, the lists for multicast have a source, or a source and a group.
                let addresses = *[0, 4, 16, 8, 32].get(usize::from(raw.ctype) - 1)?;
                let epoch = buf.try_get_u32().ok()? & 0x00ff_ffff;
                self.list.extend(list(buf, |buf| {
                    let number = buf.try_get_u32().ok()?;
                    buf.split_off(..addresses)
                        .map(|_| MessageId { epoch, number })
                })?);
            }
            _ => {
                self.challenge = Some(Challenge {
                    key: buf.try_get_u64().ok()? & 0xffff_ffff_ffff,
                    cookie: buf.try_get_u64().ok()?,
                })
            }
        }
        Some(())
    }

    /// In FF, a FILTER_SPEC with no FLOWSPEC of its own takes the one before.
    fn descriptors(&mut self, style: Style) -> Result<Vec<Descriptor>, DecodeError> {
        let flows = std::mem::take(&mut self.flows);
        let named = flows.iter().filter(|flow| !flow.senders.is_empty()).count();
        match (style, flows.len(), named) {
            (_, 0, _) => Err(DecodeError::Missing(class::FLOWSPEC)),
            _ if flows[0].flowspec.is_none() => Err(DecodeError::Missing(class::FLOWSPEC)),
            (Style::Wildcard, 1, 0) | (Style::Shared, 1, 1) => Ok(flows),
            (Style::Fixed, all, named) if all == named => {
                let split = |Descriptor { flowspec, senders }| {
                    senders.into_iter().map(move |one| Descriptor {
                        flowspec,
                        senders: vec![one],
                    })
                };
                Ok(flows.into_iter().flat_map(split).collect())
            }
            _ => Err(DecodeError::Malformed(
                "its flow descriptors do not fit its style",
            )),
        }
    }

    /// Fails if the addresses that name the flow are of two families, or its ports disagree.
    fn check(&self) -> Result<(), DecodeError> {
        let Some(session) = self.session else {
            return Ok(());
        };
        let senders = || {
            self.flows
                .iter()
                .flat_map(|flow| &flow.senders)
                .chain(&self.sender)
        };
        let addresses = senders()
            .map(|sender| sender.address)
            .chain(self.hop.map(|hop| hop.address));
        let mut addresses = addresses
            .chain(self.confirm)
            .chain(self.scope.iter().flatten().copied());
        if addresses.any(|address| address.is_ipv4() != session.address.is_ipv4()) {
            return Err(DecodeError::Malformed("it mixes IPv4 and IPv6"));
        }
        if session.port == 0 && senders().any(|sender| sender.port != 0) {
            return Err(DecodeError::Malformed(
                "it has a source port and no destination port",
            ));
        }
        Ok(())
    }

    fn body(&mut self, kind: Kind) -> Result<Body, DecodeError> {
        use DecodeError::Missing;
        let session = self.session.ok_or(Missing(class::SESSION));
        let hop = self.hop.ok_or(Missing(class::HOP));
        let refresh = self.refresh.ok_or(Missing(class::TIME_VALUES));
        let style = self.style.ok_or(Missing(class::STYLE));
        let challenge = self.challenge.ok_or(Missing(class::CHALLENGE));
        let detail = std::mem::take(&mut self.detail);
        let error = self
            .error
            .take()
            .map(|e| ErrorSpec { detail, ..e })
            .ok_or(Missing(class::ERROR_SPEC));
        let (sender, tspec, scope) = (self.sender, self.tspec, self.scope.take());
        let senders = || {
            self.flows
                .iter()
                .flat_map(|flow| flow.senders.clone())
                .collect()
        };
        Ok(match kind {
            Kind::Path => Body::Path {
                session: session?,
                hop: hop?,
                refresh: refresh?,
                sender: sender.ok_or(Missing(class::SENDER_TEMPLATE))?,
                tspec: tspec.ok_or(Missing(class::SENDER_TSPEC))?,
                adspec: self.adspec.take(),
            },
            Kind::Resv => Body::Resv {
                session: session?,
                hop: hop?,
                refresh: refresh?,
                confirm: self.confirm,
                scope,
                style: style.clone()?,
                descriptors: self.descriptors(style?)?,
            },
            Kind::PathErr => Body::PathErr {
                session: session?,
                error: error?,
                sender,
                tspec,
            },
            Kind::ResvErr => Body::ResvErr {
                session: session?,
                hop: hop?,
                error: error?,
                scope,
                style: style?,
                descriptor: Descriptor {
                    flowspec: self.flows.first().and_then(|f| f.flowspec),
                    senders: senders(),
                },
            },
            Kind::PathTear => Body::PathTear {
                session: session?,
                hop: hop?,
                sender,
                tspec,
            },
            Kind::ResvTear => Body::ResvTear {
                session: session?,
                hop: hop?,
                style: style?,
                senders: senders(),
            },
            Kind::ResvConf => Body::ResvConf {
                session: session?,
                node: error?.node,
                receiver: self.confirm.ok_or(Missing(class::RESV_CONFIRM))?,
                style: style.clone()?,
                descriptors: self.descriptors(style?)?,
            },
            Kind::Ack | Kind::Bundle => Body::Ack,
            Kind::Srefresh => Body::Srefresh(std::mem::take(&mut self.list)),
            Kind::Hello => Body::Hello(self.hello.ok_or(Missing(class::HELLO))?),
            Kind::Challenge => Body::Challenge(challenge?),
            Kind::Response => Body::Response(challenge?),
        })
    }
}

impl Frame<'_> {
    /// The RSVP_HOP, which names the sending node even when the rest is not understood.
    pub fn hop(&self) -> Option<Hop> {
        // C-Types 3 and 4, of RSVP-TE, start as 1 and 2 do.
        let mut raw = self
            .find(class::HOP)
            .filter(|raw| (1..=4).contains(&raw.ctype))?;
        hop(&mut raw.body, raw.ctype % 2 == 0)
    }

    /// The SESSION, without a look at the rest.
    pub fn session(&self) -> Option<Session> {
        let mut raw = self.find_plain(class::SESSION)?;
        session(&mut raw.body, raw.ctype == 2)
    }

    /// The SENDER_TEMPLATE, likewise.
    pub fn sender(&self) -> Option<Sender> {
        let mut raw = self.find_plain(class::SENDER_TEMPLATE)?;
        sender(&mut raw.body, raw.ctype == 2)
    }

    /// An object in its plain IPv4 or IPv6 form.
    fn find_plain(&self, class: u8) -> Option<Raw<'_>> {
        self.find(class).filter(|raw| matches!(raw.ctype, 1 | 2))
    }

    /// Reads the objects.
    pub fn decode(&self) -> Result<Message, DecodeError> {
        let mut parts = Parts::default();
        for &raw in &self.objects {
            let reject = |fault| {
                let objects = self.objects.iter().map(|&raw| raw.into()).collect();
                DecodeError::Rejected(Rejection {
                    fault,
                    kind: self.kind,
                    objects,
                })
            };
            parts
                .read(self.kind, raw)
                .map_err(reject)?
                .ok_or(DecodeError::BadObject(raw.class))?;
        }
        parts.check()?;
        Ok(Message {
            capable: self.capable,
            ttl: self.ttl,
            body: parts.body(self.kind)?,
            acks: parts.acks,
            id: parts.id,
            opaque: parts.opaque,
        })
    }
}
