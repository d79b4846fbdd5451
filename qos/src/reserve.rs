//! `qos reserve`.

mod rsvp;

use anyhow::{Result, bail};
use intserv::{Direction, duration};
use libqos::{Event, Grant};
pub use rsvp::{PREEMPTED, Signalling, describe_rsvp, first_answer, hops, signal};

use crate::{
    args::{FlowArgs, PlaceArgs, SpecArgs, WhoArgs, rsvp_flow},
    exit::{until_stopped, usage},
};

/// Hold a reservation for a sender, a flow or both, until stopped
#[derive(Debug, clap::Args)]
pub struct Args {
    #[command(flatten)]
    who: WhoArgs,
    #[command(flatten)]
    flow: FlowArgs,
    /// Cover what arrives: the flow's packets, or those for the one who is named
    #[arg(long, conflicts_with = "rsvp")]
    incoming: bool,
    /// Print a line when a socket of this host that it covers connects or disconnects
    #[arg(long, conflicts_with_all = ["rsvp", "netns"])]
    watch_sockets: bool,
    #[command(flatten)]
    spec: SpecArgs,
    #[command(flatten)]
    place: PlaceArgs,
}

const NAME_SOMETHING: &str = "name the flow, as in --proto udp --to 192.0.2.9:5004, or who sends, with --pid, --unit, --cgroup or --netns";

pub fn main(args: &Args) -> Result<()> {
    let flows = match args.place.rsvp {
        true => args.flow.pattern()?.into_iter().collect(),
        false => args.flow.patterns()?,
    };
    let flow = flows.first().copied();
    let who = args.who.who()?;
    let named: Vec<_> = flows.iter().map(ToString::to_string).collect();
    let subject = match (&who, flow) {
        (Some(who), Some(_)) => format!("{} of {who}", named.join(" and ")),
        (Some(who), None) => who.to_string(),
        (None, Some(_)) => named.join(" and "),
        (None, None) => return Err(usage(NAME_SOMETHING)),
    };
    let demand = args.spec.demand(&args.place)?;
    until_stopped(async {
        if let Some(flow) = flow.filter(|_| args.place.rsvp) {
            return rsvp::hold(rsvp_flow(flow)?, demand, &args.place).await;
        }
        let mut request = args.place.request(demand, "");
        if args.incoming {
            request = request.incoming();
        }
        if args.watch_sockets {
            request = request.watch_sockets();
        }
        let direction = Direction::from_incoming(args.incoming);
        let is_placed = args.place.is_placed(direction, &flows);
        let request = flows
            .iter()
            .copied()
            .fold(request, libqos::Request::pattern);
        let reservation = who
            .into_iter()
            .fold(request, libqos::Request::who)
            .reserve()?;
        let grant = reservation.grant();
        say!("{} for {subject}", describe_grant(&grant));
        if !is_placed && let Some(note) = crate::route::note(&grant.interface, &flows) {
            tell!("{note}");
        }
        if let Some(what) = grant.uncovered {
            say!("not all is covered: {what}");
        }
        reservation.watch_health();
        loop {
            match reservation.events().next().await {
                Event::Ended(why) => bail!("the reservation has ended: {why}"),
                Event::Health(health) => {
                    if let Some(line) = crate::health::warning(&health) {
                        say!("{line}");
                    }
                }
                event => say!("{}", describe(&event)),
            }
        }
    })
}

pub fn describe_grant(grant: &Grant) -> String {
    let way = if grant.is_incoming { "into" } else { "on" };
    let ceiling = grant.limit.map(|limit| format!(" up to {limit}"));
    let ceiling = ceiling.unwrap_or_default();
    if !grant.is_reserved {
        let service = match grant.is_background {
            true => "background service",
            false => "best effort",
        };
        return format!(
            "reserved {service}{ceiling} {way} {} (handle {}, no promise)",
            grant.interface, grant.handle
        );
    }
    let bound = grant
        .delay_bound
        .map(|bound| format!(", delay bound {}", duration::show(bound)));
    let shrunk = grant
        .shrunk_from
        .map(|full| format!(", shrunk from {full}"));
    let shrunk = shrunk.unwrap_or_default();
    let priority = match grant.priority {
        0 => String::new(),
        priority => format!(", priority {priority}"),
    };
    let tspec = grant.flowspec.tspec();
    format!(
        "reserved {}{ceiling} {way} {} (handle {}{}{shrunk}{priority}, burst {}, packets of {} to {} B)",
        grant.flowspec,
        grant.interface,
        grant.handle,
        bound.unwrap_or_default(),
        tspec.burst,
        tspec.min_packet,
        tspec.max_packet
    )
}

pub fn describe(event: &Event) -> String {
    match event {
        // Whatever else is amiss, the change may be one of its rate.
        Event::Changed(grant) => match (&grant.waiting, &grant.uncovered) {
            (Some(why), _) => format!("waiting: {why}; {}", describe_grant(grant)),
            (_, Some(what)) => format!("not all is covered: {what}; {}", describe_grant(grant)),
            (None, None) => format!("changed: {}", describe_grant(grant)),
        },
        Event::Resumed(grant) => format!("in force again: {}", describe_grant(grant)),
        Event::Suspended(why) => {
            format!("the reservation is lost for now, and traffic is best effort: {why}")
        }
        Event::Ended(why) => {
            format!("the reservation has ended, and traffic is best effort: {why}")
        }
        Event::Connected(socket) => format!("connected: {socket}"),
        Event::Disconnected(socket) => format!("disconnected: {socket}"),
        other => format!("{other:?}"),
    }
}
