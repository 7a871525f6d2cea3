use std::sync::Arc;

use async_nats::{HeaderMap, jetstream};
use async_trait::async_trait;
use futures_util::{StreamExt, TryStreamExt};
use serde_json::{Value, json};
use tokio::sync::OnceCell;

use super::{Broker, Limited, Server, Wire, command, unique_name};
use crate::support::{free_port, scratch};

/// A stream called `name` that stores the subjects `<name>.>`.
pub struct Nats {
    pub name: String,
    pub server: Arc<Server>,
    pub jetstream: jetstream::Context,
}

impl Nats {
    /// A server for one test. `config` is added to its configuration file.
    pub async fn server(config: &str) -> Arc<Server> {
        let (port, folder) = (free_port(), scratch());
        let config = format!("listen: 127.0.0.1:{port}\njetstream {{ store_dir: data }}\n{config}");
        std::fs::write(folder.path().join("nats.conf"), config).unwrap();
        let server = Server::start(
            command("nats-server").args(["-c", "nats.conf"]),
            port,
            folder,
        )
        .await;
        server.process.wait_log("Server is ready").await;
        Arc::new(server)
    }

    /// Without its stream.
    pub async fn bare() -> Self {
        static SHARED: OnceCell<Arc<Server>> = OnceCell::const_new();
        let server = SHARED.get_or_init(|| Self::server("")).await.clone();
        let client = async_nats::connect(format!("127.0.0.1:{}", server.port)).await;
        Self {
            name: unique_name(),
            jetstream: jetstream::new(client.unwrap()),
            server,
        }
    }

    pub fn stream_config(&self) -> jetstream::stream::Config {
        jetstream::stream::Config {
            name: self.name.clone(),
            subjects: vec![format!("{}.>", self.name)],
            ..Default::default()
        }
    }
}

#[async_trait]
impl Broker for Nats {
    const KIND: &str = "nats";

    async fn new() -> Self {
        let nats = Self::bare().await;
        nats.jetstream
            .create_stream(nats.stream_config())
            .await
            .unwrap();
        nats
    }

    fn port(&self) -> u16 {
        self.server.port
    }

    fn sink_at(&self, port: u16) -> Value {
        let subject = format!("{}.{{event_type}}", self.name);
        json!({"url": format!("nats://127.0.0.1:{port}"), "subject": subject})
    }

    fn source_at(&self, port: u16) -> Value {
        json!({"url": format!("nats://127.0.0.1:{port}"), "subject": format!("{}.>", self.name)})
    }

    async fn stored(&self) -> Vec<Wire> {
        let stream = self.jetstream.get_stream(&self.name).await.unwrap();
        let count = stream.cached_info().state.messages as usize;
        let reader = jetstream::consumer::pull::OrderedConfig::default();
        let reader = stream.create_consumer(reader).await.unwrap();
        let messages = reader.messages().await.unwrap().take(count);
        let wires = messages.map_ok(|message| {
            let headers = message.headers.iter().flat_map(HeaderMap::iter);
            Wire {
                headers: headers
                    .map(|(name, all)| (name.to_string(), all[0].to_string()))
                    .collect(),
                body: String::from_utf8(message.payload.to_vec()).unwrap(),
            }
        });
        wires.try_collect().await.unwrap()
    }

    async fn put(&self, messages: &[Wire]) {
        for Wire { headers, body } in messages {
            let mut map = HeaderMap::new();
            for (name, value) in headers {
                map.insert(name.as_str(), value.as_str());
            }
            let subject = format!("{}.in", self.name);
            let sent = self
                .jetstream
                .publish_with_headers(subject, map, body.clone().into());
            sent.await.unwrap().await.unwrap();
        }
    }
}

#[async_trait]
impl Limited for Nats {
    async fn limit(&self, bytes: usize) {
        let mut config = self.stream_config();
        config.max_message_size = bytes as i32;
        self.jetstream.update_stream(config).await.unwrap();
    }
}
