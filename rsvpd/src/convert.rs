//! The state machine's values as gRPC messages, and back.

use std::time::Duration;

use intserv::{Endpoint, Flowspec, Rate, Service, SpecError, Tspec, duration};
use qos_proto::{
    micros,
    v1::{self, rsvp_event::Kind},
};
use rsvp_engine::{ClientId, Coverage, Event, Health, Limits, NeighborView, SessionView};
use rsvp_wire::{Adspec, Conditions, Descriptor, ErrorSpec, Sender, Session, Style};
use tonic::Status;

use crate::host::Network;

pub fn invalid(message: impl ToString) -> Status {
    Status::invalid_argument(message.to_string())
}

pub fn style(number: i32) -> Result<Style, Status> {
    match v1::Style::try_from(number).map_err(|_| invalid(format!("style {number} is unknown")))? {
        v1::Style::Unspecified | v1::Style::FixedFilter => Ok(Style::Fixed),
        v1::Style::SharedExplicit => Ok(Style::Shared),
        v1::Style::WildcardFilter => Ok(Style::Wildcard),
    }
}

fn style_number(style: Style) -> i32 {
    i32::from(match style {
        Style::Fixed => v1::Style::FixedFilter,
        Style::Shared => v1::Style::SharedExplicit,
        Style::Wildcard => v1::Style::WildcardFilter,
    })
}

pub fn valid_tspec(message: v1::Tspec) -> Result<Tspec, Status> {
    let tspec = Tspec::from(message);
    tspec.clamp_to_link(65_535).validate().map_err(invalid)?;
    Ok(tspec)
}

/// What a sender asks of its path.
pub fn conditions(request: &v1::SenderRequest, tspec: &Tspec) -> Result<Conditions, Status> {
    let delay = (request.max_delay_us > 0).then(|| Duration::from_micros(request.max_delay_us));
    let offers_guaranteed = request.services.is_empty()
        || (request.services()).any(|one| Service::from(one) == Service::Guaranteed);
    if delay.is_some() && !offers_guaranteed {
        return Err(invalid("only guaranteed service has a delay bound"));
    }
    if delay > Some(Conditions::MAX_DELAY) {
        let most = duration::show(Conditions::MAX_DELAY);
        return Err(invalid(format!("RSVP carries a delay of {most} at most")));
    }
    let min_rate = (request.min_rate_bps > 0).then(|| Rate::from_bps(request.min_rate_bps));
    if let Some(least) = min_rate.filter(|one| !(Tspec::MIN_RATE..=tspec.rate).contains(one)) {
        return Err(invalid(SpecError::MinRate(least, tspec.rate)));
    }
    Ok(Conditions {
        whole_path: request.whole_path,
        delay,
        min_rate,
    })
}

pub fn descriptors(
    style: Style,
    requests: Vec<v1::FlowRequest>,
) -> Result<Vec<Descriptor>, Status> {
    if style != Style::Fixed && requests.len() > 1 {
        return Err(invalid("a shared style takes one request"));
    }
    if requests
        .iter()
        .map(|request| request.senders.len())
        .sum::<usize>()
        > Limits::SENDERS
    {
        return Err(invalid(format!(
            "a request may name {} senders",
            Limits::SENDERS
        )));
    }
    let sender = |message: v1::Endpoint| {
        let Endpoint { address, port } = message.try_into()?;
        Ok(Sender {
            address: address.ok_or_else(|| invalid("each sender needs an address"))?,
            port: port.unwrap_or(0),
        })
    };
    let descriptor = |request: v1::FlowRequest| {
        if request.flowspec.is_some_and(|one| one.min_rate_bps > 0) {
            return Err(invalid(
                "it is the sender that says how far its rate may shrink",
            ));
        }
        let flowspec = Flowspec::try_from(request.flowspec.unwrap_or_default())?;
        flowspec.validate().map_err(invalid)?;
        if request.senders.is_empty() != (style == Style::Wildcard) {
            return Err(invalid(
                "the wildcard-filter style names no sender, and the others need one",
            ));
        }
        let senders = request
            .senders
            .into_iter()
            .map(sender)
            .collect::<Result<_, Status>>()?;
        Ok(Descriptor {
            flowspec: Some(flowspec),
            senders,
        })
    };
    requests.into_iter().map(descriptor).collect()
}

fn session(session: Session) -> Option<v1::Session> {
    Some(v1::Session {
        protocol: session.protocol.0.into(),
        destination: Some(session.endpoint().into()),
    })
}

fn senders(senders: &[Sender]) -> Vec<v1::Endpoint> {
    senders
        .iter()
        .map(|sender| sender.endpoint().into())
        .collect()
}

fn adspec(adspec: Adspec) -> v1::Adspec {
    let those = |test: fn(Option<bool>) -> bool| {
        let services = [Service::Guaranteed, Service::ControlledLoad].into_iter();
        services
            .filter(|&one| test(adspec.lacks(one)))
            .map(|one| v1::Service::from(one).into())
            .collect()
    };
    let terms = adspec.lacks(Service::Guaranteed).map(|_| adspec.terms);
    v1::Adspec {
        hops: adspec.hops,
        bandwidth_bps: adspec.known_bandwidth().map_or(0, |rate| rate.bps()),
        latency_us: (adspec.latency != u32::MAX).then_some(adspec.latency.into()),
        mtu: adspec.mtu,
        broken: adspec.broken,
        services: those(|lacks| lacks.is_some()),
        broken_services: those(|lacks| lacks == Some(true)),
        total: terms.map(|terms| terms.total().into()),
        since_reshaping: terms.map(|terms| terms.since_reshaping().into()),
    }
}

fn error(error: &ErrorSpec, guilty: bool) -> Option<v1::RsvpError> {
    Some(v1::RsvpError {
        code: error.fault.code.into(),
        value: error.fault.value.into(),
        node: error.node.to_string(),
        refused: error.fault.is_refusal() && guilty,
        in_place: error.in_place,
        message: if guilty {
            error.to_string()
        } else {
            format!("a larger request failed: {error}")
        },
    })
}

fn coverage(coverage: Coverage) -> v1::Coverage {
    v1::Coverage {
        hops: coverage.hops.into(),
        partial: coverage.gap.map(|gap| gap.to_string()).unwrap_or_default(),
        proxy: coverage
            .proxy
            .map(|one| one.to_string())
            .unwrap_or_default(),
        reduced: coverage.is_reduced,
    }
}

pub fn event(client: ClientId, event: Event) -> v1::RsvpEvent {
    let base = |kind: Kind, of: Session, from: &[Sender]| v1::RsvpEvent {
        kind: kind.into(),
        id: client.0,
        session: session(of),
        senders: senders(from),
        ..Default::default()
    };
    match event {
        Event::Path {
            session,
            sender,
            tspec,
            adspec: path,
        } => v1::RsvpEvent {
            tspec: Some(tspec.into()),
            adspec: path.map(adspec),
            ..base(Kind::Path, session, &[sender])
        },
        Event::PathGone { session, sender } => base(Kind::PathGone, session, &[sender]),
        Event::Reserved {
            session,
            sender,
            style,
            flowspec,
            handle,
            coverage: covered,
        } => v1::RsvpEvent {
            style: style_number(style),
            flowspec: Some(flowspec.into()),
            handle: handle.map_or(0, |handle| handle.0),
            delay_bound_us: covered.delay_bound.map_or(0, micros),
            coverage: Some(coverage(covered)),
            ..base(Kind::Reserved, session, &[sender])
        },
        Event::Unreserved { session, sender } => base(Kind::Unreserved, session, &[sender]),
        Event::PathError {
            session,
            sender,
            error: spec,
        } => v1::RsvpEvent {
            error: error(&spec, true),
            ..base(Kind::PathError, session, &[sender])
        },
        Event::ResvError {
            session,
            senders,
            flowspec,
            error: spec,
            guilty,
        } => v1::RsvpEvent {
            flowspec: Some(flowspec.into()),
            error: error(&spec, guilty),
            ..base(Kind::ResvError, session, &senders)
        },
        Event::Confirmed {
            session,
            senders,
            style,
            flowspec,
            coverage: covered,
        } => v1::RsvpEvent {
            style: style_number(style),
            flowspec: Some(flowspec.into()),
            delay_bound_us: covered.delay_bound.map_or(0, micros),
            coverage: Some(coverage(covered)),
            ..base(Kind::Confirmed, session, &senders)
        },
        Event::Health {
            session,
            senders,
            health,
        } => {
            let (health, health_cause) = match health {
                Health::Idle => (v1::Health::Idle, String::new()),
                Health::Kept => (v1::Health::Kept, String::new()),
                Health::Overrun(cause) => (v1::Health::Overrun, cause),
                Health::Broken(cause) => (v1::Health::Broken, cause),
            };
            v1::RsvpEvent {
                health: health.into(),
                health_cause,
                ..base(Kind::Health, session, &senders)
            }
        }
    }
}

pub fn session_state(view: SessionView, network: &Network) -> v1::SessionState {
    let hop = |hop: Option<(std::net::IpAddr, u32)>| {
        hop.map(|(a, index)| (a.to_string(), network.name(index)))
            .unwrap_or_default()
    };
    let paths = view.paths.into_iter().map(|path| {
        let (previous_hop, in_interface) = hop(path.previous_hop);
        v1::PathState {
            sender: Some(path.sender.endpoint().into()),
            tspec: Some(path.tspec.into()),
            adspec: path.adspec.map(adspec),
            previous_hop,
            in_interface,
            out_interfaces: path
                .outgoing
                .iter()
                .map(|&index| network.name(index))
                .collect(),
            non_rsvp_hop: path.non_rsvp,
        }
    });
    let reservations = view.resvs.into_iter().map(|resv| v1::ResvState {
        style: style_number(resv.style),
        flowspec: Some(resv.flowspec.into()),
        senders: senders(&resv.senders),
        next_hop: resv.next_hop.map(|one| one.to_string()).unwrap_or_default(),
        interface: resv
            .interface
            .map(|one| network.name(one))
            .unwrap_or_default(),
        coverage: resv.coverage.map(coverage),
        handle: resv.handle.map_or(0, |handle| handle.0),
        problem: resv
            .problem
            .map(|error| error.to_string())
            .unwrap_or_default(),
    });
    v1::SessionState {
        session: session(view.session),
        paths: paths.collect(),
        reservations: reservations.collect(),
        last_error: view
            .last_error
            .map(|error| error.to_string())
            .unwrap_or_default(),
    }
}

pub fn neighbor(view: &NeighborView, network: &Network) -> v1::Neighbor {
    v1::Neighbor {
        address: view.address.to_string(),
        interface: network.name(view.interface),
        states: view.states as u64,
        reserved_bps: view.bandwidth.bps(),
        refresh_reduction: view.refresh_reduction,
        authenticated: view.authenticated,
        udp: view.udp,
        silent_ms: view.silent.as_millis() as u64,
    }
}
