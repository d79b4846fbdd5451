//! FLOW and SPEC, which several commands take.

mod change;

use std::time::Duration;

use anyhow::Result;
use clap::builder::{PossibleValuesParser, TypedValueParser};
use intserv::{
    Bytes, Delay, Demand, Direction, Flow, FlowPattern, Options, ProtocolPattern, Rate, Service,
    Spec, Treatment, Tspec,
};
use qos_daemon::config::hosts::NamedEndpoint;

use crate::exit::usage;

#[derive(Debug, clap::Args)]
#[command(next_help_heading = "Flow")]
pub struct FlowArgs {
    /// udp, tcp, any, or a protocol number
    #[arg(long, value_name = "PROTO")]
    proto: Option<ProtocolPattern>,
    /// Where the packets go, such as 192.0.2.9:5004, pbx.example:5060 or
    /// 192.0.2.0/24:5000-5010; leave out the address or the port for any
    #[arg(long, value_name = "HOST:PORT")]
    to: Option<NamedEndpoint>,
    /// Where they come from, in the same forms, before or after NAT
    #[arg(long, value_name = "HOST:PORT")]
    from: Option<NamedEndpoint>,
}

impl FlowArgs {
    /// One for each address of a host name, and none if no flow is named.
    pub fn patterns(&self) -> Result<Vec<FlowPattern>> {
        let Some(protocol) = self.proto else {
            let flag = match (&self.to, &self.from) {
                (None, None) => return Ok(Vec::new()),
                (Some(_), _) => "--to",
                (None, Some(_)) => "--from",
            };
            return Err(usage(format!(
                "{flag} needs a protocol: add `--proto udp`, `--proto tcp` or `--proto any`"
            )));
        };
        let from = self.from.clone().unwrap_or_default();
        let to = self.to.clone().unwrap_or_default();
        from.flows_to(&to, protocol).map_err(usage)
    }

    /// For what takes one flow alone: that to the address which programs try first.
    pub fn pattern(&self) -> Result<Option<FlowPattern>> {
        let patterns = self.patterns()?;
        if let [first, second, ..] = patterns[..] {
            tell!(
                "the name has several addresses, and only {first} is covered: for another, such \
                 as {second}, give the address"
            );
        }
        Ok(patterns.first().copied())
    }
}

#[derive(Debug, clap::Args)]
#[command(next_help_heading = "Who sends")]
#[group(multiple = false, conflicts_with = "rsvp")]
pub struct WhoArgs {
    /// A running process and its children, with the sockets that they have open
    #[arg(long)]
    pid: Option<u32>,
    /// A systemd unit, through its restarts
    #[arg(long, value_name = "NAME")]
    unit: Option<String>,
    /// A cgroup v2 and those in it
    #[arg(long, value_name = "PATH")]
    cgroup: Option<String>,
    /// A network namespace, such as a container's: a name of `ip netns`, or /proc/PID/ns/net
    #[arg(long, value_name = "NAME|PATH")]
    netns: Option<String>,
}

impl WhoArgs {
    pub fn who(&self) -> Result<Option<libqos::Who>> {
        use libqos::Who;
        let who = (self.pid.map(Who::Pid))
            .or(self.unit.clone().map(Who::Unit))
            .or(self.cgroup.clone().map(Who::Cgroup))
            .or(self.netns.clone().map(Who::Netns));
        who.iter().try_for_each(Who::validate).map_err(usage)?;
        Ok(who)
    }
}

/// The flow that RSVP would signal for `pattern`.
pub fn rsvp_flow(pattern: FlowPattern) -> Result<Flow> {
    pattern.exact().ok_or_else(|| {
        usage("--rsvp cannot signal a prefix, a range of ports or any protocol: name one of each")
    })
}

pub fn service() -> impl TypedValueParser<Value = Service> {
    PossibleValuesParser::new(["guaranteed", "controlled-load"]).try_map(|text| text.parse())
}

fn treatment() -> impl TypedValueParser<Value = Treatment> {
    PossibleValuesParser::new(Treatment::ALL.map(Treatment::name)).try_map(|text| text.parse())
}

fn packet(text: &str) -> Result<u32, String> {
    let size: Bytes = text.parse().map_err(|error| format!("{error}"))?;
    u16::try_from(size.get())
        .map(u32::from)
        .map_err(|_| "a datagram has 65535 bytes at most".into())
}

/// The parts of a Tspec beside its rate.
#[derive(Debug, Clone, Copy, Default, clap::Args)]
pub struct BucketArgs {
    /// What may be sent at once [default: 100 ms of the rate, or half of --delay]
    #[arg(
        long,
        value_name = "SIZE",
        requires = "rate",
        allow_hyphen_values = true
    )]
    burst: Option<Bytes>,
    /// The highest rate within a burst [default: no limit]
    #[arg(
        long,
        value_name = "RATE",
        requires = "rate",
        allow_hyphen_values = true
    )]
    peak: Option<Rate>,
    /// A smaller datagram counts as this size [default: 64]
    #[arg(long, value_name = "SIZE", requires = "rate", value_parser = packet)]
    min_packet: Option<u32>,
    /// The largest datagram, headers included; larger ones are not protected, and with --delay
    /// may be dropped [default: 1500]
    #[arg(long, value_name = "SIZE", requires = "rate", value_parser = packet)]
    max_packet: Option<u32>,
}

impl BucketArgs {
    fn spec(self, rate: Rate) -> Spec {
        Spec {
            rate,
            burst: self.burst,
            peak: self.peak,
            min_packet: self.min_packet,
            max_packet: self.max_packet,
        }
    }

    pub fn tspec(self, rate: Rate) -> Result<Tspec> {
        let tspec = Tspec::from(self.spec(rate));
        tspec.validate().map(|()| tspec).map_err(usage)
    }
}

#[derive(Debug, Default, clap::Args)]
#[command(next_help_heading = "Reservation")]
pub struct SpecArgs {
    /// The rate, counting IP datagrams: 5mbit, 5M, 5Mbit/s or 625kB/s
    #[arg(long, value_name = "RATE", allow_hyphen_values = true)]
    rate: Option<Rate>,
    /// The most that a packet may wait on this host, or with --rsvp on the whole path, such as
    /// 20ms; refused if that cannot be promised
    #[arg(long, value_name = "DURATION", value_parser = intserv::duration::parse)]
    delay: Option<Duration>,
    /// A cap, which promises nothing; beside --rate, a ceiling
    #[arg(
        long,
        value_name = "RATE",
        allow_hyphen_values = true,
        conflicts_with = "rsvp"
    )]
    limit: Option<Rate>,
    /// Guaranteed has a delay bound and holds traffic to the rate; controlled-load lets excess
    /// through as best effort; background takes what nobody else wants [default: guaranteed; with
    /// --rate and --limit, controlled-load]
    #[arg(long, value_parser = treatment())]
    service: Option<Treatment>,
    /// From 0 to 255: when there is no room for both, the higher wins [default: 0]
    #[arg(long, value_name = "N", allow_hyphen_values = true)]
    priority: Option<u8>,
    /// What the rate may shrink to, for a higher priority or a shrunken link
    #[arg(long, value_name = "RATE", allow_hyphen_values = true)]
    min_rate: Option<Rate>,
    #[command(flatten)]
    bucket: BucketArgs,
    /// Guaranteed service: serve at this rate, above --rate, for a lower delay bound
    #[arg(
        long,
        value_name = "RATE",
        allow_hyphen_values = true,
        conflicts_with = "rsvp"
    )]
    reserved_rate: Option<Rate>,
}

impl SpecArgs {
    pub fn demand(&self, place: &PlaceArgs) -> Result<Demand> {
        if place.rsvp && self.service.is_some_and(|one| !one.is_reserved()) {
            return Err(usage(
                "--rsvp signals guaranteed or controlled-load service only",
            ));
        }
        let options = Options {
            service: self.service,
            bucket: self.rate.map(|rate| self.bucket.spec(rate)),
            limit: self.limit,
            priority: self.priority.unwrap_or_default(),
            min_rate: self.min_rate,
            reserved_rate: self.reserved_rate,
            slack: Duration::ZERO,
            delay: self.delay.map_or(Delay::Any, Delay::AtMost),
        };
        let demand = Demand::try_from(options).map_err(usage)?;
        demand.validate().map_err(usage)?;
        Ok(demand)
    }
}

/// Where and how a reservation is made.
#[derive(Debug, clap::Args)]
#[command(next_help_heading = "Options")]
pub struct PlaceArgs {
    /// Reserve on every hop to the receiver, which must answer, as `qos accept` does
    #[arg(long)]
    pub rsvp: bool,
    /// With --rsvp: refuse a path on which some hop does not reserve
    #[arg(long, requires = "rsvp")]
    pub whole_path: bool,
    /// The interface [default: as routed, or the only managed one]
    #[arg(long, value_name = "IF")]
    pub interface: Option<String>,
    /// A label for `qos status`
    #[arg(long, conflicts_with = "rsvp")]
    name: Option<String>,
    /// With --rsvp: how long the receiver has to answer
    #[arg(long, value_name = "DURATION", requires = "rsvp", value_parser = intserv::duration::parse)]
    pub timeout: Option<Duration>,
}

impl PlaceArgs {
    /// Whether the interface is named, or follows from the far end of `flows`.
    pub fn is_placed(&self, direction: Direction, flows: &[FlowPattern]) -> bool {
        let has_far_end = |flow| direction.outward(flow).to.prefix().is_some();
        self.interface.is_some() || flows.first().is_some_and(has_far_end)
    }

    pub fn request(&self, demand: Demand, default_name: &str) -> libqos::Request {
        libqos::Request::from_demand(demand)
            .name(self.name.as_deref().unwrap_or(default_name))
            .interface(self.interface.clone().unwrap_or_default())
    }
}
