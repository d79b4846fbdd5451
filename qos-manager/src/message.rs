//! Between the core's values and gRPC's messages and statuses.

use intserv::{Delay, Demand, Direction, FlowPattern, Who};
use qos_core::{
    Error, Event, EventKind, Owner, Refusal, Request, Reservation, Senders, State, Update,
};
use qos_daemon::{Caller, check_name};
use qos_proto::{
    micros,
    v1::{self, event::Kind, refusal::Cause},
};
use tonic::Status;

pub fn owner(caller: &Caller) -> Owner {
    Owner {
        connection: caller.connection,
        uid: caller.uid,
        pid: caller.pid,
        privileged: caller.privileged,
    }
}

fn flows(messages: Vec<v1::Flow>) -> Result<Vec<FlowPattern>, Status> {
    messages.into_iter().map(FlowPattern::try_from).collect()
}

fn senders(message: v1::Senders) -> Result<Senders, Status> {
    let who = message.named();
    let pid_cgroup = Some(message.pid_cgroup).filter(|path| !path.is_empty());
    for name in who.iter().chain(&pid_cgroup.clone().map(Who::Cgroup)) {
        let valid = name.validate();
        valid.map_err(|error| Status::invalid_argument(error.to_string()))?;
    }
    if pid_cgroup.is_some() && !matches!(who, Some(Who::Pid(_))) {
        return Err(Status::invalid_argument("pid_cgroup needs a pid"));
    }
    if message.hand_over && !matches!(who, Some(Who::Cgroup(_) | Who::Netns(_))) {
        return Err(Status::invalid_argument(
            "only a cgroup or a network namespace can be handed a reservation",
        ));
    }
    Ok(Senders {
        who,
        attached: message.attached,
        pid_cgroup,
        hand_over: message.hand_over,
        found: qos_core::Found::default(),
    })
}

/// A valid request, whose senders have yet to be found.
pub fn request(message: v1::AddRequest) -> Result<Request, Status> {
    check_name(&message.name).map_err(Status::invalid_argument)?;
    check_name(&message.interface).map_err(Status::invalid_argument)?;
    let mut request = Request {
        interface: Some(message.interface).filter(|name| !name.is_empty()),
        direction: Direction::from_incoming(message.incoming),
        flows: flows(message.flows)?,
        demand: message.flowspec.unwrap_or_default().try_into()?,
        senders: senders(message.senders.unwrap_or_default())?,
        on_behalf_of: message.on_behalf_of_uid,
        name: message.name,
        key: message.key,
    };
    request.validate().map_err(status)?;
    Ok(request)
}

pub fn update(message: v1::ModifyRequest) -> Result<Update, Status> {
    Ok(Update {
        demand: message.flowspec.map(Demand::try_from).transpose()?,
        flows: message.flows.map(|list| flows(list.flows)).transpose()?,
    })
}

pub fn reservation(reservation: &Reservation) -> v1::Reservation {
    let request = &reservation.request;
    let senders = &request.senders;
    let in_force = reservation.grant_in_force();
    let last_granted = reservation.grant.as_ref().map(|grant| grant.flowspec);
    let installed = Demand {
        flowspec: last_granted.unwrap_or(request.demand.flowspec),
        delay: Delay::Any,
        burst_is_default: false,
        ..request.demand
    };
    v1::Reservation {
        handle: reservation.handle.0,
        interface: Direction::interface_of(&reservation.interface).into(),
        incoming: request.direction == Direction::In,
        flows: request.flows.iter().map(|&flow| flow.into()).collect(),
        flowspec: Some(installed.into()),
        requested: Some(request.demand.into()),
        name: request.name.clone(),
        key: request.key,
        delay_bound_us: in_force.map_or(0, |grant| micros(grant.delay_bound)),
        pool_bytes: in_force.map_or(0, |grant| grant.pool.get()),
        owner_uid: reservation.owner.uid,
        owner_pid: reservation.owner.pid,
        suspended: match &reservation.state {
            State::InForce => String::new(),
            State::New => "it has not been set up yet".into(),
            State::Suspended(error) => error.to_string(),
        },
        counters: None,
        health: v1::Health::Unspecified.into(),
        health_cause: String::new(),
        senders: (!senders.is_anybody()).then(|| v1::Senders {
            attached: senders.attached,
            pid_cgroup: senders.pid_cgroup.clone().unwrap_or_default(),
            hand_over: senders.hand_over,
            ..v1::Senders::of(senders.who.as_ref())
        }),
        waiting: senders.found.waiting.clone().unwrap_or_default(),
        uncovered: reservation.uncovered.clone().unwrap_or_default(),
        handed_over: reservation.is_handed_over,
    }
}

pub fn event(event: &Event) -> v1::Event {
    let kind = match event.kind {
        EventKind::Changed => Kind::Changed,
        EventKind::Suspended => Kind::Suspended,
        EventKind::Resumed => Kind::Resumed,
        EventKind::Ended => Kind::Deleted,
    };
    v1::Event {
        kind: kind.into(),
        reservation: Some(reservation(&event.reservation)),
        detail: event.reason.to_string(),
        preempted: event.reason.is_preemption(),
        socket: None,
    }
}

pub fn status(error: Error) -> Status {
    let text = error.to_string();
    match error {
        Error::Refused(refused) => refusal(&refused).into(),
        Error::Spec(_)
        | Error::TooManyFlows(_)
        | Error::UnknownInterface { .. }
        | Error::AmbiguousInterface(_) => Status::invalid_argument(text),
        Error::NoRoute(_) | Error::Standing(_) => Status::failed_precondition(text),
        Error::NotFound(_) => Status::not_found(text),
        Error::Install(_) => Status::internal(text),
    }
}

fn refusal(refusal: &Refusal) -> qos_proto::Refusal {
    let plain = |cause| qos_proto::Refusal::new(cause, refusal.to_string());
    let with_amounts = |cause, asked, free| qos_proto::Refusal {
        asked,
        free,
        ..plain(cause)
    };
    match refusal {
        Refusal::Bandwidth { asked, free, .. } => {
            with_amounts(Cause::Bandwidth, asked.bps(), free.bps())
        }
        Refusal::Memory { asked, free, .. } => with_amounts(Cause::Memory, asked.get(), free.get()),
        Refusal::Delay { asked, lowest, .. } => {
            with_amounts(Cause::Delay, micros(*asked), micros(*lowest))
        }
        Refusal::BoundsWouldBreak { .. } => plain(Cause::Delay),
        Refusal::Preempted { .. } => plain(Cause::Bandwidth),
        Refusal::Conflict(_) | Refusal::Overlap(_) | Refusal::Overruled(_) => {
            plain(Cause::Conflict)
        }
        Refusal::Burst { .. }
        | Refusal::ReservationQuota(_)
        | Refusal::RateQuota { .. }
        | Refusal::CostQuota { .. }
        | Refusal::MemoryQuota { .. }
        | Refusal::PriorityQuota { .. }
        | Refusal::TooIntricate(_)
        | Refusal::Full(_) => plain(Cause::Limit),
        Refusal::Senders(_) => plain(Cause::Senders),
        Refusal::Service { .. }
        | Refusal::NoInterface
        | Refusal::Unmanaged(_)
        | Refusal::UnmanagedDownload(_)
        | Refusal::Uncovered(_)
        | Refusal::OutOfService(_) => plain(Cause::Unsupported),
    }
}
