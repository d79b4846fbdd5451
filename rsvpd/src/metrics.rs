//! rsvpd's counters as Prometheus metrics.

use qos_daemon::metrics::Exposition;

use crate::api::Rsvp;

pub fn render(rsvp: &mut Rsvp) -> String {
    let counters = rsvp.node.counters();
    let host = &rsvp.node.host;
    let mut metrics = Exposition::new("rsvp");
    metrics.gauge(
        "sessions",
        "Sessions with path state",
        &[],
        counters.sessions,
    );
    metrics.gauge(
        "neighbors",
        "Neighbours heard lately",
        &[],
        rsvp.node.neighbors(rsvp.now()).len() as u64,
    );
    metrics.gauge(
        "reservations",
        "Reservations held at the manager",
        &[],
        host.manager.handles.len() as u64,
    );
    metrics.gauge(
        "manager_connected",
        "1 if the manager answers",
        &[],
        host.manager.calls.is_ok().into(),
    );
    metrics.counter(
        "received_messages",
        "Messages that came",
        &[],
        counters.received,
    );
    metrics.counter("sent_messages", "Messages sent", &[], counters.sent);
    metrics.counter(
        "unsent_messages",
        "Messages that the kernel refused",
        &[],
        host.send_failures,
    );
    metrics.counter(
        "dropped_messages",
        "Malformed, unwanted or past a limit",
        &[],
        counters.dropped,
    );
    metrics.counter(
        "expired_states",
        "States that timed out",
        &[],
        counters.expired,
    );
    metrics.counter(
        "neighbor_restarts",
        "Restarts of neighbours that were noticed",
        &[],
        counters.restarts,
    );
    metrics.finish()
}
