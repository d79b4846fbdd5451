//! An ordinary user may speak only for sockets of their own, and only for as long as they are.

use intserv::{Endpoint, Protocol};
use qos_daemon::{Caller, PortOwners};
use qos_proto::v1::{self, rsvp_event::Kind};
use rsvp_engine::ClientId;
use rsvp_wire::Fault;
use tonic::Status;

use super::Rsvp;

/// A TCP or UDP port of this host.
pub type LocalPort = (Protocol, u16);

/// The local ends that an ordinary user's session has been found to own.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Claims {
    pub source: Option<Endpoint>,
    pub destination: Option<Endpoint>,
}

/// One session's claims when a check of them began.
pub struct Claimant {
    id: ClientId,
    uid: u32,
    protocol: Protocol,
    claims: Claims,
}

impl Claimant {
    fn ends(&self) -> impl Iterator<Item = Endpoint> {
        self.claims
            .source
            .into_iter()
            .chain(self.claims.destination)
    }

    pub fn ports(&self) -> impl Iterator<Item = LocalPort> {
        self.ends()
            .filter_map(|end| Some((self.protocol, end.port?)))
    }
}

/// Fails unless `user` is privileged, or has the only sockets on `local`.
pub fn require_port(
    owners: &PortOwners,
    user: Option<u32>,
    protocol: Protocol,
    local: Endpoint,
) -> Result<(), Status> {
    match user {
        Some(_) if owners.is_crowded(protocol, local) => {
            Err(Status::permission_denied(loss(owners, protocol, local)))
        }
        Some(uid) if !owners.owns(uid, protocol, local) => Err(Status::permission_denied(format!(
            "user {uid} has no {protocol} socket on {local}: open it first, and give its port"
        ))),
        _ => Ok(()),
    }
}

fn loss(owners: &PortOwners, protocol: Protocol, local: Endpoint) -> String {
    if owners.is_crowded(protocol, local) {
        let limit = PortOwners::MAX_SOCKETS;
        format!("more than {limit} {protocol} sockets share the port of {local}: use another")
    } else {
        format!("another user now has the {protocol} port of {local}")
    }
}

impl Rsvp {
    /// The protocol and the destination port of a session, if `caller` has to own ports for it.
    pub fn session_port(&self, caller: &Caller, id: u64) -> Option<LocalPort> {
        let session = self.find(caller, id).ok()?;
        (session.user).map(|_| (session.interest.protocol, session.interest.port))
    }

    /// The port that `caller` has to own, to open a session.
    pub fn port_to_open(&self, caller: &Caller, request: &v1::OpenRequest) -> Option<LocalPort> {
        let flow = super::requested_flow(request).ok()?;
        let is_checked = !caller.privileged && self.access.permit(caller).is_ok();
        let port = flow
            .to
            .port
            .filter(|_| is_checked && self.is_local(flow.to))?;
        Some((flow.protocol, port))
    }

    /// The sessions that depend on a port.
    pub fn claimants(&self) -> Vec<Claimant> {
        let ids = self.by_user.values().flatten();
        let claimant = |&id| {
            let opened = self.opened.get(&id)?;
            (opened.claims != Claims::default()).then_some(Claimant {
                id,
                uid: opened.user?,
                protocol: opened.interest.protocol,
                claims: opened.claims,
            })
        };
        ids.filter_map(claimant).collect()
    }

    /// Ends the sessions whose port has gone to somebody else.
    pub fn check_ownership(&mut self, claimants: &[Claimant], owners: &PortOwners) {
        for claimant in claimants {
            let mut ends = claimant.ends();
            let lost = ends.find(|&end| owners.is_anothers(claimant.uid, claimant.protocol, end));
            // A session that has moved to another port meanwhile is checked next time.
            let opened = self.opened.get(&claimant.id);
            if let Some(lost) = lost
                && opened.is_some_and(|opened| opened.claims == claimant.claims)
            {
                self.revoke(claimant.id, loss(owners, claimant.protocol, lost));
            }
        }
    }

    /// Tears a session down, and tells its client. The client still has to release it.
    fn revoke(&mut self, id: ClientId, cause: String) {
        let Some(opened) = self.opened.get_mut(&id) else {
            return;
        };
        tracing::info!(uid = opened.user, "ended a session: {cause}");
        let message = format!("the session has ended: {cause}");
        let claims = std::mem::take(&mut opened.claims);
        opened.revoked = Some(message.clone());
        let event = |kind: Kind, error| v1::RsvpEvent {
            kind: kind.into(),
            id: id.0,
            session: Some(v1::Session {
                protocol: opened.interest.protocol.0.into(),
                destination: Some(
                    Endpoint::new(opened.interest.address, opened.interest.port).into(),
                ),
            }),
            senders: claims.source.into_iter().map(Into::into).collect(),
            error,
            ..Default::default()
        };
        let error = Some(v1::RsvpError {
            code: Fault::POLICY.code.into(),
            value: Fault::POLICY.value.into(),
            refused: true,
            message,
            ..Default::default()
        });
        let events = match claims.source {
            Some(_) => vec![event(Kind::Unreserved, None), event(Kind::PathError, error)],
            None => vec![event(Kind::ResvError, error)],
        };
        self.node.close(self.now(), id);
        let host = &mut self.node.host;
        if let Some(&connection) = host.connections.get(&id) {
            for event in events {
                host.events.send(connection, event);
            }
        }
    }
}
