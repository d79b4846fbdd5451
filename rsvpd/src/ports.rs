//! Opening and reading the ports.
//!
//! A socket with Router Alert takes packets out of the kernel's forwarding, and they cannot be put
//! back. So where the config lists interfaces, each of those has such sockets of its own, and what
//! comes in by any other is forwarded by the kernel, through its firewall.

use std::{collections::HashMap, sync::Arc};

use anyhow::Result;
use rsvp_engine::{Disposition, Host};
use tokio::task::{JoinSet, yield_now};

use crate::{
    api::Rsvp,
    service::Shared,
    socket::{Port, Received, Role},
};

/// The roles that can take what has Router Alert.
const INTERCEPTING: [Role; 2] = [Role::V4, Role::AlertV6];

/// Opens a port, unless it is open, and starts to read it.
pub fn listen(shared: &Shared, role: Role) -> Result<()> {
    if shared.with(|rsvp| rsvp.node.host.port(role).is_none()) {
        let port = Port::open(role)?;
        shared.with(|rsvp| rsvp.node.host.ports.push(port.clone()));
        tokio::spawn(read(shared.clone(), port, None));
    }
    Ok(())
}

/// The readers of each listed interface's own ports.
#[derive(Default)]
pub struct Taps(HashMap<u32, JoinSet<()>>);

impl Taps {
    /// Follows the config and the interfaces.
    pub fn update(&mut self, shared: &Shared) {
        shared.with(|rsvp| {
            let host = &rsvp.node.host;
            let has_list = host.network.config.interfaces.is_some();
            let listed = &host.network.interfaces;
            self.0
                .retain(|index, _| has_list && listed.contains_key(index));
            let common: Vec<_> = INTERCEPTING
                .iter()
                .filter_map(|&role| host.port(role))
                .collect();
            for port in &common {
                if let Err(error) = port.set_intercepting(!has_list) {
                    tracing::warn!(%error, "cannot set Router Alert");
                }
            }
            for (&index, interface) in listed.iter().filter(|_| has_list) {
                if self.0.contains_key(&index) {
                    continue;
                }
                match open_taps(shared, &common, index) {
                    Ok(readers) => drop(self.0.insert(index, readers)),
                    Err(error) => tracing::warn!("cannot listen on {}: {error:#}", interface.name),
                }
            }
        });
    }
}

/// Opens a port like each of `common`, for one interface.
fn open_taps(shared: &Shared, common: &[Arc<Port>], index: u32) -> Result<JoinSet<()>> {
    let mut readers = JoinSet::new();
    for role in common.iter().map(|port| port.role) {
        let port = Port::open(role)?;
        port.bind_to(index)?;
        port.set_intercepting(true)?;
        readers.spawn(read(shared.clone(), port, Some(index)));
    }
    Ok(readers)
}

async fn read(shared: Shared, port: Arc<Port>, bound_to: Option<u32>) {
    let mut buffer = vec![0; 1 << 16];
    let each = |received: Received| {
        shared.with(|rsvp| {
            if is_wanted(rsvp, port.role, bound_to, &received) {
                deliver(rsvp, &received);
            }
        });
    };
    while port.receive(&mut buffer, each).await.is_ok() {
        yield_now().await;
    }
}

fn is_wanted(rsvp: &Rsvp, role: Role, bound_to: Option<u32>, received: &Received) -> bool {
    let (host, arrival) = (&rsvp.node.host, received.arrival);
    let interface = host.interface(arrival.interface);
    match (role, bound_to) {
        (_, Some(index)) => arrival.interface == index,
        // Any user can send UDP, so it counts only where it was asked for, and from other hosts.
        (Role::Udp, _) => {
            interface.is_some_and(|one| one.udp) && !host.addresses().contains(&arrival.source)
        }
        // A listed interface's own port has a copy.
        (Role::V4, _) => interface.is_none() || host.network.config.interfaces.is_none(),
        _ => true,
    }
}

fn deliver(rsvp: &mut Rsvp, received: &Received) {
    let arrival = received.arrival;
    let disposition = rsvp
        .node
        .handle_datagram(rsvp.now(), arrival, received.payload);
    if disposition == Disposition::Forward && !arrival.udp {
        rsvp.node.host.forward(arrival, received.packet);
    }
}
