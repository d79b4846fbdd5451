//! The HTTP endpoint that Prometheus scrapes.

mod exposition;

use std::{
    collections::VecDeque, convert::Infallible, net::SocketAddr, pin::Pin, sync::Arc,
    time::Duration,
};

use anyhow::{Context, ensure};
use bytes::Bytes;
pub use exposition::Exposition;
use http_body_util::Full;
use hyper::{
    Response, StatusCode,
    header::{CONTENT_TYPE, HeaderValue},
    server::conn::http1,
    service::service_fn,
};
use hyper_util::rt::TokioIo;
use tokio::{
    net::{TcpListener, TcpStream},
    sync::Mutex,
    task::JoinHandle,
    time::{self, Instant},
};

/// Clients at a time. One more takes the place of the oldest, so silent ones keep nobody out.
const MAX_CLIENTS: usize = 32;
const CLIENT_TIME: Duration = Duration::from_secs(5);
/// The pause after each new client, which also gives the others time before they are displaced.
const ACCEPT_PAUSE: Duration = Duration::from_millis(5);
/// After rendering we rest this many times as long, which bounds the daemon's time on metrics.
const REST: u32 = 9;
const MAX_REQUEST: usize = 16 * 1024;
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

/// Makes the text of the metrics.
type Render = dyn Fn() -> Pin<Box<dyn Future<Output = String> + Send>> + Send + Sync;

/// Serves `/metrics`, once it is given an address.
pub struct Endpoint {
    renderer: Arc<Renderer>,
    running: Option<(SocketAddr, JoinHandle<()>)>,
}

impl Endpoint {
    /// An endpoint for what `render` returns.
    pub fn new<F>(render: impl Fn() -> F + Send + Sync + 'static) -> Self
    where
        F: Future<Output = String> + Send + 'static,
    {
        Self {
            renderer: Arc::new(Renderer {
                render: Box::new(move || Box::pin(render())),
                last: Mutex::default(),
            }),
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
            next = Some((
                address,
                tokio::spawn(accept(listener, self.renderer.clone())),
            ));
        }
        if let Some((_, task)) = std::mem::replace(&mut self.running, next) {
            task.abort();
        }
        Ok(())
    }
}

struct Renderer {
    render: Box<Render>,
    last: Mutex<Option<Rendered>>,
}

struct Rendered {
    text: Bytes,
    started: Instant,
    rest_until: Instant,
}

impl Renderer {
    /// Metrics that are no older than this call. Clients that wait together share them.
    async fn fresh(&self) -> Bytes {
        let asked = Instant::now();
        let mut last = self.last.lock().await;
        match &*last {
            Some(last) if last.started >= asked => return last.text.clone(),
            Some(last) => time::sleep_until(last.rest_until).await,
            None => {}
        }
        let started = Instant::now();
        let text = Bytes::from((self.render)().await);
        *last = Some(Rendered {
            text: text.clone(),
            started,
            rest_until: Instant::now() + REST * started.elapsed(),
        });
        text
    }
}

async fn accept(listener: TcpListener, renderer: Arc<Renderer>) {
    let mut clients: VecDeque<JoinHandle<_>> = VecDeque::new();
    loop {
        if let Ok((stream, _)) = listener.accept().await {
            clients.retain(|client| !client.is_finished());
            if clients.len() >= MAX_CLIENTS
                && let Some(oldest) = clients.pop_front()
            {
                oldest.abort();
            }
            let client = time::timeout(CLIENT_TIME, serve(stream, renderer.clone()));
            clients.push_back(tokio::spawn(client));
        }
        time::sleep(ACCEPT_PAUSE).await;
    }
}

async fn serve(stream: TcpStream, renderer: Arc<Renderer>) -> hyper::Result<()> {
    let service = service_fn(|request| {
        let renderer = renderer.clone();
        async move { Ok::<_, Infallible>(respond(request.uri().path(), &renderer).await) }
    });
    http1::Builder::new()
        .keep_alive(false)
        .max_buf_size(MAX_REQUEST)
        .serve_connection(TokioIo::new(stream), service)
        .await
}

async fn respond(path: &str, renderer: &Renderer) -> Response<Full<Bytes>> {
    if path != "/metrics" {
        let mut response = Response::new("metrics are at /metrics\n".into());
        *response.status_mut() = StatusCode::NOT_FOUND;
        return response;
    }
    let mut response = Response::new(renderer.fresh().await.into());
    response
        .headers_mut()
        .insert(CONTENT_TYPE, HeaderValue::from_static(OPEN_METRICS));
    response
}
