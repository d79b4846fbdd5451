//! A gRPC server on a Unix socket, with health, reflection and limits on its clients.

mod authority;
mod limits;
mod transport;

use std::{convert::Infallible, sync::Arc, time::Duration};

use tokio::net::UnixListener;
use tokio_stream::{StreamExt, wrappers::UnboundedReceiverStream};
use tonic::{Status, service::Routes, transport::Server};
use transport::{OnClose, Transport};

use crate::{Caller, Listener};

/// The largest request, in bytes. Set it on each service with `max_decoding_message_size`.
pub const MAX_REQUEST: usize = 32 * 1024;
/// Calls that one connection may have under way.
const MAX_CALLS: u32 = 32;
/// Unread request bytes that one connection may have sent.
const WINDOW: u32 = 64 * 1024;
/// Streams that we reset for a client's errors before we hang up. Each reset waits in memory.
const MAX_RESETS: usize = 1024;
/// The time that a client has to finish sending a request.
const CALL_TIMEOUT: Duration = Duration::from_secs(30);

/// Serves `routes` until the future is dropped, and calls `on_close` as each connection ends.
pub async fn serve(
    listener: UnixListener,
    routes: Routes,
    on_close: impl Fn(&Caller) + Send + Sync + 'static,
) -> anyhow::Result<()> {
    let on_close: OnClose = Arc::new(on_close);
    let incoming = UnboundedReceiverStream::new(Listener::new(listener)?.admitted)
        .filter_map(move |connection| Transport::new(connection, on_close.clone()).ok())
        .map(Ok::<_, Infallible>);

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
    let routes = routes.prepare();
    let service = tower::service_fn(move |request| {
        let call = limits::call(routes.clone(), request);
        async { Ok::<_, Infallible>(call.await.unwrap_or_else(Status::into_http)) }
    });
    Server::builder()
        .max_concurrent_streams(MAX_CALLS)
        .http2_max_local_error_reset_streams(Some(MAX_RESETS))
        .initial_connection_window_size(WINDOW)
        .timeout(CALL_TIMEOUT)
        .serve_with_incoming(service, incoming)
        .await?;
    Ok(())
}
