//! The manager's status as Prometheus metrics. There are none for single reservations, whose
//! number has no bound and whose names belong to their owners.

use intserv::Direction;
use qos_core::Owner;
use qos_daemon::metrics::Exposition;
use qos_proto::v1;

use crate::driver::{Mailbox, Urgency};

/// Each direction of an interface that is scheduled, with its name as a link.
fn directions(interface: &v1::Interface) -> impl Iterator<Item = (String, &v1::Interface)> {
    let named = |download| (Direction::In.link_name(&interface.name), download);
    let download = interface.download.as_deref().map(named);
    std::iter::once((interface.name.clone(), interface)).chain(download)
}

pub async fn render(driver: Mailbox) -> String {
    let request = v1::StatusRequest {
        interfaces_only: true,
        ..Default::default()
    };
    // Any local user can ask for the page.
    let status = driver.call(Urgency::Ordinary, move |driver| {
        let status = driver.status(&Owner::CONFIG, &request);
        (status, driver.health_counts())
    });
    let (status, health_counts) = status.await.unwrap_or_default();
    let mut metrics = Exposition::new("qos");
    for (name, one) in status.interfaces.iter().flat_map(directions) {
        let labels = [("interface", name.as_str())];
        metrics.gauge(
            "in_service",
            "1 if it takes reservations",
            &labels,
            one.suspended.is_empty().into(),
        );
        metrics.gauge(
            "bandwidth_bps",
            "The link's bandwidth",
            &labels,
            one.bandwidth_bps,
        );
        metrics.gauge("rate_bps", "The rate in force", &labels, one.rate_bps);
        metrics.gauge("ceiling_bps", "The highest rate", &labels, one.ceiling_bps);
        metrics.gauge(
            "silent_probes",
            "Probe addresses that do not answer",
            &labels,
            one.silent_probes.len() as u64,
        );
        metrics.gauge(
            "memory_bytes",
            "The budget for pools",
            &labels,
            one.memory_bytes,
        );
        metrics.gauge(
            "memory_used_bytes",
            "What pools take",
            &labels,
            one.memory_used_bytes,
        );
        if let Some(drops) = one.intake_dropped_packets {
            metrics.counter(
                "intake_dropped_packets",
                "Lost before the scheduler",
                &labels,
                drops,
            );
        }
        for queue in &one.queues {
            let labels = [labels[0], ("queue", &queue.name)];
            let counters = queue.counters.unwrap_or_default();
            metrics.gauge(
                "reserved_bps",
                "Link bandwidth held",
                &labels,
                queue.reserved_bps,
            );
            metrics.gauge(
                "free_bps",
                "Link bandwidth left to reserve",
                &labels,
                queue.free_bps,
            );
            metrics.gauge(
                "backlog_bytes",
                "Bytes waiting",
                &labels,
                counters.backlog_bytes,
            );
            metrics.counter(
                "sent_packets",
                "Packets sent",
                &labels,
                counters.sent_packets,
            );
            metrics.counter("sent_bytes", "Bytes sent", &labels, counters.sent_bytes);
            metrics.counter(
                "dropped_packets",
                "Packets dropped",
                &labels,
                counters.dropped_packets,
            );
        }
    }
    for ((interface, health), count) in &health_counts {
        let labels = [("interface", interface.as_str()), ("health", health.word())];
        metrics.gauge("reservations", "Reservations, by health", &labels, *count);
    }
    metrics.finish()
}
