//! The manager's side: each round reads what it holds, and makes that what the plan wants.
//!
//! Each reservation is handed over to its pod at once. So the manager keeps it without us, restores
//! it when it restarts, and ends it with the pod.

use std::{
    collections::BTreeMap,
    convert::Infallible,
    time::{Duration, Instant},
};

use qos_proto::{ConnectError, Daemon, ManagerClient, full_status, runtime_dir, v1};
use tokio::time::timeout;
use tonic::{Code, Status};

use crate::{
    capacity,
    complaint::Complaint,
    node::{Facts, Judged, Node, Outcome},
    plan::{self, Step, Traffic, Want},
    report::{State, Verdict},
};

/// The manager judges health each second.
const PERIOD: Duration = Duration::from_secs(1);
const RPC_TIMEOUT: Duration = Duration::from_secs(10);
/// When what was refused is asked for again, if nothing has changed here.
const RETRY_AFTER: Duration = Duration::from_secs(3);

#[derive(Debug, thiserror::Error)]
enum Error {
    #[error(transparent)]
    Connect(#[from] ConnectError),
    #[error("the node's qos-manager has stopped: {}", .0.message())]
    Stopped(#[from] Status),
    #[error("the node's qos-manager has not answered in {RPC_TIMEOUT:?}")]
    Timeout(#[from] tokio::time::error::Elapsed),
}

pub async fn run(node: &Node) -> Infallible {
    let mut changes = node.facts.subscribe();
    let mut complaint = Complaint::default();
    let mut session = None;
    loop {
        let facts = changes.borrow_and_update().clone();
        let pods = facts.pods.as_ref();
        let wants = pods.map(|pods| plan::wants(&facts.claims, pods));
        let outcome = match round(&mut session, &facts, wants.as_deref()).await {
            Ok(outcome) => {
                complaint.clear();
                outcome
            }
            Err(error) => {
                complaint.raise(&error);
                let lost = |want| judged(want, Verdict::failed(State::Lost, &error));
                Outcome {
                    revision: facts.revision,
                    offers: None,
                    reservations: wants.iter().flatten().map(lost).collect(),
                }
            }
        };
        if *node.outcome.borrow() != outcome {
            node.outcome.send_replace(outcome);
        }
        let _ = timeout(PERIOD, changes.changed()).await;
    }
}

fn judged(want: &Want, verdict: Verdict) -> Judged {
    Judged {
        pod: want.traffic.pod.clone(),
        sandbox: want.pod.sandbox.clone(),
        sources: want.sources.clone(),
        verdict,
    }
}

/// `wants` is `None` until the pods are known, and nothing may be ended before that. A failure
/// ends the session, so the next round starts from all that the manager holds.
async fn round(
    kept: &mut Option<Session>,
    facts: &Facts,
    wants: Option<&[Want]>,
) -> Result<Outcome, Error> {
    let mut session = match kept.take() {
        Some(session) => session,
        None => timeout(RPC_TIMEOUT, Session::open()).await??,
    };
    timeout(RPC_TIMEOUT, session.read()).await??;
    // This is before any change, while the links and the reservations agree.
    let offers = capacity::offers(&session.interfaces, &session.ours);
    if facts.revision != session.revision || session.retried_at.elapsed() >= RETRY_AFTER {
        session.refusals.clear();
        session.revision = facts.revision;
        session.retried_at = Instant::now();
    }
    let reservations = match wants {
        Some(wants) => session.reconcile(wants).await?,
        None => Vec::new(),
    };
    *kept = Some(session);
    Ok(Outcome {
        revision: facts.revision,
        offers: (facts.has_kubelet && facts.has_runtime).then_some(offers),
        reservations,
    })
}

/// What we know of one run of the manager.
struct Session {
    client: ManagerClient,
    interfaces: Vec<v1::Interface>,
    ours: Vec<v1::Reservation>,
    /// The causes of those since `retried_at`, at which time the facts had `revision`.
    refusals: BTreeMap<Traffic, String>,
    retried_at: Instant,
    revision: u64,
}

async fn connect() -> Result<ManagerClient, ConnectError> {
    let channel = Daemon::Manager.connect(&runtime_dir()).await?;
    Ok(ManagerClient::new(channel))
}

/// Tells a manager that says no from one that has gone.
fn answer<T>(result: Result<tonic::Response<T>, Status>) -> Result<Result<T, String>, Error> {
    let has_gone = |status: &Status| {
        let is_from_transport = std::error::Error::source(status).is_some();
        is_from_transport || matches!(status.code(), Code::Unavailable | Code::Cancelled)
    };
    match result {
        Ok(response) => Ok(Ok(response.into_inner())),
        Err(status) if has_gone(&status) => Err(status.into()),
        Err(refusal) => Ok(Err(refusal.message().into())),
    }
}

impl Session {
    async fn open() -> Result<Self, Error> {
        let mut client = connect().await?;
        let mut ours = full_status(&mut client).await?.reservations;
        ours.retain(plan::is_ours);
        let count = ours.len();
        tracing::info!("connected to qos-manager, which holds {count} reservations of ours");
        Ok(Self {
            client,
            interfaces: Vec::new(),
            ours,
            refusals: BTreeMap::new(),
            retried_at: Instant::now(),
            revision: 0,
        })
    }

    /// Reads the links and our own reservations, which is cheap however many others there are.
    async fn read(&mut self) -> Result<(), Error> {
        let handles: Vec<u64> = self.ours.drain(..).map(|one| one.handle).collect();
        let mut page = 0;
        loop {
            let request = v1::StatusRequest {
                interfaces_only: handles.is_empty(),
                handles: handles.clone(),
                page,
            };
            let status = self.client.status(request).await?.into_inner();
            if page == 0 {
                self.interfaces = status.interfaces;
            }
            self.ours.extend(status.reservations);
            page = status.next_page;
            if page == 0 {
                return Ok(());
            }
        }
    }

    async fn reconcile(&mut self, wants: &[Want]) -> Result<Vec<Judged>, Error> {
        let mut all = Vec::new();
        let mut requests = Vec::new();
        for want in wants {
            match want.request(&self.interfaces) {
                Ok(request) => requests.push((want, request)),
                Err(error) => all.push(judged(want, Verdict::failed(State::Refused, error))),
            }
        }
        for held in std::mem::take(&mut self.ours) {
            if requests
                .iter()
                .any(|(_, request)| plan::is_for(&held, request))
            {
                self.ours.push(held);
                continue;
            }
            let handle = held.handle;
            let deleted = self.client.delete(v1::DeleteRequest { handle });
            // It may have ended with its pod already.
            let _ = answer(timeout(RPC_TIMEOUT, deleted).await?)?;
        }
        requests.sort_by_cached_key(|(_, request)| plan::step(request, &self.ours));
        for (want, request) in requests {
            if !self.refusals.contains_key(&want.traffic)
                && let Err(cause) = timeout(RPC_TIMEOUT, self.apply(&request)).await??
            {
                self.refusals.insert(want.traffic.clone(), cause);
            }
            let held = self.ours.iter().find(|held| plan::is_for(held, &request));
            let verdict = match (self.refusals.get(&want.traffic), held) {
                (None, Some(held)) => Verdict::of(held),
                (cause, _) => Verdict::failed(State::Refused, cause.cloned().unwrap_or_default()),
            };
            all.push(judged(want, verdict));
        }
        Ok(all)
    }

    /// The inner error is the cause of a refusal.
    async fn apply(&mut self, request: &v1::AddRequest) -> Result<Result<(), String>, Error> {
        let result = match plan::step(request, &self.ours) {
            Step::Keep => return Ok(Ok(())),
            // The end of this connection is what hands the reservation over.
            Step::Add => connect().await?.add(request.clone()).await,
            Step::Shrink { handle } | Step::Grow { handle } => {
                let change = v1::ModifyRequest {
                    handle,
                    flowspec: request.flowspec,
                    flows: None,
                };
                self.client.modify(change).await
            }
        };
        Ok(answer(result)?.map(|granted| {
            self.ours.retain(|one| one.handle != granted.handle);
            self.ours.push(granted);
        }))
    }
}
