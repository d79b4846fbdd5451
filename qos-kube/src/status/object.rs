//! Reading and writing a claim's status, in protobuf.
//!
//! The API server compares a claim's parameters byte by byte with those that it has stored. JSON
//! and every kind of patch drop their spaces, and a claim that had any is then refused as changed.

use kube::{
    Client, Resource,
    api::{GetParams, PostParams},
    core::Request,
};
use prost::Message;
use tonic::codegen::http::{self, HeaderValue, header};

use crate::{api, claim::Claim};

pub mod wire {
    tonic::include_proto!("claim");
}

const MEDIA_TYPE: &str = "application/vnd.kubernetes.protobuf";
const MAGIC: &[u8] = b"k8s\0";

/// A claim as it was read. It can be written only if it has not changed since.
pub struct Object {
    type_meta: Vec<u8>,
    claim: wire::ResourceClaim,
}

impl Object {
    pub async fn get(client: &Client, claim: &Claim) -> Result<Self, api::Error> {
        exchange(client, path(claim).get(&claim.name, &GetParams::default())).await
    }

    /// Returns what the API server has stored.
    pub async fn put(self, client: &Client, claim: &Claim) -> Result<Self, api::Error> {
        let envelope = wire::Envelope {
            type_meta: self.type_meta,
            raw: self.claim.encode_to_vec(),
        };
        let body = [MAGIC, &envelope.encode_to_vec()].concat();
        let options = PostParams::default();
        let request = path(claim).replace_subresource("status", &claim.name, &options, body);
        exchange(client, request).await
    }

    pub fn has_uid(&self, uid: &str) -> bool {
        has_uid(&self.claim.metadata, uid)
    }

    pub fn is_reserved_for(&self, pod: &str) -> bool {
        let mut consumers = self.claim.status.iter().flat_map(|all| &all.reserved_for);
        consumers.any(|consumer| has_uid(consumer, pod))
    }

    /// Removes the first device's status that `is_it`. Other drivers' stay as they are.
    pub fn take_device(&mut self, is_it: impl Fn(&wire::Device) -> bool) -> Option<wire::Device> {
        let devices = &mut self.claim.status.as_mut()?.devices;
        let read = |bytes: &Vec<u8>| wire::Device::decode(&bytes[..]).ok().filter(&is_it);
        let position = devices.iter().position(|bytes| read(bytes).is_some())?;
        read(&devices.remove(position))
    }

    pub fn add_device(&mut self, device: &wire::Device) {
        let status = self.claim.status.get_or_insert_default();
        status.devices.push(device.encode_to_vec());
    }

    pub fn has_devices(&self) -> bool {
        let status = self.claim.status.as_ref();
        status.is_some_and(|status| !status.devices.is_empty())
    }
}

fn has_uid(message: &[u8], uid: &str) -> bool {
    wire::Identified::decode(message).is_ok_and(|one| one.uid == uid)
}

fn path(claim: &Claim) -> Request {
    use k8s_openapi::api::resource::v1::ResourceClaim;
    Request::new(ResourceClaim::url_path(&(), Some(&claim.namespace)))
}

async fn exchange(
    client: &Client,
    request: Result<http::Request<Vec<u8>>, kube::core::request::Error>,
) -> Result<Object, api::Error> {
    let mut request = request.map_err(kube::Error::BuildRequest)?;
    for name in [header::ACCEPT, header::CONTENT_TYPE] {
        let protobuf = HeaderValue::from_static(MEDIA_TYPE);
        request.headers_mut().insert(name, protobuf);
    }
    let response = api::call(client.send(request.map(Into::into))).await?;
    let code = response.status();
    let body = api::call(response.into_body().collect_bytes()).await?;
    let envelope = body.strip_prefix(MAGIC);
    let envelope = envelope.and_then(|bytes| wire::Envelope::decode(bytes).ok());
    if !code.is_success() {
        let failure = envelope.and_then(|one| wire::Failure::decode(&one.raw[..]).ok());
        return Err(api::Error::Refused {
            code: code.as_u16(),
            message: failure.map_or_else(|| code.to_string(), |failure| failure.message),
        });
    }
    let object = envelope.and_then(|envelope| {
        Some(Object {
            claim: wire::ResourceClaim::decode(&envelope.raw[..]).ok()?,
            type_meta: envelope.type_meta,
        })
    });
    object.ok_or(api::Error::Malformed)
}
