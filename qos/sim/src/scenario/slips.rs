//! Scenarios that run, and are unlikely to do what their author meant.

use std::time::Duration;

use intserv::duration::show;

use super::{Fault, Kind, Scenario, SourceConfig};

impl Scenario {
    pub(super) fn slips(&self) -> Vec<Fault> {
        let mut slips = Vec::new();
        for (index, link) in self.links.iter().enumerate() {
            let mut add = |key: &str, message| {
                slips.push(Fault::of("link", index, &link.name, message).at(key));
            };
            if let Some(message) = self.outlasts("delay", link.delay.0) {
                add("delay", message);
            }
            let Some(policy) = &link.discipline else {
                continue;
            };
            for slip in policy.slips(link.bandwidth) {
                add(&format!("discipline.{}", slip.place(policy)), slip.message);
            }
            if !policy.filter_list().is_empty() {
                let message = "the simulator uses no filters: give each source a `class`";
                add(
                    &format!("discipline.{}.filter", policy.name()),
                    message.into(),
                );
            }
        }
        for (index, source) in self.sources.iter().enumerate() {
            self.source_slips(source, |key, message| {
                slips.push(Fault::of("source", index, &source.name, message).at(key));
            });
        }
        slips
    }

    fn outlasts(&self, key: &str, time: Duration) -> Option<String> {
        (time >= self.duration.0).then(|| {
            format!(
                "its {key} is {}, and the run ends at {}: lower it, or raise the duration",
                show(time),
                show(self.duration.0)
            )
        })
    }

    fn source_slips(&self, source: &SourceConfig, mut add: impl FnMut(&str, String)) {
        for (key, time) in [
            ("start", source.start),
            ("delay", source.delay),
            ("jitter", source.jitter),
        ] {
            if let Some(message) = self.outlasts(key, time.0) {
                add(key, message);
            }
        }
        if source.stop.is_some_and(|stop| stop.0 <= source.start.0) {
            let message = "it never sends: stop counts from the start of the run, so it must \
                               be after start";
            add("stop", message.into());
        }
        if source
            .greedy
            .iter()
            .flatten()
            .any(|[from, to]| from.0 >= to.0)
        {
            let message = "a greedy period is empty: give the times at which it starts and ends";
            add("greedy", message.into());
        }
        if source.kind == Kind::Tcp
            && source.greedy.as_ref().is_some_and(Vec::is_empty)
            && source.burst.is_none()
        {
            let message = "it never sends: give greedy a period, or leave it out for always";
            add("greedy", message.into());
        }
        let size = u64::from(source.size());
        if let Some(window) = source.window.filter(|window| window.get() < size) {
            let message = format!(
                "a window counts bytes, and {window} is less than one packet: write for example \
                 \"64KiB\""
            );
            add("window", message);
        }
    }
}
