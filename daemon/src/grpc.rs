//! A gRPC server on a Unix socket, with health, reflection and limits on its clients.

use std::{convert::Infallible, num::NonZeroU32, sync::Arc, time::Duration};

use governor::{Quota, RateLimiter};
use tokio::net::UnixListener;
use tokio_stream::{StreamExt, wrappers::UnixListenerStream};
use tonic::{
    Request, Status,
    service::{InterceptorLayer, Routes},
    transport::Server,
};

use crate::{Caller, Gate};

/// The largest request, in bytes. Set it on each service with `max_decoding_message_size`.
pub const MAX_REQUEST: usize = 32 * 1024;
/// Calls that one connection may have under way.
const MAX_CALLS: u32 = 32;
/// Unread request bytes that one connection may have sent.
const WINDOW: u32 = 64 * 1024;
/// Calls a second, for one ordinary user.
const CALL_RATE: NonZeroU32 = NonZeroU32::new(200).unwrap();
/// The time that a client has to finish sending a request.
const CALL_TIMEOUT: Duration = Duration::from_secs(30);

/// Serves `routes` until the future is dropped, and calls `on_close` as each connection ends.
pub async fn serve(
    listener: UnixListener,
    routes: Routes,
    on_close: impl Fn(&Caller) + Send + Sync + 'static,
) -> anyhow::Result<()> {
    let gate = Gate::new(on_close);
    let incoming = UnixListenerStream::new(listener)
        .then(|accepted| async {
            if let Err(error) = &accepted {
                // Out of descriptors, most likely: trying again at once would spin.
                tracing::warn!(%error, "cannot accept a client");
                tokio::time::sleep(Duration::from_millis(100)).await;
            }
            accepted.ok()
        })
        .filter_map(move |stream| gate.admit(stream?).map(Ok::<_, Infallible>));

    let limiter = Arc::new(RateLimiter::hashmap(Quota::per_second(CALL_RATE)));
    let limit = move |request: Request<()>| {
        let caller = Caller::of(&request)?;
        if caller.privileged || limiter.check_key(&caller.uid).is_ok() {
            return Ok(request);
        }
        Err(Status::unavailable(format!(
            "too many calls: the limit is {CALL_RATE} a second for each user"
        )))
    };

    let reflection = || {
        tonic_reflection::server::Builder::configure()
            .register_encoded_file_descriptor_set(qos_proto::DESCRIPTORS)
            .register_encoded_file_descriptor_set(tonic_health::pb::FILE_DESCRIPTOR_SET)
    };
    let (_reporter, health) = tonic_health::server::health_reporter();
    let routes = routes
        .add_service(health.max_decoding_message_size(MAX_REQUEST))
        .add_service(
            reflection()
                .build_v1()?
                .max_decoding_message_size(MAX_REQUEST),
        )
        .add_service(
            reflection()
                .build_v1alpha()?
                .max_decoding_message_size(MAX_REQUEST),
        );
    Server::builder()
        .max_concurrent_streams(MAX_CALLS)
        .initial_connection_window_size(WINDOW)
        .timeout(CALL_TIMEOUT)
        .layer(InterceptorLayer::new(limit))
        .add_routes(routes)
        .serve_with_incoming(incoming)
        .await?;
    Ok(())
}
