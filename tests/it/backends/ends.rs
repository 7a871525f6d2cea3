//! The far ends of pipelines, alike for the conformance suites whether or not they are brokers.

use std::sync::Arc;

use async_trait::async_trait;
use axum::{Router, http::HeaderMap, routing::post};
use parking_lot::Mutex;
use serde::Deserialize;
use serde_json::{Map, Value, json, value::RawValue};
use tokio::{io::AsyncWriteExt, net::TcpListener};

use super::servers::{Broker, Wire, install_crypto};
use crate::support::{Database, Proxy, Relay, eventually, free_port};

/// Where a sink sends.
#[async_trait]
pub trait Receiver: Sized + Sync {
    const SINK: &str;

    async fn open() -> Self;

    /// The sink's config and, for one that uses the network, a proxy on its way.
    async fn address(&self) -> (Value, Option<Proxy>);

    async fn received(&self, relay: &Relay) -> Vec<Wire>;
}

/// What a source reads.
#[async_trait]
pub trait Sender: Sized {
    const SOURCE: &str;

    async fn open() -> Self;

    fn config(&self) -> Value;

    /// Called once.
    async fn send(&self, relay: &Relay, messages: &[Wire]);
}

/// A sink and a source that meet, each through a proxy.
pub struct Route {
    pub sink: Value,
    pub source: Value,
    pub forward: Proxy,
    pub reverse: Proxy,
}

#[async_trait]
pub trait Link: Sender {
    async fn route(&self) -> Route;
}

#[async_trait]
impl<B: Broker> Receiver for B {
    const SINK: &str = B::KIND;

    async fn open() -> Self {
        B::new().await
    }

    async fn address(&self) -> (Value, Option<Proxy>) {
        let proxy = self.proxy().await;
        (self.sink_at(proxy.port), Some(proxy))
    }

    async fn received(&self, _: &Relay) -> Vec<Wire> {
        self.stored().await
    }
}

#[async_trait]
impl<B: Broker> Sender for B {
    const SOURCE: &str = B::KIND;

    async fn open() -> Self {
        B::new().await
    }

    fn config(&self) -> Value {
        self.source()
    }

    async fn send(&self, _: &Relay, messages: &[Wire]) {
        self.put(messages).await
    }
}

#[async_trait]
impl<B: Broker> Link for B {
    async fn route(&self) -> Route {
        let (forward, reverse) = (self.proxy().await, self.proxy().await);
        Route {
            sink: self.sink_at(forward.port),
            source: self.source_at(reverse.port),
            forward,
            reverse,
        }
    }
}

/// A native line, or an inbox row as JSON.
fn from_json(json: &str) -> Wire {
    #[derive(Deserialize)]
    struct Line {
        event_id: String,
        headers: Map<String, Value>,
        payload: Box<RawValue>,
    }
    let line: Line = serde_json::from_str(json).unwrap();
    let mut wire = Wire::new(&[("event_id", &line.event_id)], line.payload.get());
    for (name, value) in line.headers {
        let text = value.as_str().map_or_else(|| value.to_string(), Into::into);
        wire.headers.entry(name).or_insert(text);
    }
    wire
}

/// The rows of the inbox `orders`, in the order in which they were stored.
pub async fn inbox_rows(db: &Database) -> Vec<Wire> {
    let rows =
        "select coalesce(array_agg(to_jsonb(i)::text order by id), '{}') from tide.orders_inbox i";
    let rows: Vec<String> = db.value(rows).await;
    rows.iter().map(|row| from_json(row)).collect()
}

pub struct Stdout;

#[async_trait]
impl Receiver for Stdout {
    const SINK: &str = "stdout";

    async fn open() -> Self {
        Self
    }

    async fn address(&self) -> (Value, Option<Proxy>) {
        (json!({}), None)
    }

    async fn received(&self, relay: &Relay) -> Vec<Wire> {
        relay.output().iter().map(|line| from_json(line)).collect()
    }
}

/// An inbox in another database.
pub struct Inbox(Database);

#[async_trait]
impl Receiver for Inbox {
    const SINK: &str = "inbox";

    async fn open() -> Self {
        let db = Database::new().await;
        db.sql("select tide.inbox_create('orders')").await;
        Self(db)
    }

    async fn address(&self) -> (Value, Option<Proxy>) {
        let proxy = Proxy::start(self.0.port()).await;
        (
            json!({"inbox": "orders", "postgres_url": self.0.url_at(proxy.port)}),
            Some(proxy),
        )
    }

    async fn received(&self, _: &Relay) -> Vec<Wire> {
        inbox_rows(&self.0).await
    }
}

/// A web server that keeps what is posted to it.
pub struct Endpoint {
    port: u16,
    requests: Arc<Mutex<Vec<Wire>>>,
}

impl Endpoint {
    pub fn requests(&self) -> Vec<Wire> {
        self.requests.lock().clone()
    }
}

#[async_trait]
impl Receiver for Endpoint {
    const SINK: &str = "webhook";

    async fn open() -> Self {
        let (port, requests) = (free_port(), Arc::<Mutex<Vec<Wire>>>::default());
        let kept = requests.clone();
        let keep = async move |headers: HeaderMap, body: String| {
            let text = |bytes| String::from_utf8_lossy(bytes).into_owned();
            let headers = headers
                .iter()
                .map(|(name, value)| (name.to_string(), text(value.as_bytes())));
            kept.lock().push(Wire {
                headers: headers.collect(),
                body,
            });
        };
        let listener = TcpListener::bind(("127.0.0.1", port)).await.unwrap();
        tokio::spawn(axum::serve(listener, Router::new().route("/", post(keep))).into_future());
        Self { port, requests }
    }

    async fn address(&self) -> (Value, Option<Proxy>) {
        let proxy = Proxy::start(self.port).await;
        (
            json!({"url": format!("http://127.0.0.1:{}/", proxy.port)}),
            Some(proxy),
        )
    }

    async fn received(&self, _: &Relay) -> Vec<Wire> {
        self.requests()
    }
}

/// The port of the relay's webhook source.
pub struct Webhook(u16);

#[async_trait]
impl Sender for Webhook {
    const SOURCE: &str = "webhook";

    async fn open() -> Self {
        Self(free_port())
    }

    fn config(&self) -> Value {
        json!({"port": self.0, "path": "/"})
    }

    async fn send(&self, _: &Relay, messages: &[Wire]) {
        install_crypto();
        let client = reqwest::Client::builder().no_proxy().build().unwrap();
        for Wire { headers, body } in messages {
            eventually("the webhook source to answer", || async {
                let mut request = client.post(format!("http://127.0.0.1:{}/", self.0));
                for (name, value) in headers {
                    request = request.header(name, value);
                }
                let status = request.body(body.clone()).send().await.ok()?.status();
                (status != 503 && status != 404).then_some(())
            })
            .await;
        }
    }
}

#[async_trait]
impl Link for Webhook {
    async fn route(&self) -> Route {
        let reverse = Proxy::start(self.0).await;
        let forward = Proxy::start(reverse.port).await;
        Route {
            sink: json!({"url": format!("http://127.0.0.1:{}/", forward.port)}),
            source: self.config(),
            forward,
            reverse,
        }
    }
}

pub struct Stdin;

#[async_trait]
impl Sender for Stdin {
    const SOURCE: &str = "stdin";

    async fn open() -> Self {
        Self
    }

    fn config(&self) -> Value {
        json!({})
    }

    async fn send(&self, relay: &Relay, messages: &[Wire]) {
        let mut input = relay.stdin();
        for Wire { headers, body } in messages {
            let line = match headers.get("event_id") {
                Some(id) => {
                    let (id, headers) = (json!(id), json!(headers));
                    format!("{{\"event_id\": {id}, \"headers\": {headers}, \"payload\": {body}}}\n")
                }
                None => format!("{body}\n"),
            };
            input.write_all(line.as_bytes()).await.unwrap();
        }
    }
}
