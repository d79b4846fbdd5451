//! Which users hold which local ports.

mod filter;
pub mod sock_diag;

use std::{
    collections::{BTreeSet, HashMap, HashSet},
    io,
    net::IpAddr,
    ops::ControlFlow,
};

use intserv::{Endpoint, Protocol};
use sock_diag::{Binding, Family};

/// The users of some TCP and UDP ports of this network namespace, at one moment.
#[derive(Debug, Default)]
pub struct PortOwners(HashMap<(Protocol, u16), Port>);

#[derive(Debug, Default)]
struct Port {
    bindings: HashSet<Binding>,
    /// It has more than [`PortOwners::MAX_SOCKETS`], so `bindings` may lack some.
    crowded: bool,
}

impl PortOwners {
    /// The sockets of one address family that are examined on one port.
    pub const MAX_SOCKETS: usize = 1024;

    /// Asks the kernel about these ports. Any other port then counts as having no socket.
    ///
    /// It blocks while the kernel walks its tables, so call it off the runtime's thread. Sockets
    /// on other ports never reach us, and a port's own are read only up to a limit.
    pub fn of(ports: impl IntoIterator<Item = (Protocol, u16)>) -> io::Result<Self> {
        let wanted: BTreeSet<_> = ports.into_iter().collect();
        let mut owners = Self::default();
        for protocol in [Protocol::TCP, Protocol::UDP] {
            let range = wanted.range((protocol, 1)..=(protocol, u16::MAX));
            let ports: Vec<u16> = range.map(|&(_, port)| port).collect();
            for batch in ports.chunks(filter::MAX_PORTS) {
                owners.read(protocol, Family::V4, batch.to_vec())?;
                owners.read(protocol, Family::V6, batch.to_vec())?;
            }
        }
        Ok(owners)
    }

    /// Adds the sockets on `ports`, which are in order.
    fn read(&mut self, protocol: Protocol, family: Family, mut ports: Vec<u16>) -> io::Result<()> {
        while !ports.is_empty() {
            let mut counts: HashMap<u16, usize> = HashMap::new();
            let outcome = sock_diag::dump(protocol, family, &ports, |socket| {
                let port = self.0.entry((protocol, socket.port)).or_default();
                let count = counts.entry(socket.port).or_default();
                *count += 1;
                if *count <= Self::MAX_SOCKETS {
                    port.bindings.extend(socket.binding);
                } else {
                    port.crowded = true;
                }
                // Reading on for a while finds the other crowded ports, which saves a dump each.
                if *count < 2 * Self::MAX_SOCKETS {
                    ControlFlow::Continue(())
                } else {
                    ControlFlow::Break(())
                }
            })?;
            if outcome.is_continue() {
                break;
            }
            // Start again without the crowded ports, so that they hide nothing of the others.
            ports.retain(|port| counts.get(port).is_none_or(|&n| n <= Self::MAX_SOCKETS));
        }
        Ok(())
    }

    /// Whether `uid` has a socket on `local`, and no other user has one. It needs a port.
    pub fn owns(&self, uid: u32, protocol: Protocol, local: Endpoint) -> bool {
        self.bindings(protocol, local).next().is_some() && !self.is_anothers(uid, protocol, local)
    }

    /// Whether a user other than `uid` has a socket on `local`, or may have one that a crowd hides.
    pub fn is_anothers(&self, uid: u32, protocol: Protocol, local: Endpoint) -> bool {
        self.is_crowded(protocol, local) || self.bindings(protocol, local).any(|one| one.uid != uid)
    }

    /// Whether `local` has too many sockets to tell whose it is. It is then nobody's.
    ///
    /// A busy TCP server keeps its port: the kernel lists listeners first, and lets no other user
    /// bind beside one.
    pub fn is_crowded(&self, protocol: Protocol, local: Endpoint) -> bool {
        self.port(protocol, local).is_some_and(|port| port.crowded)
            && !self.bindings(protocol, local).any(|one| one.listening)
    }

    fn port(&self, protocol: Protocol, local: Endpoint) -> Option<&Port> {
        self.0.get(&(protocol, local.port?))
    }

    fn bindings(&self, protocol: Protocol, local: Endpoint) -> impl Iterator<Item = &Binding> {
        let port = self.port(protocol, local);
        let all = port.into_iter().flat_map(|port| &port.bindings);
        all.filter(move |one| local.address.is_none_or(|address| covers(one, address)))
    }
}

/// Whether a socket that is bound so has `address` among its own.
fn covers(binding: &Binding, address: IpAddr) -> bool {
    match binding.address {
        IpAddr::V4(bound) if bound.is_unspecified() => address.is_ipv4(),
        IpAddr::V6(bound) if bound.is_unspecified() => address.is_ipv6() || !binding.v6_only,
        bound => bound == address,
    }
}

#[cfg(test)]
mod tests {
    use std::net::{SocketAddr, TcpListener, UdpSocket};

    use nix::sys::resource::{Resource, getrlimit, setrlimit};
    use socket2::{Domain, Socket, Type};

    use super::*;

    fn me() -> u32 {
        nix::unistd::geteuid().as_raw()
    }

    fn allow_many_descriptors() {
        let (_, hard) = getrlimit(Resource::RLIMIT_NOFILE).unwrap();
        setrlimit(Resource::RLIMIT_NOFILE, hard, hard).unwrap();
    }

    fn udp() -> (UdpSocket, SocketAddr) {
        let socket = UdpSocket::bind("127.0.0.1:0").unwrap();
        let local = socket.local_addr().unwrap();
        (socket, local)
    }

    #[test]
    fn a_bound_port_is_ours_until_it_closes() {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let local = listener.local_addr().unwrap();
        let read = || PortOwners::of([(Protocol::TCP, local.port())]).unwrap();
        assert!(read().owns(me(), Protocol::TCP, local.into()));
        assert!(!read().owns(me() + 1, Protocol::TCP, local.into()));
        assert!(!read().owns(me(), Protocol::UDP, local.into()));
        drop(listener);
        assert!(!read().owns(me(), Protocol::TCP, local.into()));
    }

    #[test]
    fn exactly_the_ports_that_are_asked_for_are_read() {
        allow_many_descriptors();
        let sockets: Vec<_> = (0..3 * filter::MAX_PORTS).map(|_| udp()).collect();
        let asked = sockets.iter().step_by(2);
        let owners = PortOwners::of(asked.map(|(_, local)| (Protocol::UDP, local.port()))).unwrap();
        for (index, &(_, local)) in sockets.iter().enumerate() {
            let is_ours = owners.owns(me(), Protocol::UDP, local.into());
            assert_eq!(is_ours, index % 2 == 0, "{local}");
        }
    }

    #[test]
    fn a_crowded_port_is_nobodys_and_hides_no_other() {
        allow_many_descriptors();
        let share = |local: SocketAddr| {
            let socket = Socket::new(Domain::IPV4, Type::DGRAM, None).unwrap();
            socket.set_reuse_port(true).unwrap();
            socket.bind(&local.into()).unwrap();
            socket
        };
        let others: Vec<_> = (0..20).map(|_| udp()).collect();
        let mut crowd = vec![share("127.0.0.1:0".parse().unwrap())];
        let crowded = crowd[0].local_addr().unwrap().as_socket().unwrap();
        let limit = PortOwners::MAX_SOCKETS;
        for size in [limit, limit + 1, 2 * limit + 1] {
            crowd.resize_with(size, || share(crowded));
            let locals = others.iter().map(|&(_, local)| local).chain([crowded]);
            let owners = PortOwners::of(locals.map(|one| (Protocol::UDP, one.port()))).unwrap();
            let is_ours = |local: SocketAddr| owners.owns(me(), Protocol::UDP, local.into());
            assert_eq!(is_ours(crowded), size == limit);
            assert!(others.iter().all(|&(_, local)| is_ours(local)));
        }
    }

    fn binding(address: &str, uid: u32) -> Binding {
        Binding {
            address: address.parse().unwrap(),
            uid,
            listening: false,
            v6_only: false,
        }
    }

    fn alice_owns(local: &str, bindings: &[Binding], crowded: bool) -> bool {
        let bindings = bindings.iter().copied().collect();
        let owners = PortOwners([((Protocol::TCP, 5004), Port { bindings, crowded })].into());
        owners.owns(1000, Protocol::TCP, local.parse().unwrap())
    }

    #[test]
    fn a_port_shared_with_another_user_is_nobodys() {
        let alices = binding("10.0.0.1", 1000);
        let beside = |bobs| alice_owns("10.0.0.1:5004", &[alices, bobs], false);
        assert!(beside(binding("10.0.0.2", 1001)));
        assert!(!beside(binding("0.0.0.0", 1001)));
        assert!(!beside(binding("::", 1001)));
        assert!(beside(Binding {
            v6_only: true,
            ..binding("::", 1001)
        }));
    }

    #[test]
    fn a_busy_server_keeps_its_port() {
        let connection = binding("10.0.0.1", 1000);
        let listener = Binding {
            listening: true,
            ..binding("0.0.0.0", 1000)
        };
        assert!(alice_owns("10.0.0.1:5004", &[listener, connection], true));
        assert!(!alice_owns("10.0.0.1:5004", &[connection], true));
    }
}
