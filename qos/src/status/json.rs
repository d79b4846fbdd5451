//! The status as JSON. Fields may be added, but none is renamed or removed.

use intserv::{Demand, FlowPattern, Flowspec, Protocol, Rate, Service, Tspec};
use qos_proto::v1;
use serde_json::{Value, json};

use super::{
    Status,
    words::{self, endpoint, flowspec, style},
};

fn text(value: &str) -> Option<&str> {
    Some(value).filter(|value| !value.is_empty())
}

fn merged(mut first: Value, second: Value) -> Value {
    if let (Value::Object(first), Value::Object(second)) = (&mut first, second) {
        first.extend(second);
    }
    first
}

fn list<T>(items: &[T], item: impl Fn(&T) -> Value) -> Value {
    items.iter().map(item).collect()
}

fn tspec(tspec: Tspec) -> Value {
    json!({
        "token_rate_bps": tspec.rate.bps(),
        "burst_bytes": tspec.burst.get(),
        "peak_bps": tspec.peak.map(|peak| peak.bps()),
        "min_packet_bytes": tspec.min_packet,
        "max_packet_bytes": tspec.max_packet,
    })
}

fn spec(flowspec: Flowspec) -> Value {
    let slack = match flowspec {
        Flowspec::Guaranteed(_, rspec) => Some(qos_proto::micros(rspec.slack)),
        Flowspec::ControlledLoad(_) => None,
    };
    merged(
        json!({"service": flowspec.service(), "rate_bps": flowspec.rate().bps(), "slack_us": slack}),
        tspec(flowspec.tspec()),
    )
}

/// Where nothing is reserved, the rate is 0 and the Tspec's fields are null.
fn demand(demand: Demand) -> Value {
    let mut fields = spec(demand.flowspec);
    if let Some(fields) = fields.as_object_mut()
        && !demand.treatment.is_reserved()
    {
        fields.values_mut().for_each(|value| *value = Value::Null);
        fields.insert("rate_bps".into(), 0.into());
    }
    let own = json!({
        "service": demand.treatment,
        "limit_bps": demand.limit.map(Rate::bps),
        "priority": demand.priority,
        "min_rate_bps": demand.min_rate.map(Rate::bps),
    });
    merged(fields, own)
}

fn counters(counters: Option<v1::Counters>) -> Value {
    let c = counters.unwrap_or_default();
    json!({
        "sent_packets": c.sent_packets,
        "sent_bytes": c.sent_bytes,
        "conformant_packets": c.conformant_packets,
        "demoted_packets": c.demoted_packets,
        "dropped_packets": c.dropped_packets,
        "backlog_packets": c.backlog_packets,
        "backlog_bytes": c.backlog_bytes,
        "delay_p50_us": c.delay_p50_us,
        "delay_p99_us": c.delay_p99_us,
        "delay_max_us": c.delay_max_us,
    })
}

fn services(services: impl Iterator<Item = v1::Service>) -> Vec<Service> {
    services.map(Service::from).collect()
}

fn terms(terms: Option<v1::ErrorTerms>) -> Option<Value> {
    terms.map(|terms| json!({"c_bytes": terms.c_bytes, "d_us": terms.d_us}))
}

fn flow(message: &v1::Flow) -> Value {
    let pattern = FlowPattern::try_from(message.clone());
    pattern.map_or(
        Value::Null,
        |flow| json!({"proto": flow.protocol, "from": flow.from, "to": flow.to}),
    )
}

fn who(who: &v1::senders::Who) -> Value {
    use v1::senders::Who;
    match who {
        Who::Pid(pid) => json!({"pid": pid}),
        Who::Unit(name) => json!({"unit": name}),
        Who::Cgroup(path) => json!({"cgroup": path}),
        Who::Netns(name) => json!({"netns": name}),
    }
}

fn reservation(one: &v1::Reservation) -> Value {
    let own = json!({
        "handle": one.handle,
        "interface": one.interface,
        "name": one.name,
        "flows": list(&one.flows, flow),
        "who": one.senders.as_ref().and_then(|senders| senders.who.as_ref()).map(who),
        "waiting": text(&one.waiting),
        "uncovered": text(&one.uncovered),
        "handed_over": one.handed_over,
        "requested_rate_bps": words::requested(one).reserved_rate().bps(),
        "delay_bound_us": Some(one.delay_bound_us).filter(|&bound| bound > 0),
        "pool_bytes": one.pool_bytes,
        "owner_uid": one.owner_uid,
        "owner_pid": Some(one.owner_pid).filter(|&pid| pid > 0),
        "suspended": text(&one.suspended),
        "direction": words::direction(one).to_string(),
        "health": (one.health() != v1::Health::Unspecified).then(|| one.health().word()),
        "health_cause": text(&one.health_cause),
        "counters": counters(one.counters),
    });
    merged(own, demand(words::demand(one)))
}

fn interface(one: &v1::Interface) -> Value {
    let queue = |queue: &v1::Queue| {
        json!({
            "name": queue.name,
            "reserved_bps": queue.reserved_bps,
            "free_bps": queue.free_bps,
            "grantable_bps": queue.grantable_bps,
            "relaxed": queue.relaxed,
            "counters": counters(queue.counters),
        })
    };
    json!({
        "name": one.name,
        "engine": one.engine,
        "discipline": one.discipline,
        "bandwidth_bps": one.bandwidth_bps,
        "rate_bps": words::rate_in_force(one),
        "ceiling_bps": one.ceiling_bps.max(one.bandwidth_bps),
        "exempt": one.exempt,
        "silent_probes": one.silent_probes,
        "download": one.download.as_deref().map(interface),
        "mtu": one.mtu,
        "error_terms": terms(one.error_terms),
        "services": services(one.services()),
        "memory_bytes": one.memory_bytes,
        "memory_used_bytes": one.memory_used_bytes,
        "intake_dropped_packets": one.intake_dropped_packets,
        "suspended": text(&one.suspended),
        "queues": list(&one.queues, queue),
    })
}

fn path(one: &v1::PathState) -> Value {
    let adspec = one.adspec.as_ref().map(|adspec| {
        json!({
            "hops": adspec.hops,
            "bandwidth_bps": Some(adspec.bandwidth_bps).filter(|&bps| bps > 0),
            "latency_us": adspec.latency_us,
            "mtu": adspec.mtu,
            "broken": adspec.broken,
            "services": services(adspec.services()),
            "broken_services": services(adspec.broken_services()),
            "total": terms(adspec.total),
            "since_reshaping": terms(adspec.since_reshaping),
        })
    });
    // As the sender gave it: a size of 0 stays 0.
    let t = one.tspec.unwrap_or_default();
    let sizes =
        json!({"min_packet_bytes": t.min_packet_bytes, "max_packet_bytes": t.max_packet_bytes});
    let own = json!({
        "sender": endpoint(one.sender.as_ref()),
        "previous_hop": text(&one.previous_hop),
        "in_interface": text(&one.in_interface),
        "out_interfaces": one.out_interfaces,
        "non_rsvp_hop": one.non_rsvp_hop,
        "adspec": adspec,
    });
    merged(own, merged(tspec(t.into()), sizes))
}

fn session(one: &v1::SessionState) -> Value {
    let resv = |resv: &v1::ResvState| {
        let own = json!({
            "style": style(resv.style()),
            "senders": list(&resv.senders, |sender| json!(endpoint(Some(sender)))),
            "next_hop": text(&resv.next_hop),
            "interface": text(&resv.interface),
            "handle": Some(resv.handle).filter(|&handle| handle > 0),
            "problem": text(&resv.problem),
            "hops": resv.coverage.as_ref().map(|one| one.hops),
            "partial": resv.coverage.as_ref().map(|one| text(&one.partial)),
            "proxy": resv.coverage.as_ref().map(|one| text(&one.proxy)),
        });
        merged(own, spec(flowspec(resv.flowspec)))
    };
    let session = one.session.clone().unwrap_or_default();
    json!({
        "proto": Protocol(session.protocol as u8),
        "to": endpoint(session.destination.as_ref()),
        "paths": list(&one.paths, path),
        "requests": list(&one.reservations, resv),
        "last_error": text(&one.last_error),
    })
}

fn neighbor(one: &v1::Neighbor) -> Value {
    json!({
        "address": one.address,
        "interface": one.interface,
        "states": one.states,
        "requested_bps": one.reserved_bps,
        "refresh_reduction": one.refresh_reduction,
        "authenticated": one.authenticated,
        "udp": one.udp,
        "silent_ms": one.silent_ms,
    })
}

pub fn status(status: &Status) -> Value {
    let manager = status.manager.clone().unwrap_or_default();
    let (installed, suspended): (Vec<_>, Vec<_>) = manager
        .reservations
        .into_iter()
        .partition(|one| one.suspended.is_empty());
    json!({
        "manager_running": status.manager.is_some(),
        "interfaces": list(&manager.interfaces, interface),
        "reservations": list(&installed, reservation),
        "suspended": list(&suspended, reservation),
        "rsvp": status.rsvp.as_ref().map(|rsvp| json!({
            "sessions": list(&rsvp.sessions, session),
            "neighbors": list(&rsvp.neighbors, neighbor),
            "last_error": text(&rsvp.last_error),
        })),
    })
}
