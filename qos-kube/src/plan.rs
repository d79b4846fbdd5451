//! The reservations that claims and pods call for, and how those differ from the manager's.

use std::collections::BTreeMap;

use intserv::{Direction, FlowPattern, Rate, SpecError};
use qos_proto::v1;

use crate::{
    capacity,
    claim::{Claim, capacity_name},
    parameters::Parameters,
    pod::Pod,
};

/// Marks our reservations in the manager, so that the next agent finds them.
const KEY: u64 = u64::from_be_bytes(*b"qos-kube");
/// The manager's limit.
const MAX_NAME: usize = 64;

pub fn is_ours(reservation: &v1::Reservation) -> bool {
    reservation.key == KEY && reservation.owner_uid == 0
}

/// Why no reservation can be asked for.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
pub enum Error {
    #[error(
        "a hostNetwork pod is covered by its cgroup, and this one has none of its own: turn \
         hostNetwork off, or set the kubelet's cgroupsPerQOS"
    )]
    NoCgroup,
    #[error(
        "two of the pod's requests cover the same traffic with different parameters: give them \
         the same, or different `ports`"
    )]
    Clash,
    #[error("the node's qos-manager no longer manages the {} of {device}", capacity_name(*direction))]
    Unmanaged {
        device: String,
        direction: Direction,
    },
    #[error(transparent)]
    Spec(#[from] SpecError),
}

/// One share of a claim.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Source {
    pub claim: String,
    pub share: usize,
}

/// The packets that one reservation covers.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord)]
pub struct Traffic {
    /// The pod's UID.
    pub pod: String,
    device: String,
    direction: Direction,
    flows: Vec<FlowPattern>,
}

/// One reservation that should be there.
#[derive(Debug, Clone)]
pub struct Want {
    pub traffic: Traffic,
    pub sources: Vec<Source>,
    pub pod: Pod,
    rate: Rate,
    parameters: Parameters,
    has_clash: bool,
}

/// A packet belongs to one reservation, and a reservation to one sender. So a pod's requests for
/// the same traffic add up, and the pods that use one claim get equal parts of it.
pub fn wants(claims: &BTreeMap<String, Claim>, pods: &BTreeMap<String, Pod>) -> Vec<Want> {
    let mut wants = BTreeMap::new();
    for (claim_uid, claim) in claims {
        let running = claim.pods.iter().filter_map(|uid| pods.get_key_value(uid));
        let running: Vec<_> = running.collect();
        for (index, share) in claim.shares.iter().enumerate() {
            for (direction, rate) in share.rates() {
                for &(pod_uid, pod) in &running {
                    let traffic = Traffic {
                        pod: pod_uid.clone(),
                        device: share.device.clone(),
                        direction,
                        flows: share.parameters.flows(),
                    };
                    let want = wants.entry(traffic.clone()).or_insert_with(|| Want {
                        traffic,
                        sources: Vec::new(),
                        pod: pod.clone(),
                        rate: Rate::ZERO,
                        parameters: share.parameters.clone(),
                        has_clash: false,
                    });
                    let part = rate.scale(1, running.len() as u64);
                    want.rate = want.rate.saturating_add(part);
                    want.has_clash |= !want.parameters.is_like(&share.parameters);
                    want.sources.push(Source {
                        claim: claim_uid.clone(),
                        share: index,
                    });
                }
            }
        }
    }
    wants.into_values().collect()
}

impl Want {
    pub fn request(&self, interfaces: &[v1::Interface]) -> Result<v1::AddRequest, Error> {
        let who = self.pod.who.as_ref().ok_or(Error::NoCgroup)?;
        if self.has_clash {
            return Err(Error::Clash);
        }
        let Traffic {
            device, direction, ..
        } = &self.traffic;
        let unmanaged = || Error::Unmanaged {
            device: device.clone(),
            direction: *direction,
        };
        let is_it = |one: &&v1::Interface| capacity::device_name(&one.name) == *device;
        let interface = interfaces.iter().find(is_it).ok_or_else(unmanaged)?;
        let link = capacity::link(interface, *direction).ok_or_else(unmanaged)?;
        let name = format!("{}/{}", self.pod.namespace, self.pod.name);
        Ok(v1::AddRequest {
            interface: interface.name.clone(),
            incoming: *direction == Direction::In,
            flows: self.traffic.flows.iter().map(|&flow| flow.into()).collect(),
            flowspec: Some(capacity::demand(link, &self.parameters, self.rate)?.into()),
            name: name[..name.floor_char_boundary(MAX_NAME)].into(),
            senders: Some(v1::Senders {
                hand_over: true,
                ..v1::Senders::of(Some(who))
            }),
            key: KEY,
            on_behalf_of_uid: None,
        })
    }
}

/// Whether `held` is the reservation of `request`, at whatever rate.
pub fn is_for(held: &v1::Reservation, request: &v1::AddRequest) -> bool {
    held.senders == request.senders
        && held.interface == request.interface
        && held.incoming == request.incoming
        && held.flows == request.flows
}

/// What to do for one request.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Step {
    /// This sorts first, since it makes room for the others.
    Shrink {
        handle: u64,
    },
    Keep,
    Grow {
        handle: u64,
    },
    Add,
}

pub fn step(request: &v1::AddRequest, ours: &[v1::Reservation]) -> Step {
    let Some(held) = ours.iter().find(|held| is_for(held, request)) else {
        return Step::Add;
    };
    // A claim's parameters never change, so only the rate can differ.
    let rate = |flowspec: Option<v1::Flowspec>| Some(flowspec?.tspec?.rate_bps);
    let handle = held.handle;
    match rate(request.flowspec).cmp(&rate(held.requested)) {
        std::cmp::Ordering::Less => Step::Shrink { handle },
        std::cmp::Ordering::Equal => Step::Keep,
        std::cmp::Ordering::Greater => Step::Grow { handle },
    }
}

#[cfg(test)]
mod tests {
    use intserv::Who;
    use serde_json::{Value, json};

    use super::*;
    use crate::{capacity::tests::ethernet, claim::Share};

    fn claim(pods: &[&str], mbit: u64, config: Value) -> Claim {
        let mut parameters = Parameters::default();
        parameters.overlay(&config).unwrap();
        Claim {
            namespace: "n".into(),
            name: "c".into(),
            is_for_one_pod: false,
            pods: pods.iter().map(|&uid| uid.into()).collect(),
            shares: vec![Share {
                id: None,
                pool: "node".into(),
                device: "eth0".into(),
                egress_bps: mbit * 1_000_000,
                ingress_bps: 0,
                parameters,
            }],
        }
    }

    fn requests(claims: &[Claim], running: &[&str]) -> Vec<Result<v1::AddRequest, Error>> {
        let pod = |&uid: &&str| {
            let pod = Pod {
                namespace: "n".into(),
                name: uid.repeat(100),
                sandbox: uid.into(),
                who: (uid != "host").then(|| Who::Netns(uid.into())),
                has_started: false,
            };
            (uid.to_owned(), pod)
        };
        let uids = (0..).map(|number: u32| number.to_string());
        let claims = uids.zip(claims.iter().cloned()).collect();
        let wants = wants(&claims, &running.iter().map(pod).collect());
        let interfaces = [ethernet(20_000_000)];
        wants.iter().map(|want| want.request(&interfaces)).collect()
    }

    fn mbit(claims: &[Claim], running: &[&str]) -> Vec<u64> {
        let rate = |request: v1::AddRequest| request.flowspec.unwrap().tspec.unwrap().rate_bps;
        let requests = requests(claims, running).into_iter();
        requests.map(|one| rate(one.unwrap()) / 1_000_000).collect()
    }

    #[test]
    fn the_running_pods_of_a_claim_get_equal_parts() {
        let shared = [claim(&["a", "b", "c"], 12, json!({}))];
        assert_eq!(mbit(&shared, &["other"]), [0; 0]);
        assert_eq!(mbit(&shared, &["a", "other"]), [12]);
        assert_eq!(mbit(&shared, &["a", "b", "c"]), [4, 4, 4]);
    }

    #[test]
    fn requests_for_the_same_traffic_add_up_if_they_are_alike() {
        let beside = |config| [claim(&["a"], 2, json!({})), claim(&["a"], 3, config)];
        assert_eq!(
            mbit(&beside(json!({"service": "controlled-load"})), &["a"]),
            [5]
        );
        assert_eq!(
            mbit(&beside(json!({"delay": "20ms", "ports": 80})), &["a"]),
            [2, 3]
        );
        let clashing = requests(&beside(json!({"delay": "20ms"})), &["a"]);
        assert_eq!(clashing, [Err(Error::Clash)]);
    }

    #[test]
    fn a_pod_that_cannot_be_covered_is_refused() {
        let host = requests(&[claim(&["host"], 1, json!({}))], &["host"]);
        assert_eq!(host, [Err(Error::NoCgroup)]);
        let mut both = claim(&["a"], 1, json!({}));
        both.shares[0].ingress_bps = 1000;
        let requests = requests(&[both], &["a"]);
        assert!(matches!(
            requests[..],
            [Ok(_), Err(Error::Unmanaged { .. })]
        ));
    }

    #[test]
    fn what_the_manager_holds_is_kept_or_resized() {
        let request = |pod, mbit| {
            let mut all = requests(&[claim(&[pod], mbit, json!({}))], &[pod]);
            all.remove(0).unwrap()
        };
        let added = request("a", 6);
        assert_eq!(added.name.len(), MAX_NAME);
        let ours = [v1::Reservation {
            handle: 7,
            interface: added.interface,
            senders: added.senders,
            requested: added.flowspec,
            ..Default::default()
        }];
        assert_eq!(step(&request("a", 6), &ours), Step::Keep);
        assert_eq!(step(&request("a", 3), &ours), Step::Shrink { handle: 7 });
        assert_eq!(step(&request("a", 9), &ours), Step::Grow { handle: 7 });
        assert_eq!(step(&request("b", 6), &ours), Step::Add);
    }
}
