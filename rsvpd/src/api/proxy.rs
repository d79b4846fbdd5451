//! Receiver proxies: those that callers open, and those of the config.

use intserv::{Endpoint, Protocol};
use qos_daemon::Caller;
use qos_proto::v1;
use rsvp_engine::{ClientId, ProxyScope, Wish};
use rsvp_wire::Style;
use tonic::Status;

use super::Rsvp;
use crate::{config::proxy::ProxyConfig, convert::invalid, parse_prefix};

/// The prefixes of one proxy. Each is compared with each session.
const MAX_PREFIXES: usize = 256;

fn scope(request: v1::OpenRequest) -> Result<ProxyScope, Status> {
    if request.proxy_prefixes.len() > MAX_PREFIXES {
        return Err(invalid(format!("a proxy may have {MAX_PREFIXES} prefixes")));
    }
    let session = request.session.unwrap_or_default();
    let destination = Endpoint::try_from(session.destination.unwrap_or_default())?;
    if destination.address.is_some() || !request.interface.is_empty() {
        return Err(invalid("a proxy has prefixes, and no address or interface"));
    }
    let protocol =
        u8::try_from(session.protocol).map_err(|_| invalid("the protocol is above 255"))?;
    let prefixes = request.proxy_prefixes.iter().map(|one| parse_prefix(one));
    Ok(ProxyScope {
        prefixes: prefixes.collect::<Result<_, _>>().map_err(invalid)?,
        protocol: (protocol != 0).then_some(Protocol(protocol)),
        port: destination.port,
    })
}

impl Rsvp {
    pub(super) fn open_proxy(
        &mut self,
        caller: &Caller,
        request: v1::OpenRequest,
    ) -> Result<ClientId, Status> {
        if !caller.privileged {
            return Err(Status::permission_denied(
                "a proxy reserves for other hosts' traffic, which only root may do",
            ));
        }
        let id = self.node.open_proxy(scope(request)?, |host, id| {
            host.connections.insert(id, caller.connection);
        });
        self.proxies.insert(id);
        let own = self.by_connection.entry(caller.connection).or_default();
        own.insert(id);
        Ok(id)
    }

    /// Whether `id` is a proxy of this caller's.
    pub(super) fn is_proxy(&self, caller: &Caller, id: ClientId) -> bool {
        self.proxies.contains(&id)
            && self.node.host.connections.get(&id) == Some(&caller.connection)
    }

    /// Puts the config's proxies in force. The new ones come first, so that they take over what
    /// the old ones hold without a gap.
    pub fn set_standing_proxies(&mut self, wanted: &[ProxyConfig]) {
        let mut old = std::mem::take(&mut self.standing_proxies);
        for config in wanted {
            let kept = old.iter().position(|(had, _)| had == config);
            let id = match kept {
                Some(at) => old.remove(at).1,
                None => {
                    let id = self.node.open_proxy(config.scope(), |_, _| {});
                    self.node.set_priority(id, config.priority);
                    let wish = Wish::Accept(Style::Fixed, config.accept());
                    self.node.wish(self.now(), id, Some(wish));
                    id
                }
            };
            self.standing_proxies.push((config.clone(), id));
        }
        for (_, id) in old {
            self.node.close(self.now(), id);
        }
    }
}
