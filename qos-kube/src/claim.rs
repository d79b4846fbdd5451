//! What we keep of an allocated ResourceClaim.

use std::collections::BTreeSet;

use intserv::{Direction, Rate, SpecError};
use k8s_openapi::api::resource::v1::{
    DeviceAllocationConfiguration, DeviceRequestAllocationResult, ResourceClaim,
};
use serde::{Deserialize, Serialize};

use crate::{DRIVER, parameters, parameters::Parameters, quantity};

/// The capacity that stands for a direction.
pub fn capacity_name(direction: Direction) -> &'static str {
    match direction {
        Direction::Out => "egress",
        Direction::In => "ingress",
    }
}

/// Why a claim cannot be served.
#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("it is not allocated")]
    NotAllocated,
    #[error(
        "it is reserved for no pod by name, so we cannot tell whose it is: give each pod a claim"
    )]
    NoPod,
    #[error(
        "the scheduler has allocated the whole link: start kube-scheduler with \
         --feature-gates=DRAConsumableCapacity=true, and make the claim again"
    )]
    Unshared,
    #[error("it has parameters for the driver `{0}`, which nothing would read: write `{DRIVER}`")]
    Misspelt(String),
    #[error("request `{0}` asks for no bandwidth: give it `capacity.requests.egress`, such as 12M")]
    Empty(String),
    #[error("request `{0}`: {1}")]
    Parameters(String, parameters::Error),
    #[error("request `{0}`: {1}")]
    Spec(String, SpecError),
    #[error("request `{0}`: `{1}` is no rate in bit/s, such as 12M")]
    Quantity(String, String),
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Claim {
    pub namespace: String,
    pub name: String,
    /// It was made from a template for one pod, so another is unlikely to use it.
    pub is_for_one_pod: bool,
    /// The UIDs of the pods that use it.
    pub pods: BTreeSet<String>,
    pub shares: Vec<Share>,
}

/// The part of one link that the scheduler has given to one request.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Share {
    pub id: Option<String>,
    pub pool: String,
    pub device: String,
    pub egress_bps: u64,
    pub ingress_bps: u64,
    pub parameters: Parameters,
}

impl Claim {
    pub fn read(object: &ResourceClaim) -> Result<Self, Error> {
        let status = object.status.as_ref();
        let allocation = status.and_then(|status| status.allocation.as_ref()?.devices.as_ref());
        let allocation = allocation.ok_or(Error::NotAllocated)?;
        let configs = allocation.config.as_deref().unwrap_or_default();
        if let Some(driver) = configs.iter().find_map(misspelt_driver) {
            return Err(Error::Misspelt(driver.into()));
        }
        // Admin access only looks at a device, and the scheduler sets nothing aside for it.
        let ours = (allocation.results.iter().flatten())
            .filter(|result| result.driver == DRIVER && result.admin_access != Some(true));
        let shares = ours.map(|result| Share::read(result, configs));
        let mut owners = object.metadata.owner_references.iter().flatten();
        let pods = pods_of(object);
        if pods.is_empty() {
            return Err(Error::NoPod);
        }
        Ok(Self {
            namespace: object.metadata.namespace.clone().unwrap_or_default(),
            name: object.metadata.name.clone().unwrap_or_default(),
            is_for_one_pod: owners.any(|owner| owner.kind == "Pod"),
            pods,
            shares: shares.collect::<Result<_, _>>()?,
        })
    }
}

/// Kubernetes takes any driver's name, and each driver passes over the others' parameters.
fn misspelt_driver(config: &DeviceAllocationConfiguration) -> Option<&str> {
    const MOST_SLIPS: usize = 2;
    let driver = config.opaque.as_ref()?.driver.as_str();
    let slips = strsim::damerau_levenshtein(driver, DRIVER);
    // `gpu.internal` is somebody else's.
    let is_near = slips == 1 || driver.starts_with("qos") && slips == MOST_SLIPS;
    is_near.then_some(driver)
}

/// The UIDs of the pods that the scheduler has let use it.
pub fn pods_of(object: &ResourceClaim) -> BTreeSet<String> {
    let statuses = object.status.iter();
    let consumers = statuses.flat_map(|status| status.reserved_for.iter().flatten());
    let pods = consumers.filter(|consumer| consumer.resource == "pods");
    pods.map(|pod| pod.uid.clone()).collect()
}

impl Share {
    fn read(
        result: &DeviceRequestAllocationResult,
        configs: &[DeviceAllocationConfiguration],
    ) -> Result<Self, Error> {
        let request = || result.request.clone();
        let consumed = result.consumed_capacity.as_ref().ok_or(Error::Unshared)?;
        let bps = |direction| match consumed.get(capacity_name(direction)) {
            None => Ok(0),
            Some(given) => {
                quantity::parse(&given.0).ok_or_else(|| Error::Quantity(request(), given.0.clone()))
            }
        };
        let share = Self {
            id: result.share_id.clone(),
            pool: result.pool.clone(),
            device: result.device.clone(),
            egress_bps: bps(Direction::Out)?,
            ingress_bps: bps(Direction::In)?,
            parameters: parameters_of(&result.request, configs)
                .map_err(|error| Error::Parameters(request(), error))?,
        };
        if share.rates().next().is_none() {
            return Err(Error::Empty(request()));
        }
        for (_, rate) in share.rates() {
            let demand = share.parameters.demand(rate, None);
            demand.map_err(|error| Error::Spec(request(), error))?;
        }
        Ok(share)
    }

    /// The directions that it has a rate in.
    pub fn rates(&self) -> impl Iterator<Item = (Direction, Rate)> {
        let egress = (Direction::Out, Rate::from_bps(self.egress_bps));
        let ingress = (Direction::In, Rate::from_bps(self.ingress_bps));
        let both = [egress, ingress].into_iter();
        both.filter(|&(_, rate)| rate > Rate::ZERO)
    }
}

/// The class's parameters for a request, and over them the claim's own.
fn parameters_of(
    request: &str,
    configs: &[DeviceAllocationConfiguration],
) -> Result<Parameters, parameters::Error> {
    // One of a request's alternatives is called `request/alternative`.
    let parent = request.split('/').next().unwrap_or(request);
    let applies = |config: &&DeviceAllocationConfiguration| {
        let names = config.requests.as_deref().unwrap_or_default();
        names.is_empty() || names.iter().any(|name| name == request || name == parent)
    };
    let mut configs: Vec<_> = configs.iter().filter(applies).collect();
    configs.sort_by_key(|config| config.source == "FromClaim");
    let mut parameters = Parameters::default();
    let opaque = configs.iter().filter_map(|config| config.opaque.as_ref());
    for config in opaque.filter(|config| config.driver == DRIVER) {
        parameters.overlay(&config.parameters.0)?;
    }
    Ok(parameters)
}

#[cfg(test)]
mod tests {
    use serde_json::{Value, json};

    use super::*;

    fn read(results: &[Value], config: &[Value]) -> Result<Claim, Error> {
        let object = json!({"metadata": {"name": "c", "namespace": "n"}, "status": {
            "allocation": {"devices": {"results": results, "config": config}},
            "reservedFor": [{"resource": "pods", "name": "p", "uid": "u"}],
        }});
        Claim::read(&serde_json::from_value(object).unwrap())
    }

    fn result(request: &str, consumed: Value) -> Value {
        json!({"request": request, "driver": DRIVER, "pool": "node", "device": "eth0",
               "consumedCapacity": consumed})
    }

    #[test]
    fn the_claim_outranks_the_class_for_the_requests_that_it_names() {
        let config = |source, requests: &[&str], driver, priority| {
            json!({"source": source, "requests": requests,
                   "opaque": {"driver": driver, "parameters": {"priority": priority}}})
        };
        let configs = [
            config("FromClaim", &["a"], DRIVER, 2),
            config("FromClass", &[], DRIVER, 1),
            config("FromClaim", &[], "gpu.example.com", 999),
        ];
        let results = [
            result("a/small", json!({"egress": "12M", "ingress": "0"})),
            result("b", json!({"ingress": "1500k"})),
            json!({"request": "g", "driver": "gpu.example.com", "pool": "p", "device": "d"}),
        ];
        let claim = read(&results, &configs).unwrap();
        assert_eq!(claim.pods, ["u".to_owned()].into());
        let describe = |share: &Share| {
            let demand = share.parameters.demand(Rate::from_mbit(1), None).unwrap();
            (share.egress_bps, share.ingress_bps, demand.priority)
        };
        let shares: Vec<_> = claim.shares.iter().map(describe).collect();
        assert_eq!(shares, [(12_000_000, 0, 2), (0, 1_500_000, 1)]);
    }

    #[test]
    fn parameters_for_a_misspelt_driver_are_refused() {
        let with = |driver| {
            let opaque = json!({"driver": driver, "parameters": {"delay": "20ms"}});
            let config = json!({"source": "FromClaim", "opaque": opaque});
            read(&[result("a", json!({"egress": "1M"}))], &[config])
        };
        for driver in ["qos.interal", "qso.internal", "qos.intenral", "qos-interna"] {
            assert!(matches!(with(driver), Err(Error::Misspelt(_))), "{driver}");
        }
        for driver in [DRIVER, "gpu.internal", "dns.internal"] {
            assert!(with(driver).is_ok(), "{driver}");
        }
    }

    #[test]
    fn what_cannot_be_reserved_is_refused_with_its_cause() {
        for (consumed, cause) in [
            (json!(null), "DRAConsumableCapacity"),
            (json!({"egress": "0"}), "capacity.requests.egress"),
            (json!({"egress": "12m"}), "the rate is 1 bit/s"),
            (json!({"egress": "-1"}), "no rate"),
        ] {
            let error = read(&[result("a", consumed)], &[]).unwrap_err().to_string();
            assert!(error.contains(cause), "{error}");
        }
    }
}
