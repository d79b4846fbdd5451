//! Managers that hold many reservations, each for a destination of its own. None has traffic.

use std::{fmt, fs, net::Ipv4Addr, thread, time::Instant};

use intserv::{Delay, Demand, EndpointPattern, FlowPattern, Flowspec, Protocol, Service, Tspec};
use qos_proto::v1;
use tonic::Streaming;

use crate::harness::*;

/// Where the reservations lead, and where none does.
const RESERVED: Ipv4Addr = Ipv4Addr::new(100, 64, 0, 0);
const UNRESERVED: Ipv4Addr = Ipv4Addr::new(100, 100, 0, 0);
/// Longer than the manager waits for more changes of routes.
const DEBOUNCE: Duration = Duration::from_millis(60);

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Kind {
    Flow,
    Prefix,
    Delay,
    Tagged,
}

impl Kind {
    pub const ALL: [Self; 4] = [Self::Flow, Self::Prefix, Self::Delay, Self::Tagged];

    /// Seven in ten of a crowd are plain flows.
    fn of(number: u32) -> Self {
        match number % 10 {
            7 => Self::Prefix,
            8 => Self::Delay,
            9 => Self::Tagged,
            _ => Self::Flow,
        }
    }
}

impl fmt::Display for Kind {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Flow => "a flow",
            Self::Prefix => "a prefix",
            Self::Delay => "a flow with a delay",
            Self::Tagged => "one for tagged sockets",
        })
    }
}

/// The first address of a /30.
fn network(base: Ipv4Addr, number: u32) -> Ipv4Addr {
    Ipv4Addr::from_bits(base.to_bits() + 4 * number)
}

fn port(number: u32) -> u32 {
    1024 + number % 50_021
}

fn interface(name: &str, engine: Engine) -> String {
    format!(
        "[[interface]]\nname = '{name}'\nbandwidth = '900mbit'\nmemory = '1GB'\nengine = '{engine}'\n"
    )
}

fn routed_bed() -> Bed {
    let bed = Bed::new(0, 0);
    let route = format!("ip route add {RESERVED}/10 dev eth0");
    bed.sender.shell(&route);
    bed
}

/// A call that waits for the manager's driver, and gives it nothing to do.
pub fn ping(client: &mut Client) {
    assert!(client.delete(u64::MAX).is_err());
}

pub fn has_first(client: &mut Client) -> bool {
    let request = v1::StatusRequest {
        handles: vec![1],
        ..Default::default()
    };
    let status = client.runtime.block_on(client.grpc.status(request));
    !status.unwrap().into_inner().reservations.is_empty()
}

/// The processor time of the manager's driver, to the nanosecond.
fn driver_time(manager: &Process) -> Duration {
    let threads = fs::read_dir(format!("/proc/{}/task", manager.pid())).unwrap();
    let mut threads = threads.map(|thread| thread.unwrap().path());
    let driver = threads
        .find(|path| fs::read_to_string(path.join("comm")).is_ok_and(|name| name == "driver\n"));
    let stat = fs::read_to_string(driver.unwrap().join("schedstat")).unwrap();
    Duration::from_nanos(stat.split(' ').next().unwrap().parse().unwrap())
}

/// Returns when the driver began to use less than a twentieth of a core.
pub fn wait_until_idle(manager: &Process) -> Instant {
    const WINDOW: Duration = Duration::from_millis(100);
    loop {
        let start = Instant::now();
        let before = driver_time(manager);
        thread::sleep(WINDOW);
        if driver_time(manager) - before < WINDOW / 20 {
            return start;
        }
    }
}

/// A manager of two interfaces, and one client that holds all its reservations.
pub struct Crowd {
    /// It is killed before it could begin to remove them.
    manager: Process,
    events: Option<Streaming<v1::Event>>,
    pub owner: Client,
    bed: Bed,
    /// The other end of `eth1`, which would go with it.
    neighbor: Host,
    pub size: u32,
    /// The time that it took to add them.
    pub filling: Duration,
    /// What the manager then had in use.
    pub memory: u64,
}

impl Crowd {
    pub fn gather(engine: Engine, size: u32) -> Self {
        let bed = routed_bed();
        let neighbor = bed.lab.host("neighbor").unwrap();
        bed.lab.link(&bed.sender, &neighbor).unwrap();
        let config = interface("eth0", engine) + &interface("eth1", engine);
        let manager = bed.sender.configured(&config);
        let owner = Client::to(&bed.sender);
        let mut crowd = Self {
            manager,
            events: None,
            owner,
            bed,
            neighbor,
            size,
            filling: Duration::ZERO,
            memory: 0,
        };
        let start = Instant::now();
        for number in 0..size {
            crowd.add(Kind::of(number), number);
        }
        crowd.filling = start.elapsed();
        crowd.memory = resident(&crowd.manager);
        crowd
    }

    pub fn host(&self) -> &Host {
        &self.bed.sender
    }

    /// Returns its handle.
    pub fn add(&mut self, kind: Kind, number: u32) -> u64 {
        let tspec = Tspec {
            burst: Bytes::new(200),
            min_packet: 200,
            max_packet: 200,
            ..Tspec::new(Rate::from_kbit(8))
        };
        let demand = match kind {
            Kind::Delay => Demand {
                delay: Delay::AtMost(Duration::from_millis(100)),
                ..Flowspec::new(Service::Guaranteed, tspec).into()
            },
            _ => Flowspec::ControlledLoad(tspec).into(),
        };
        let mut request = v1::AddRequest {
            flowspec: Some(demand.into()),
            ..Default::default()
        };
        let address = network(RESERVED, number);
        let to = match kind {
            Kind::Prefix => format!("{address}/30"),
            _ => format!("{address}:{}", port(number)),
        };
        let to: EndpointPattern = to.parse().unwrap();
        let flow = FlowPattern::new(Protocol::UDP, intserv::Endpoint::ANY, to);
        match kind {
            Kind::Tagged => request.interface = "eth0".into(),
            _ => request.flows.push(flow.into()),
        }
        let added = self.owner.runtime.block_on(self.owner.grpc.add(request));
        added.unwrap().into_inner().handle
    }

    pub fn lists_the_first(&mut self) -> bool {
        has_first(&mut self.owner)
    }

    /// Runs `ip route VERB` for the first `count` networks after `base`, all in one process.
    fn change_routes(&self, verb: &str, base: Ipv4Addr, count: u32, device: &str) {
        let line = |number| format!("route {verb} {}/30 dev {device}\n", network(base, number));
        let lines: String = (0..count).map(line).collect();
        let file = self.host().file("routes", &lines);
        self.host().shell(&format!("ip -batch {file}"));
    }

    /// Adds routes that bear on no reservation, and returns what that costs the driver.
    pub fn change_other_routes(&mut self, count: u32) -> Duration {
        let [added, _removed] = ["add", "del"].map(|verb| {
            let before = driver_time(&self.manager);
            self.change_routes(verb, UNRESERVED, count, "eth1");
            thread::sleep(DEBOUNCE);
            ping(&mut self.owner);
            driver_time(&self.manager) - before
        });
        added
    }

    /// Has the owner hear of what happens from now on.
    pub fn listen(&mut self) {
        let events = self.owner.grpc.events(v1::EventsRequest::default());
        self.events = Some(self.owner.runtime.block_on(events).unwrap().into_inner());
    }

    /// Gives each of the first `count` a new route, and waits until their owner has been told.
    pub fn reroute(&mut self, count: u32, device: &str) {
        self.change_routes("replace", RESERVED, count, device);
        let events = self.events.as_mut().unwrap();
        let numbers = 0..count.min(self.size);
        for _ in numbers.filter(|&number| Kind::of(number) != Kind::Tagged) {
            let event = self.owner.runtime.block_on(events.message());
            let moved = event.unwrap().unwrap().reservation.unwrap();
            assert_eq!((&*moved.interface, &*moved.suspended), (device, ""));
        }
    }

    /// Closes the owner's connection.
    pub fn without_owner(self) -> (Process, Bed, Host) {
        (self.manager, self.bed, self.neighbor)
    }
}

/// A manager whose reservations are in its config.
pub struct Standing {
    pub manager: Process,
    pub bed: Bed,
    /// The config without its last reservation, and the rate of that one.
    text: String,
    last_kbit: u32,
    size: u32,
}

fn standing(number: u32, kbit: u32) -> String {
    format!(
        "[[reservation]]\nname = 'r{number}'\nproto = 'udp'\nto = '{}:{}'\nrate = '{kbit}kbit'\n",
        network(RESERVED, number),
        port(number)
    )
}

impl Standing {
    pub fn start(engine: Engine, size: u32) -> Self {
        let bed = routed_bed();
        let mut text = interface("eth0", engine).replace("1GB", "16GB");
        let manager = bed.sender.configured(&text);
        text.extend((1..size).map(|number| standing(number, 8)));
        bed.sender.file(CONFIG, &text);
        manager.signal(Signal::SIGHUP);
        // So many may take longer than one wait lasts.
        let loaded = (0..20).find_map(|_| manager.wait_for(CONFIG).ok()).unwrap();
        assert!(!loaded.contains("ERROR"), "{loaded}");
        Self {
            manager,
            bed,
            text,
            last_kbit: 8,
            size,
        }
    }

    /// A config that differs from the last in one reservation.
    pub fn next_text(&mut self) -> String {
        self.last_kbit += 1;
        self.text.clone() + &standing(self.size, self.last_kbit)
    }
}
