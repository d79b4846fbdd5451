//! The HTTP endpoint that Prometheus scrapes.

mod page;

use std::{convert::Infallible, net::SocketAddr, pin::Pin, sync::Arc, time::Duration};

use anyhow::{Context, ensure};
use hyper::{
    Response, StatusCode,
    header::{CONTENT_TYPE, HeaderValue},
    server::conn::http1,
    service::service_fn,
};
use hyper_util::rt::TokioIo;
pub use page::Page;
use tokio::{net::TcpListener, sync::Semaphore, task::JoinHandle, time};

const MAX_CLIENTS: usize = 8;
const CLIENT_TIME: Duration = Duration::from_secs(5);
/// The pause after each client, which bounds the daemon's time spent on metrics.
const PAUSE: Duration = Duration::from_millis(50);
const OPEN_METRICS: &str = "application/openmetrics-text; version=1.0.0; charset=utf-8";

/// Fails unless `address` is on loopback: the endpoint has no authentication.
pub fn check_address(address: SocketAddr) -> anyhow::Result<()> {
    ensure!(
        address.ip().is_loopback(),
        "metrics are served on loopback only: use 127.0.0.1:{}, behind a proxy if need be",
        address.port()
    );
    Ok(())
}

/// Makes the text of the page.
type Render = dyn Fn() -> Pin<Box<dyn Future<Output = String> + Send>> + Send + Sync;

/// Serves `/metrics`, once it is given an address.
pub struct Endpoint {
    render: Arc<Render>,
    running: Option<(SocketAddr, JoinHandle<()>)>,
}

impl Endpoint {
    /// An endpoint for what `render` returns.
    pub fn new<F>(render: impl Fn() -> F + Send + Sync + 'static) -> Self
    where
        F: Future<Output = String> + Send + 'static,
    {
        Self {
            render: Arc::new(move || Box::pin(render())),
            running: None,
        }
    }

    /// Starts, moves or stops it. A failure leaves it as it was.
    pub async fn listen(&mut self, address: Option<SocketAddr>) -> anyhow::Result<()> {
        if address == self.running.as_ref().map(|running| running.0) {
            return Ok(());
        }
        let mut next = None;
        if let Some(address) = address {
            check_address(address)?;
            let listener = TcpListener::bind(address)
                .await
                .with_context(|| format!("cannot serve metrics on {address}"))?;
            next = Some((address, tokio::spawn(accept(listener, self.render.clone()))));
        }
        if let Some((_, task)) = std::mem::replace(&mut self.running, next) {
            task.abort();
        }
        Ok(())
    }
}

async fn accept(listener: TcpListener, render: Arc<Render>) {
    let places = Arc::new(Semaphore::new(MAX_CLIENTS));
    while let Ok(place) = places.clone().acquire_owned().await {
        if let Ok((stream, _)) = listener.accept().await {
            let render = render.clone();
            let service = service_fn(move |request: hyper::Request<_>| {
                let render = render.clone();
                async move { Ok::<_, Infallible>(respond(request.uri().path(), &*render).await) }
            });
            let client = http1::Builder::new()
                .keep_alive(false)
                .max_buf_size(16 * 1024)
                .serve_connection(TokioIo::new(stream), service);
            tokio::spawn(async move {
                let _ = time::timeout(CLIENT_TIME, client).await;
                drop(place);
            });
        }
        time::sleep(PAUSE).await;
    }
}

async fn respond(path: &str, render: &Render) -> Response<String> {
    if path != "/metrics" {
        let mut response = Response::new("metrics are at /metrics\n".into());
        *response.status_mut() = StatusCode::NOT_FOUND;
        return response;
    }
    let mut response = Response::new(render().await);
    response
        .headers_mut()
        .insert(CONTENT_TYPE, HeaderValue::from_static(OPEN_METRICS));
    response
}
