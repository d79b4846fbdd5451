//! MESSAGE ARRIVES of RFC 2209: the checks that every message passes, and RFC 2961's objects.

use std::{net::IpAddr, time::Duration};

use intserv::Time;
use rsvp_wire::{Ack, Body, DecodeError, Fault, Frame, Kind, Message, MessageId, Object, Report};

use crate::{
    Arrival, Denial, Disposition, Host, Limits, Node,
    hello::Liveness,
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

/// Fails if `objects` are more than a state keeps. A report is not kept among them.
pub fn check_opaque(objects: &[Object]) -> Result<(), Denial> {
    let kept = objects.iter().filter(|one| Report::read(one).is_none());
    let size: usize = kept.map(|object| object.body.len() + 4).sum();
    if size <= Limits::OPAQUE {
        return Ok(());
    }
    let detail = format!(
        "the message has {size} bytes of POLICY_DATA and unknown objects, and {} are the limit",
        Limits::OPAQUE
    );
    Err(Denial::new(Fault::POLICY, detail))
}

impl<H: Host> Node<H> {
    /// Takes the payload of an RSVP datagram.
    pub fn handle_datagram(&mut self, now: Time, arrival: Arrival, payload: &[u8]) -> Disposition {
        self.now = now;
        self.counters.received += 1;
        let is_ours = arrival.destination.is_multicast()
            || self.host.addresses().contains(&arrival.destination);
        let is_listed = self.host.interface(arrival.interface).is_some();
        match Frame::unpack(payload) {
            _ if is_ours && !is_listed => {
                self.drop_message(arrival.source, "its interface does not speak RSVP");
            }
            Ok(frames) if is_ours => {
                for frame in &frames {
                    self.handle_frame(arrival, frame, None);
                }
            }
            Err(error) if is_ours => self.drop_message(arrival.source, error),
            // A Bundle is addressed to a neighbour, so what passes by is one message.
            Ok(frames) if is_listed && frames.len() == 1 => {
                if self.is_readdressed(arrival, &frames[0]) {
                    self.handle_frame(arrival, &frames[0], Some(arrival.destination));
                } else if self.intercepts(arrival, &frames[0]) {
                    self.handle_frame(arrival, &frames[0], None);
                } else {
                    return Disposition::Forward;
                }
            }
            _ => return Disposition::Forward,
        }
        self.flush();
        Disposition::Consumed
    }

    /// `alias` is the inside host that a NAT here has readdressed it to.
    fn handle_frame(&mut self, arrival: Arrival, frame: &Frame, alias: Option<IpAddr>) {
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
        // Acks come as fast as this node sends, and a Hello must get through however busy it is.
        let is_free = matches!(frame.kind, Kind::Ack | Kind::Hello);
        let throttled = !is_free && !neighbor.messages.police(self.now, 1);
        // A ResvConf may come from far away, and anybody can send a challenge.
        if !matches!(frame.kind, Kind::ResvConf | Kind::Challenge) {
            // Some nodes copy the flag into the tears and errors that they pass on or answer with.
            let is_own_flag =
                is_free || matches!(frame.kind, Kind::Path | Kind::Resv | Kind::Srefresh);
            neighbor.capable = frame.capable && (is_own_flag || neighbor.capable);
            neighbor.rejects_ids &= frame.capable;
            neighbor.interface = arrival.interface;
            neighbor.authenticated = authenticated;
            neighbor.udp = arrival.udp;
            neighbor.distant = !arrival.udp && arrival.ttl != frame.ttl;
            neighbor.alias = alias;
        }
        match decoded {
            Ok(message) => {
                self.note_epoch(from, &message);
                self.handle_message(&Heard {
                    arrival,
                    from,
                    message,
                    throttled,
                });
                self.watch(from);
            }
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
            &Body::Hello(hello) => {
                self.handle_hello(heard, hello);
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
        if matches!(ack, Ack::Received(_)) {
            self.restoration.acknowledged(self.now, heard.from);
        }
        if let Some(neighbor) = self.neighbors.table.get_mut(&heard.from) {
            neighbor.acknowledged = Some(self.now);
        }
        let Some(&slot) = self.advert_ids.get(&id.number) else {
            return;
        };
        // Acks are not counted against the neighbour's rate, so one that is no news must be cheap.
        let mut adverts = self
            .sessions
            .at(slot)
            .into_iter()
            .flat_map(|one| &one.adverts);
        let is_received = matches!(ack, Ack::Received(_));
        if is_received && adverts.any(|advert| advert.number() == Some(id.number) && advert.acked) {
            return;
        }
        self.edit_at(slot, |_, state| {
            for advert in state
                .adverts
                .iter_mut()
                .filter(|advert| advert.number() == Some(id.number))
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
        let Some(neighbor) = self.neighbors.table.get(&from) else {
            return;
        };
        let slot = neighbor.ids.get(&id).copied();
        let state = slot.and_then(|slot| self.sessions.at(slot));
        match (
            state.map(|state| renew(state, now, from, &neighbor.liveness, id)),
            slot,
        ) {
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
        let mut lease = Lease {
            expires: self.now,
            millis: life.as_millis() as u32,
            id: heard.id(),
        };
        lease.renew(self.now);
        lease
    }
}

/// Whether `id` names some state, and whether that needs a pass, as a denied request does.
fn renew(
    state: &mut State,
    now: Time,
    from: IpAddr,
    liveness: &Liveness,
    id: MessageId,
) -> (bool, bool) {
    let (mut found, mut retry) = (false, false);
    for path in state
        .paths
        .iter_mut()
        .filter(|path| path.terms.origin.is(from) && path.lease.id == Some(id))
    {
        path.lease.renew(now);
        found = true;
    }
    retry |= found && state.retry_own_requests();
    for resv in state
        .resvs
        .iter_mut()
        .filter(|resv| resv.origin.is(from) && resv.lease.id == Some(id))
    {
        retry |= liveness.has_dropped(&resv.lease);
        resv.lease.renew(now);
        resv.untried |= resv.problem.is_some();
        (found, retry) = (true, retry || resv.untried);
    }
    (found, retry)
}
