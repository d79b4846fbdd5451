//! rsvpd's counters as Prometheus metrics.

use qos_daemon::metrics::Page;

use crate::api::Rsvp;

pub fn render(rsvp: &mut Rsvp) -> String {
    let (counters, host, mut page) = (rsvp.node.counters(), &rsvp.node.host, Page::new("rsvp"));
    page.gauge(
        "sessions",
        "Sessions with path state",
        &[],
        counters.sessions,
    );
    page.gauge(
        "neighbors",
        "Neighbours heard lately",
        &[],
        rsvp.node.neighbors(rsvp.now()).len() as u64,
    );
    page.gauge(
        "reservations",
        "Reservations held at the manager",
        &[],
        host.manager.handles.len() as u64,
    );
    page.gauge(
        "manager_connected",
        "1 if the manager answers",
        &[],
        host.manager.client.is_ok().into(),
    );
    page.counter(
        "received_messages",
        "Messages that came",
        &[],
        counters.received,
    );
    page.counter("sent_messages", "Messages sent", &[], counters.sent);
    page.counter(
        "unsent_messages",
        "Messages that the kernel refused",
        &[],
        host.send_failures,
    );
    page.counter(
        "dropped_messages",
        "Malformed, unwanted or past a limit",
        &[],
        counters.dropped,
    );
    page.counter(
        "expired_states",
        "States that timed out",
        &[],
        counters.expired,
    );
    page.finish()
}
