//! Writing reports to the status of each claim, and as events on its pods.

mod object;

use std::{
    collections::BTreeMap,
    convert::Infallible,
    time::{Duration, Instant},
};

use k8s_openapi::{
    api::core::v1::{Event, EventSource, ObjectReference},
    apimachinery::pkg::apis::meta::v1::Time,
    jiff::Timestamp,
};
use kube::{
    Api,
    api::{ObjectMeta, PostParams},
};
use object::{Object, wire};
use serde_json::json;
use tokio::time::{sleep, timeout};

use crate::{
    DRIVER, api,
    claim::{Claim, Share},
    complaint::Complaint,
    node::{Facts, Node, Outcome},
    plan::Source,
    report::{Notice, Pace, Report, State},
};

/// How often a report that had to wait is looked at again.
const PERIOD: Duration = Duration::from_secs(2);

#[derive(Debug, thiserror::Error)]
enum Error {
    #[error(
        "the API server drops it: start kube-apiserver with \
         --feature-gates=DRAResourceClaimDeviceStatus=true"
    )]
    GateOff,
    #[error(transparent)]
    Api(#[from] api::Error),
}

/// A claim as it is now.
struct Current<'a> {
    uid: &'a str,
    claim: &'a Claim,
    /// The running pods' names, by UID.
    pods: BTreeMap<&'a str, &'a str>,
    /// One for each share.
    reports: Vec<Report>,
}

/// What has been said of a claim.
#[derive(Default)]
struct Record {
    in_status: Option<Vec<Report>>,
    /// By the index of the share.
    in_events: BTreeMap<usize, Report>,
    pace: Pace,
}

pub async fn run(node: &Node) -> Infallible {
    let mut changes = node.outcome.subscribe();
    let mut records = BTreeMap::<String, Record>::new();
    let mut complaint = Complaint::default();
    loop {
        let outcome = changes.borrow_and_update().clone();
        let facts = node.facts.borrow().clone();
        records.retain(|uid, _| facts.claims.contains_key(uid));
        for uid in facts.claims.keys() {
            let record = records.entry(uid.clone()).or_default();
            let current = Current::of(uid, &facts, &outcome);
            let Some(current) = current.filter(|current| record.is_due(current)) else {
                continue;
            };
            match write(node, &current, record).await {
                Ok(()) => {}
                Err(Error::Api(error)) if error.is_conflict() => {}
                Err(error) => {
                    complaint.raise(format_args!("cannot report a claim's health: {error}"));
                    // Every node tries again, and the API server may have only just come back.
                    if matches!(error, Error::Api(_)) {
                        sleep(PERIOD).await;
                    }
                }
            }
        }
        let _ = timeout(PERIOD, changes.changed()).await;
    }
}

impl<'a> Current<'a> {
    /// `None` while no pod of it runs.
    fn of(uid: &'a str, facts: &'a Facts, outcome: &'a Outcome) -> Option<Self> {
        let claim = facts.claims.get(uid)?;
        let mut pods = BTreeMap::new();
        let mut reports = Vec::new();
        for (index, share) in claim.shares.iter().enumerate() {
            let is_it = |source: &Source| source.claim == uid && source.share == index;
            let all = outcome.reservations.iter();
            let its_own: Vec<_> = all.filter(|one| one.sources.iter().any(is_it)).collect();
            let worst = its_own.iter().map(|one| &one.verdict).max()?;
            for one in its_own {
                let pod = facts.pods.as_ref()?.get(&one.pod)?;
                pods.insert(one.pod.as_str(), pod.name.as_str());
            }
            reports.push(Report::new(share, pods.len(), worst.clone()));
        }
        (!reports.is_empty()).then_some(Self {
            uid,
            claim,
            pods,
            reports,
        })
    }
}

impl Record {
    fn is_due(&self, current: &Current) -> bool {
        let Some(before) = &self.in_status else {
            return true;
        };
        let may_write = self.pace.allows(Instant::now());
        let mut pairs = current.reports.iter().zip(before);
        pairs.any(|(now, before)| now.is_urgent(before) || may_write && now.is_news(before))
    }
}

async fn write(node: &Node, current: &Current<'_>, record: &mut Record) -> Result<(), Error> {
    let object = match Object::get(&node.client, current.claim).await {
        Err(error) if error.is_not_found() => None,
        answer => Some(answer?),
    };
    let is_in_use = |object: &Object| {
        let mut pods = current.pods.keys();
        object.has_uid(current.uid) && pods.any(|pod| object.is_reserved_for(pod))
    };
    let Some(mut object) = object.filter(is_in_use) else {
        record.in_status = Some(current.reports.clone());
        return Ok(());
    };
    let mut has_news = false;
    let shares = current.claim.shares.iter().zip(&current.reports);
    for (index, (share, report)) in shares.enumerate() {
        let old = object.take_device(|entry| is_entry_of(entry, share));
        // After a restart, the status says what the pods have been told.
        let data = old.as_ref().and_then(|old| old.data.as_ref());
        let written: Option<Report> = data.and_then(|data| serde_json::from_slice(&data.raw).ok());
        for notice in report.notices(record.in_events.get(&index).or(written.as_ref())) {
            tell(node, current, &notice).await;
        }
        record.in_events.insert(index, report.clone());
        has_news |= written.is_none_or(|written| report.is_news(&written));
        object.add_device(&entry(share, report, old.as_ref()));
    }
    if has_news {
        object = object.put(&node.client, current.claim).await?;
        record.pace.spend(Instant::now());
    }
    record.in_status = Some(current.reports.clone());
    object.has_devices().then_some(()).ok_or(Error::GateOff)
}

fn is_entry_of(entry: &wire::Device, share: &Share) -> bool {
    entry.driver == DRIVER && entry.device == share.device && entry.share_id == share.id
}

fn entry(share: &Share, report: &Report, old: Option<&wire::Device>) -> wire::Device {
    let seconds = Timestamp::now().as_second();
    let condition = |kind: &str, is_true, reason, message| {
        let status = if is_true { "True" } else { "False" };
        let mut before = old.iter().flat_map(|old| &old.conditions);
        let unchanged = before.find(|one| one.r#type == kind && one.status == status);
        let since = unchanged.and_then(|one| one.last_transition_time);
        wire::Condition {
            r#type: kind.into(),
            status: status.into(),
            reason,
            message,
            last_transition_time: since.or(Some(wire::Time { seconds })),
        }
    };
    let verdict = &report.verdict;
    let is_ready = verdict.state == State::Reserved;
    let detail = if is_ready {
        &report.promise
    } else {
        &verdict.cause
    };
    let state = format!("{:?}", verdict.state);
    let health = format!("{:?}", verdict.health);
    wire::Device {
        driver: DRIVER.into(),
        pool: share.pool.clone(),
        device: share.device.clone(),
        share_id: share.id.clone(),
        conditions: vec![
            condition("Ready", is_ready, state, detail.clone()),
            condition(
                "Healthy",
                verdict.health.is_good(),
                health,
                verdict.describe(),
            ),
        ],
        data: Some(wire::Json {
            raw: json!(report).to_string().into(),
        }),
    }
}

/// An event that is refused, as in a namespace that is being deleted, must not hold up the status.
async fn tell(node: &Node, current: &Current<'_>, notice: &Notice) {
    let Claim {
        namespace, name, ..
    } = current.claim;
    tracing::info!("claim {namespace}/{name}: {}", notice.message);
    let events = Api::<Event>::namespaced(node.client.clone(), namespace);
    let now = Time(Timestamp::now());
    for (&uid, &pod) in &current.pods {
        let event = Event {
            metadata: ObjectMeta {
                generate_name: Some(format!("{pod:.50}-").replace('.', "-")),
                ..ObjectMeta::default()
            },
            involved_object: ObjectReference {
                api_version: Some("v1".into()),
                kind: Some("Pod".into()),
                namespace: Some(namespace.clone()),
                name: Some(pod.into()),
                uid: Some(uid.into()),
                ..ObjectReference::default()
            },
            type_: Some(
                if notice.is_warning {
                    "Warning"
                } else {
                    "Normal"
                }
                .into(),
            ),
            reason: Some(notice.reason.clone()),
            message: Some(format!("claim {name}: {}", notice.message)),
            source: Some(EventSource {
                component: Some("qos-kube".into()),
                host: Some(node.name.clone()),
            }),
            first_timestamp: Some(now.clone()),
            last_timestamp: Some(now.clone()),
            count: Some(1),
            ..Event::default()
        };
        if let Err(error) = api::call(events.create(&PostParams::default(), &event)).await {
            tracing::warn!("cannot record an event on the pod {namespace}/{pod}: {error}");
        }
    }
}
