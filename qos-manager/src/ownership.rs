//! Holding ordinary users to flows from their own sockets. The look-ups take as long as users make
//! them, so they run on threads of their own.

use std::{io, time::Duration};

use intserv::{Direction, Endpoint, FlowPattern, Handle, Protocol};
use qos_daemon::PortOwners;
use qos_netlink::Netlink;
use tokio::{
    task::spawn_blocking,
    time::{MissedTickBehavior, interval},
};

use crate::driver::{Mailbox, Stopped, Urgency};

#[derive(Debug, thiserror::Error)]
pub enum OwnershipError {
    #[error(
        "user {uid} has no socket that sends {flow}: give the address and port of one that is \
         open as the source, or use `qos run`"
    )]
    NotTheirs { uid: u32, flow: Box<FlowPattern> },
    #[error(
        "user {uid} has no socket that receives {flow}: give the port of one that is open as the \
         destination, or use `qos run --download`"
    )]
    NotForThem { uid: u32, flow: Box<FlowPattern> },
    #[error("too many sockets share the source port of {0} to tell whose it is: use another port")]
    Crowded(Box<FlowPattern>),
    #[error(transparent)]
    Sockets(#[from] io::Error),
    #[error(transparent)]
    Netlink(#[from] qos_netlink::Error),
}

/// What one socket could be bound to, if the flow's source is no wider than that.
fn source(flow: &FlowPattern) -> Option<(Protocol, Endpoint)> {
    flow.protocol.single().zip(flow.from.exact())
}

fn owners_of<'a>(flows: impl IntoIterator<Item = &'a FlowPattern>) -> io::Result<PortOwners> {
    let sources = flows.into_iter().filter_map(source);
    PortOwners::of(sources.filter_map(|(protocol, from)| Some((protocol, from.port?))))
}

/// Checks that each flow's near end is a socket of `uid`'s, and fills in its address. It blocks.
pub fn check(
    uid: u32,
    direction: Direction,
    flows: &[FlowPattern],
) -> Result<Vec<FlowPattern>, OwnershipError> {
    // Turning a flow round twice leaves it as it was.
    let turned = |flows: &[FlowPattern]| flows.iter().map(|flow| direction.outward(flow)).collect();
    match check_sent(uid, turned(flows)) {
        Ok(checked) => Ok(turned(&checked)),
        Err(OwnershipError::NotTheirs { uid, flow }) if direction == Direction::In => {
            let flow = Box::new(direction.outward(&flow));
            Err(OwnershipError::NotForThem { uid, flow })
        }
        Err(error) => Err(error),
    }
}

fn check_sent(uid: u32, mut flows: Vec<FlowPattern>) -> Result<Vec<FlowPattern>, OwnershipError> {
    let owners = owners_of(&flows)?;
    let mut netlink = Netlink::open()?;
    let addresses = netlink.addresses()?;
    let not_theirs = |flow: &FlowPattern| OwnershipError::NotTheirs {
        uid,
        flow: Box::new(*flow),
    };
    for flow in &mut flows {
        let (protocol, mut from) = source(flow).ok_or_else(|| not_theirs(flow))?;
        if let (None, Some(to)) = (from.address, qos_core::route_key(flow)) {
            from.address = netlink.route_to(to)?.and_then(|route| route.source);
            flow.from = from.into();
        }
        if owners.is_crowded(protocol, from) {
            return Err(OwnershipError::Crowded(Box::new(*flow)));
        }
        let is_ours = |address| addresses.iter().any(|ours| ours.address == address);
        let is_local = from.address.is_none_or(is_ours);
        if !(is_local && owners.owns(uid, protocol, from)) {
            return Err(not_theirs(flow));
        }
    }
    Ok(flows)
}

/// The flows of an ordinary user's reservation.
struct Held {
    handle: Handle,
    uid: u32,
    direction: Direction,
    flows: Vec<FlowPattern>,
}

/// Once a second, takes from ordinary users the flows whose port has gone to somebody else.
pub async fn watch(driver: Mailbox) -> Result<(), Stopped> {
    let mut seconds = interval(Duration::from_secs(1));
    seconds.set_missed_tick_behavior(MissedTickBehavior::Delay);
    loop {
        seconds.tick().await;
        let held = driver.call(Urgency::Privileged, |driver| {
            let all = driver.core().of_ordinary_users();
            let with_flows =
                all.filter(|one| one.request.senders.is_anybody() && !one.request.flows.is_empty());
            let held = with_flows.map(|one| Held {
                handle: one.handle,
                uid: one.owner.uid,
                direction: one.request.direction,
                flows: one.request.flows.clone(),
            });
            held.collect::<Vec<_>>()
        });
        let held = held.await?;
        if held.is_empty() {
            continue;
        }
        // A look-up that fails is tried again in a second.
        let Ok(Ok(lost)) = spawn_blocking(|| keep_lost(held)).await else {
            continue;
        };
        for one in lost {
            driver.post(Urgency::Ordinary, move |driver| {
                driver.handle_lost_ports(one.handle, &one.flows);
            });
        }
    }
}

fn keep_lost(mut held: Vec<Held>) -> io::Result<Vec<Held>> {
    let outward = |one: &Held| -> Vec<FlowPattern> {
        one.flows
            .iter()
            .map(|flow| one.direction.outward(flow))
            .collect()
    };
    let owners = owners_of(&held.iter().flat_map(outward).collect::<Vec<_>>())?;
    for one in &mut held {
        one.flows.retain(|flow| {
            source(&one.direction.outward(flow))
                .is_some_and(|(protocol, from)| owners.is_anothers(one.uid, protocol, from))
        });
    }
    held.retain(|one| !one.flows.is_empty());
    Ok(held)
}
