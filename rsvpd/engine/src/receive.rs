//! MESSAGE ARRIVES of RFC 2209: the checks that every message passes, and RFC 2961's objects.

use std::{net::IpAddr, time::Duration};

use intserv::Time;
use rsvp_wire::{Ack, Body, DecodeError, Frame, Kind, Message, MessageId, Object};

use crate::{
    Arrival, Datagram, Host, Limits, Node,
    state::{Lease, State},
    transmit::Envelope,
};

/// A message that has passed the common checks.
pub struct Heard {
    pub arrival: Arrival,
    pub from: IpAddr,
    pub message: Message,
    /// Its neighbour is past the message rate, so it may only refresh what is there.
    pub throttled: bool,
}

impl Heard {
    pub fn id(&self) -> Option<MessageId> {
        self.message.id.map(|(id, _)| id)
    }

    /// Whether a router without RSVP has handled it.
    pub fn crossed_cloud(&self) -> bool {
        !self.arrival.udp && self.arrival.ttl != self.message.ttl
    }
}

fn is_host(address: IpAddr) -> bool {
    let broadcast = address == IpAddr::from([255; 4]);
    !(address.is_unspecified() || address.is_multicast() || address.is_loopback() || broadcast)
}

fn size(objects: &[Object]) -> usize {
    objects.iter().map(|object| object.body.len() + 4).sum()
}

impl<H: Host> Node<H> {
    /// Takes the payload of an RSVP datagram.
    pub fn handle_datagram(&mut self, now: Time, arrival: Arrival, payload: &[u8]) {
        self.now = now;
        self.counters.received += 1;
        let ours = arrival.destination.is_multicast()
            || self.host.addresses().contains(&arrival.destination);
        let travels =
            |frame: &Frame| matches!(frame.kind, Kind::Path | Kind::PathTear | Kind::ResvConf);
        match Frame::unpack(payload) {
            _ if self.host.interface(arrival.interface).is_none() => {
                self.pass_on(arrival, ours, payload)
            }
            Ok(frames) if ours || frames.iter().all(travels) => {
                frames
                    .iter()
                    .for_each(|frame| self.handle_frame(arrival, frame));
            }
            Ok(_) => self.pass_on(arrival, ours, payload),
            Err(error) => self.drop_message(arrival.source, error),
        }
        self.flush();
    }

    /// Forwards what Router Alert took from the kernel, as a router without RSVP would.
    fn pass_on(&mut self, arrival: Arrival, ours: bool, payload: &[u8]) {
        let Arrival {
            source,
            destination,
            ttl,
            ..
        } = arrival;
        if ours || ttl <= 1 {
            return self.drop_message(source, "its interface does not speak RSVP");
        }
        if let Some(&(interface, via)) = self.host.route(source, destination).outgoing.first() {
            let (alert_via, ttl, payload) = (Some(via), ttl - 1, payload.into());
            self.host.send(Datagram {
                interface,
                source,
                destination,
                alert_via,
                ttl,
                udp: false,
                payload,
            });
        }
    }

    fn handle_frame(&mut self, arrival: Arrival, frame: &Frame) {
        let from = frame.hop().map_or(arrival.source, |hop| hop.address);
        if !is_host(from) || self.host.addresses().contains(&from) {
            return self.drop_message(from, "that cannot be a neighbour's address");
        }
        let authenticated = match self.authenticate(arrival.interface, from, frame) {
            Ok(signed) => signed,
            Err(why) => {
                return self.drop_message(from, format_args!("dropped a {:?}: {why}", frame.kind));
            }
        };
        let decoded = frame.decode();
        if let Err(error) = &decoded {
            self.drop_message(from, error);
            if !matches!(error, DecodeError::Rejected(_)) {
                return;
            }
        }
        let Some(neighbor) = self.neighbors.hear(self.now, from, &self.settings.limits) else {
            return self.drop_message(
                from,
                format_args!("{} neighbours are the limit", Limits::NEIGHBORS),
            );
        };
        let throttled = !neighbor.messages.police(self.now, 1);
        // A ResvConf may come from far away, and anybody can send a challenge.
        if !matches!(frame.kind, Kind::ResvConf | Kind::Challenge) {
            neighbor.interface = arrival.interface;
            neighbor.rejects_ids &= frame.capable;
            (neighbor.capable, neighbor.authenticated, neighbor.udp) =
                (frame.capable, authenticated, arrival.udp);
            neighbor.distant = !arrival.udp && arrival.ttl != frame.ttl;
        }
        match decoded {
            Ok(message) if size(&message.opaque) > Limits::OPAQUE => {
                self.drop_message(
                    from,
                    format_args!("it has over {} bytes of opaque objects", Limits::OPAQUE),
                );
            }
            Ok(message) => self.handle_message(&Heard {
                arrival,
                from,
                message,
                throttled,
            }),
            Err(DecodeError::Rejected(rejection)) if !throttled => {
                if let Some(answer) = self
                    .own_hop(arrival.interface, from)
                    .and_then(|own| rejection.answer(own))
                {
                    self.transmit(&Envelope::direct(arrival.interface, from), answer.into());
                }
            }
            Err(_) => {}
        }
    }

    fn handle_message(&mut self, heard: &Heard) {
        let Heard {
            arrival,
            from,
            message,
            ..
        } = heard;
        for &ack in &message.acks {
            self.handle_ack(heard, ack);
        }
        let handled = match &message.body {
            Body::Path { .. } => self.handle_path(heard),
            Body::Resv { .. } => self.handle_resv(heard),
            Body::Srefresh(ids) => {
                ids.iter().for_each(|&id| self.handle_summary(heard, id));
                true
            }
            Body::Ack | Body::Response(_) | Body::Rejection(..) => true,
            _ if heard.throttled => false,
            body => {
                match body {
                    Body::PathTear { .. } => self.handle_path_tear(heard),
                    Body::ResvTear { .. } => self.handle_resv_tear(heard),
                    Body::PathErr { .. } => self.handle_path_error(heard),
                    Body::ResvErr { .. } => self.handle_resv_error(heard),
                    Body::Challenge(challenge) if self.is_secured(arrival.interface) => {
                        self.transmit(
                            &Envelope::direct(arrival.interface, *from),
                            Body::Response(*challenge).into(),
                        );
                    }
                    _ => self.handle_confirmation(heard),
                }
                true
            }
        };
        match message.id {
            _ if !handled => {
                self.drop_message(*from, "it sends more messages than its limit allows")
            }
            Some((id, true)) => self
                .outbox
                .answer(arrival.interface, *from, Ack::Received(id)),
            _ => {}
        }
    }

    fn handle_ack(&mut self, heard: &Heard, ack: Ack) {
        let (Ack::Received(id) | Ack::Unknown(id)) = ack;
        if id.epoch != self.outbox.epoch {
            return;
        }
        self.outbox.acknowledged(id.number, heard.from);
        let Some(&slot) = self.advert_ids.get(&id.number) else {
            return;
        };
        self.edit_at(slot, |_, state| {
            for advert in state
                .adverts
                .iter_mut()
                .filter(|advert| advert.id == Some(id.number))
            {
                match ack {
                    Ack::Received(_) => advert.acked = true,
                    // As if it had changed, so that it is sent whole at once.
                    Ack::Unknown(_) => advert.digest = 0,
                }
            }
        });
    }

    fn handle_summary(&mut self, heard: &Heard, id: MessageId) {
        let (now, from) = (self.now, heard.from);
        let slot = self
            .neighbors
            .table
            .get(&from)
            .and_then(|one| one.ids.get(&id.number))
            .copied();
        let state = slot.and_then(|slot| self.sessions.at(slot));
        match (state.map(|state| renew(state, now, from, id)), slot) {
            (Some((true, true)), Some(slot)) if !heard.throttled => self.edit_at(slot, |_, _| {}),
            (Some((true, _)), _) => {}
            _ if heard.throttled => {}
            _ => self
                .outbox
                .answer(heard.arrival.interface, from, Ack::Unknown(id)),
        }
    }

    /// The lease that a message with the refresh period R gives: (K + 0.5) × 1.5 × R.
    pub(crate) fn lease(&self, heard: &Heard, refresh: Duration) -> Lease {
        let refresh = refresh.clamp(Duration::from_millis(10), Limits::REFRESH);
        let life = refresh * (2 * self.settings.missed_refreshes + 1) * 3 / 4;
        Lease {
            expires: self.now + life,
            millis: life.as_millis() as u32,
            id: heard.id(),
        }
    }
}

/// Whether `id` names some state, and whether that is a denied request, to be tried again.
fn renew(state: &mut State, now: Time, from: IpAddr, id: MessageId) -> (bool, bool) {
    let (mut found, mut retry) = (false, false);
    for path in state
        .paths
        .iter_mut()
        .filter(|path| path.terms.origin.is(from) && path.lease.id == Some(id))
    {
        path.lease.renew(now);
        found = true;
    }
    for resv in state
        .resvs
        .iter_mut()
        .filter(|resv| resv.origin.is(from) && resv.lease.id == Some(id))
    {
        resv.lease.renew(now);
        resv.untried |= resv.problem.is_some();
        (found, retry) = (true, retry || resv.untried);
    }
    (found, retry)
}
