//! One scrape's worth of metrics.

use std::collections::HashMap;

use prometheus_client::{
    encoding::text::encode,
    metrics::{counter::Counter, family::Family, gauge::Gauge},
    registry::Registry,
};

type Labels = Vec<(&'static str, String)>;

/// Values that a daemon has counted already, on their way to text.
#[derive(Debug)]
pub struct Exposition {
    registry: Registry,
    gauges: HashMap<&'static str, Family<Labels, Gauge>>,
    counters: HashMap<&'static str, Family<Labels, Counter>>,
}

fn owned(labels: &[(&'static str, &str)]) -> Labels {
    labels
        .iter()
        .map(|&(key, value)| (key, value.into()))
        .collect()
}

impl Exposition {
    /// No metrics yet. Their names will start with `prefix`.
    pub fn new(prefix: &'static str) -> Self {
        Self {
            registry: Registry::with_prefix(prefix),
            gauges: HashMap::new(),
            counters: HashMap::new(),
        }
    }

    /// Adds a value that goes up and down.
    pub fn gauge(
        &mut self,
        name: &'static str,
        help: &str,
        labels: &[(&'static str, &str)],
        value: u64,
    ) {
        let family = self.gauges.entry(name).or_insert_with(|| {
            let family = Family::default();
            self.registry.register(name, help, family.clone());
            family
        });
        family.get_or_create(&owned(labels)).set(value as i64);
    }

    /// Adds a value that only grows.
    pub fn counter(
        &mut self,
        name: &'static str,
        help: &str,
        labels: &[(&'static str, &str)],
        value: u64,
    ) {
        let family = self.counters.entry(name).or_insert_with(|| {
            let family = Family::default();
            self.registry.register(name, help, family.clone());
            family
        });
        family.get_or_create(&owned(labels)).inc_by(value);
    }

    /// The metrics as OpenMetrics text.
    pub fn finish(self) -> String {
        let mut text = String::new();
        // Writing to a string cannot fail.
        let _ = encode(&mut text, &self.registry);
        text
    }
}

#[cfg(test)]
mod tests {
    #[test]
    fn a_label_stays_plain_text() {
        let mut metrics = super::Exposition::new("qos");
        metrics.counter("sent", "Sent", &[("name", "a\"} 1\n\\")], 7);
        assert!(
            metrics
                .finish()
                .contains(r#"qos_sent_total{name="a\"} 1\n\\"} 7"#)
        );
    }
}
