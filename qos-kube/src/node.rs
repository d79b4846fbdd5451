//! What the agent's tasks share.

use std::{
    collections::{BTreeMap, BTreeSet},
    io,
};

use kube::Client;
use tokio::sync::watch;

use crate::{
    capacity::Offer, checkpoint::Checkpoint, claim::Claim, plan::Source, pod::Pod, report::Verdict,
};

pub struct Node {
    pub name: String,
    pub client: Client,
    pub facts: watch::Sender<Facts>,
    pub outcome: watch::Sender<Outcome>,
    checkpoint: Checkpoint,
}

/// What the kubelet and the runtime have told us.
#[derive(Debug, Clone, Default)]
pub struct Facts {
    /// It counts the changes.
    pub revision: u64,
    /// The prepared claims, by UID.
    pub claims: BTreeMap<String, Claim>,
    /// Those of them that may have pods which we do not know of.
    pub stale_claims: BTreeSet<String>,
    /// The running pods, by UID. `None` until the runtime has first listed them.
    pub pods: Option<BTreeMap<String, Pod>>,
    pub has_runtime: bool,
    pub has_kubelet: bool,
}

/// What the manager has made of the facts.
#[derive(Debug, Clone, Default, PartialEq)]
pub struct Outcome {
    /// That of the facts.
    pub revision: u64,
    /// `None` while the node could not serve a new claim.
    pub offers: Option<Vec<Offer>>,
    pub reservations: Vec<Judged>,
}

/// A reservation that should be there, and how it fares.
#[derive(Debug, Clone, PartialEq)]
pub struct Judged {
    /// The pod's UID.
    pub pod: String,
    pub sandbox: String,
    pub sources: Vec<Source>,
    pub verdict: Verdict,
}

impl Node {
    pub fn new(name: String, client: Client, checkpoint: Checkpoint) -> Self {
        let facts = Facts {
            claims: checkpoint.load(),
            ..Facts::default()
        };
        Self {
            name,
            client,
            facts: watch::Sender::new(facts),
            outcome: watch::Sender::default(),
            checkpoint,
        }
    }

    pub fn change(&self, change: impl FnOnce(&mut Facts)) {
        self.facts.send_modify(|facts| {
            change(facts);
            facts.revision += 1;
        });
    }

    /// Puts a claim in, or with `None` takes it out. Nothing changes unless that can be saved.
    pub fn set_claim(&self, uid: &str, claim: Option<Claim>) -> io::Result<()> {
        let mut claims = self.facts.borrow().claims.clone();
        if claims.get(uid) == claim.as_ref() {
            return Ok(());
        }
        match claim {
            Some(claim) => claims.insert(uid.into(), claim),
            None => claims.remove(uid),
        };
        self.checkpoint.save(&claims)?;
        self.change(|facts| facts.claims = claims);
        Ok(())
    }

    /// Waits until the manager has been asked for all that is known now.
    pub async fn settled(&self) {
        let revision = self.facts.borrow().revision;
        let mut outcome = self.outcome.subscribe();
        // It fails only without a sender, and we have that.
        let _ = outcome.wait_for(|now| now.revision >= revision).await;
    }
}
