//! Finding the later pods of a claim. The kubelet prepares a claim for its first pod alone, and the
//! runtime knows nothing of claims, so only the API server can tell.

use std::{convert::Infallible, sync::Arc, time::Duration};

use k8s_openapi::api::resource::v1::ResourceClaim;
use kube::Api;
use tokio::{task::JoinSet, time::sleep};

use crate::{
    api, claim,
    complaint::Complaint,
    node::{Facts, Node},
};

/// It bounds the reads that pods can cause by starting.
const SWEEP_PAUSE: Duration = Duration::from_secs(5);

/// Reads the claims that a new pod is likely to share, and leaves the others for later.
pub async fn handle_new_pod(node: &Arc<Node>, namespace: &str, pod: &str) {
    let mut likely = Vec::new();
    node.change(|facts| {
        let has_claim = facts.claims.values().any(|claim| claim.pods.contains(pod));
        for (uid, claim) in &facts.claims {
            if claim.namespace != namespace || claim.pods.contains(pod) {
                continue;
            }
            if !claim.is_for_one_pod {
                likely.push(uid.clone());
            } else if !has_claim {
                facts.stale_claims.insert(uid.clone());
            }
        }
        // They stay stale if a read fails, or takes longer than the runtime waits.
        facts.stale_claims.extend(likely.iter().cloned());
    });
    let mut reads = JoinSet::new();
    for uid in likely {
        let node = node.clone();
        reads.spawn(async move { refresh(&node, &uid).await });
    }
    reads.join_all().await;
}

/// Reads the stale claims, for ever.
pub async fn run(node: &Node) -> Infallible {
    let mut complaint = Complaint::default();
    let mut last_unlikely = String::new();
    loop {
        let due = due(&node.facts.borrow(), &mut last_unlikely);
        for uid in due {
            if let Err(error) = refresh(node, &uid).await {
                complaint.raise(format_args!("cannot tell which pods use a claim: {error}"));
                break;
            }
        }
        sleep(SWEEP_PAUSE).await;
    }
}

/// The stale claims that are likely to be shared, and the next in turn of the others. Those are
/// many, and every pod without a claim makes them stale again.
fn due(facts: &Facts, last_unlikely: &mut String) -> Vec<String> {
    let is_unlikely = |uid: &String| facts.claims.get(uid).is_some_and(|one| one.is_for_one_pod);
    let stale = facts.stale_claims.iter().cloned();
    let (unlikely, mut due): (Vec<_>, Vec<_>) = stale.partition(is_unlikely);
    let later = unlikely.iter().find(|&uid| uid > last_unlikely);
    if let Some(next) = later.or(unlikely.first()) {
        last_unlikely.clone_from(next);
        due.push(next.clone());
    }
    due
}

async fn refresh(node: &Node, uid: &str) -> anyhow::Result<()> {
    let revision = node.facts.borrow().revision;
    let known = node.facts.borrow().claims.get(uid).cloned();
    if let Some(known) = known {
        let claims = Api::<ResourceClaim>::namespaced(node.client.clone(), &known.namespace);
        let object = api::call(claims.get_opt(&known.name)).await?;
        let object = object.filter(|object| object.metadata.uid.as_deref() == Some(uid));
        update(node, uid, object.as_ref())?;
        // A pod that has come meanwhile may be missing from the answer, so it is read once more.
        if node.facts.borrow().revision != revision {
            return Ok(());
        }
    }
    // Nobody needs to be woken for this.
    node.facts.send_if_modified(|facts| {
        facts.stale_claims.remove(uid);
        false
    });
    Ok(())
}

/// Takes the pods of a claim from its object. With none, the scheduler has given its room away.
fn update(node: &Node, uid: &str, object: Option<&ResourceClaim>) -> std::io::Result<()> {
    let facts = node.facts.borrow().clone();
    let Some((known, object)) = facts.claims.get(uid).zip(object) else {
        return node.set_claim(uid, None);
    };
    // Answers can overtake each other, so an old one must not take a running pod away.
    let may_run = |pod: &String| facts.pods.as_ref().is_none_or(|all| all.contains_key(pod));
    let mut claim = known.clone();
    claim.pods.retain(may_run);
    claim.pods.extend(claim::pods_of(object));
    node.set_claim(uid, Some(claim))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::claim::Claim;

    #[test]
    fn claims_that_were_made_for_one_pod_take_turns() {
        let mut facts = Facts::default();
        for uid in ["a", "b", "shared"] {
            let claim = Claim {
                namespace: "n".into(),
                name: uid.into(),
                is_for_one_pod: uid != "shared",
                pods: [].into(),
                shares: Vec::new(),
            };
            facts.claims.insert(uid.into(), claim);
            facts.stale_claims.insert(uid.into());
        }
        let mut last = String::new();
        for turn in ["a", "b", "a"] {
            assert_eq!(due(&facts, &mut last), ["shared", turn]);
        }
    }
}
