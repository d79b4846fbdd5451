//! The manager's status as Prometheus metrics. There are none for single reservations, whose
//! number has no bound and whose names belong to their owners.

use qos_core::Owner;
use qos_daemon::metrics::Page;
use qos_proto::v1;

use crate::driver::{Mailbox, Urgency};

pub async fn render(driver: Mailbox) -> String {
    let request = v1::StatusRequest {
        interfaces_only: true,
        ..Default::default()
    };
    // Any local user can ask for the page.
    let status = driver.call(Urgency::Ordinary, move |driver| {
        driver.status(&Owner::CONFIG, &request)
    });
    let status = status.await.unwrap_or_default();
    let mut page = Page::new("qos");
    for one in &status.interfaces {
        let labels = [("interface", one.name.as_str())];
        page.gauge(
            "in_service",
            "1 if it takes reservations",
            &labels,
            one.suspended.is_empty().into(),
        );
        page.gauge(
            "bandwidth_bps",
            "The link's bandwidth",
            &labels,
            one.bandwidth_bps,
        );
        page.gauge(
            "memory_bytes",
            "The budget for pools",
            &labels,
            one.memory_bytes,
        );
        page.gauge(
            "memory_used_bytes",
            "What pools take",
            &labels,
            one.memory_used_bytes,
        );
        if let Some(drops) = one.intake_dropped_packets {
            page.counter(
                "intake_dropped_packets",
                "Lost before the scheduler",
                &labels,
                drops,
            );
        }
        for queue in &one.queues {
            let labels = [labels[0], ("queue", &queue.name)];
            let counters = queue.counters.unwrap_or_default();
            page.gauge(
                "reserved_bps",
                "Link bandwidth held",
                &labels,
                queue.reserved_bps,
            );
            page.gauge(
                "free_bps",
                "Link bandwidth left to reserve",
                &labels,
                queue.free_bps,
            );
            page.gauge(
                "backlog_bytes",
                "Bytes waiting",
                &labels,
                counters.backlog_bytes,
            );
            page.counter(
                "sent_packets",
                "Packets sent",
                &labels,
                counters.sent_packets,
            );
            page.counter("sent_bytes", "Bytes sent", &labels, counters.sent_bytes);
            page.counter(
                "dropped_packets",
                "Packets dropped",
                &labels,
                counters.dropped_packets,
            );
        }
    }
    page.finish()
}
