//! Keeping the node's ResourceSlice. It is watched, since the kubelet removes it when it starts.

use std::{convert::Infallible, pin::pin, time::Duration};

use intserv::{Direction, Rate};
use k8s_openapi::{
    api::{
        core::v1 as core,
        resource::v1::{
            CapacityRequestPolicy, CapacityRequestPolicyRange, Device, DeviceAttribute,
            DeviceCapacity, ResourcePool, ResourceSlice, ResourceSliceSpec,
        },
    },
    apimachinery::pkg::api::resource::Quantity,
};
use kube::{
    Api, Resource, ResourceExt,
    api::{DeleteParams, ListParams, ObjectMeta, PostParams, WatchEvent, WatchParams},
};
use tokio::time::{sleep, timeout};
use tokio_stream::StreamExt;

use crate::{
    DRIVER, api,
    capacity::{Offer, device_name},
    claim::capacity_name,
    complaint::Complaint,
    node::Node,
    quantity,
};

/// The slice stays this long while the node cannot serve claims, which covers a restart.
const GRACE: Duration = Duration::from_secs(5);
const LEAST_PAUSE: Duration = Duration::from_millis(500);
const LONGEST_PAUSE: Duration = Duration::from_secs(8);

#[derive(Debug, thiserror::Error)]
enum Error {
    #[error(
        "the API server drops what makes a link shareable: start kube-apiserver, kube-scheduler \
         and the kubelet with --feature-gates=DRAConsumableCapacity=true"
    )]
    GateOff,
    #[error(
        "the API server does not serve resource.k8s.io/v1: it must be 1.34 or later, with the \
         feature gate DynamicResourceAllocation on"
    )]
    NoApi,
    #[error("the cluster has no node {0}: give --node the name that `kubectl get nodes` shows")]
    NoNode(String),
    #[error(transparent)]
    Api(#[from] api::Error),
}

pub async fn run(node: &Node) -> Infallible {
    let slices = Api::all(node.client.clone());
    let publisher = Publisher { node, slices };
    let mut complaint = Complaint::default();
    let mut pause = LEAST_PAUSE;
    loop {
        match publisher.round().await {
            Ok(()) => {
                complaint.clear();
                pause = LEAST_PAUSE;
            }
            Err(error) => {
                complaint.raise(format_args!("cannot publish the links: {error}"));
                pause = (2 * pause).min(LONGEST_PAUSE);
            }
        }
        sleep(pause).await;
    }
}

struct Publisher<'a> {
    node: &'a Node,
    slices: Api<ResourceSlice>,
}

impl Publisher<'_> {
    /// Mends the slice if it is wrong, and else waits until it or the offers change.
    async fn round(&self) -> Result<(), Error> {
        let mut outcome = self.node.outcome.subscribe();
        let _ = timeout(GRACE, outcome.wait_for(|now| now.offers.is_some())).await;
        let ours = format!("spec.nodeName={},spec.driver={DRIVER}", self.node.name);
        let listed = match api::call(self.slices.list(&ListParams::default().fields(&ours))).await {
            Err(error) if error.is_not_found() => return Err(Error::NoApi),
            answer => answer?,
        };
        let offers = outcome.borrow().offers.clone();
        if self
            .mend(listed.items, offers.as_deref().unwrap_or_default())
            .await?
        {
            return Ok(());
        }

        let version = listed.metadata.resource_version.unwrap_or_default();
        let watch = WatchParams::default().fields(&ours);
        let events = api::call(self.slices.watch(&watch, &version)).await?;
        let is_change = |event: &kube::Result<_>| !matches!(event, Ok(WatchEvent::Bookmark(_)));
        let mut changes = pin!(events.filter(is_change));
        tokio::select! {
            _ = changes.next() => {}
            _ = outcome.wait_for(|now| now.offers != offers) => {}
        }
        Ok(())
    }

    /// Whether anything had to be written.
    async fn mend(&self, mut found: Vec<ResourceSlice>, offers: &[Offer]) -> Result<bool, Error> {
        let kept = found.pop_if(|_| !offers.is_empty());
        for slice in &found {
            self.delete(slice).await?;
        }
        let devices: Vec<Device> = offers.iter().map(device).collect();
        let written = match kept {
            None if devices.is_empty() => return Ok(!found.is_empty()),
            Some(slice) if has_devices(&slice, &devices) => return Ok(!found.is_empty()),
            None => self.create(&devices).await?,
            Some(mut slice) => {
                slice.spec.pool.generation += 1;
                slice.spec.devices = Some(devices.clone());
                let name = slice.name_any();
                api::call(self.slices.replace(&name, &PostParams::default(), &slice)).await?
            }
        };
        if !is_shareable(&written) {
            self.delete(&written).await?;
            return Err(Error::GateOff);
        }
        for offer in offers {
            let ingress = offer.ingress.map(|rate| format!(", ingress {rate}"));
            let ingress = ingress.unwrap_or_default();
            tracing::info!(
                "published {}: egress {}{ingress}",
                offer.interface,
                offer.egress
            );
        }
        Ok(true)
    }

    async fn delete(&self, slice: &ResourceSlice) -> Result<(), Error> {
        let name = slice.name_any();
        api::call(self.slices.delete_opt(&name, &DeleteParams::default())).await?;
        tracing::info!("withdrew the slice {name}");
        Ok(())
    }

    async fn create(&self, devices: &[Device]) -> Result<ResourceSlice, Error> {
        let name = &self.node.name;
        let nodes = Api::<core::Node>::all(self.node.client.clone());
        let owner = api::call(nodes.get_opt(name)).await?;
        let owner = owner.ok_or_else(|| Error::NoNode(name.clone()))?;
        let slice = ResourceSlice {
            metadata: ObjectMeta {
                generate_name: Some(format!("qos-{name:.40}-").replace('.', "-")),
                owner_references: Some(owner.controller_owner_ref(&()).into_iter().collect()),
                ..ObjectMeta::default()
            },
            spec: ResourceSliceSpec {
                driver: DRIVER.into(),
                node_name: Some(name.clone()),
                pool: ResourcePool {
                    name: name.clone(),
                    generation: 1,
                    resource_slice_count: 1,
                },
                devices: Some(devices.into()),
                ..ResourceSliceSpec::default()
            },
        };
        // With the gate off, the scheduler would give a whole link to the first claim.
        let trial = PostParams {
            dry_run: true,
            ..PostParams::default()
        };
        if !is_shareable(&api::call(self.slices.create(&trial, &slice)).await?) {
            return Err(Error::GateOff);
        }
        Ok(api::call(self.slices.create(&PostParams::default(), &slice)).await?)
    }
}

fn is_shareable(slice: &ResourceSlice) -> bool {
    let mut devices = slice.spec.devices.iter().flatten();
    devices.all(|device| device.allow_multiple_allocations == Some(true))
}

fn has_devices(slice: &ResourceSlice, devices: &[Device]) -> bool {
    let mut found = slice.spec.devices.clone().unwrap_or_default();
    // The API server rewrites 12000000 as 12M.
    let capacities = found
        .iter_mut()
        .flat_map(|one| one.capacity.iter_mut().flatten());
    for (_, capacity) in capacities {
        capacity.value.0 = quantity::parse(&capacity.value.0).unwrap_or(0).to_string();
    }
    found == devices
}

fn device(offer: &Offer) -> Device {
    let zero = || Quantity("0".into());
    let capacity = |direction, rate: Rate| {
        let capacity = DeviceCapacity {
            value: Quantity(rate.bps().to_string()),
            // Without a default, a claim for one direction would take all of the other.
            request_policy: Some(CapacityRequestPolicy {
                default: Some(zero()),
                valid_range: Some(CapacityRequestPolicyRange {
                    min: zero(),
                    ..Default::default()
                }),
                valid_values: None,
            }),
        };
        (capacity_name(direction).to_owned(), capacity)
    };
    let egress = capacity(Direction::Out, offer.egress);
    let ingress = offer.ingress.map(|rate| capacity(Direction::In, rate));
    let interface = DeviceAttribute {
        string: Some(offer.interface.clone()),
        ..Default::default()
    };
    let guaranteed = DeviceAttribute {
        bool: Some(offer.can_guarantee),
        ..Default::default()
    };
    let attributes = [
        ("interface".into(), interface),
        ("guaranteed".into(), guaranteed),
    ];
    Device {
        name: device_name(&offer.interface),
        allow_multiple_allocations: Some(true),
        attributes: Some(attributes.into()),
        capacity: Some([egress].into_iter().chain(ingress).collect()),
        ..Device::default()
    }
}
