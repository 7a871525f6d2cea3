use std::sync::Arc;

use async_trait::async_trait;
use redis::{AsyncConnectionConfig, FromRedisValue, aio::MultiplexedConnection};
use serde_json::{Value, json};
use tokio::sync::OnceCell;

use super::{Broker, Server, Wire, command, unique_name};
use crate::support::{free_port, scratch};

pub struct Redis {
    pub stream: String,
    pub server: Arc<Server>,
    connection: MultiplexedConnection,
}

impl Redis {
    /// A server for one test. `config` is added to its configuration file, with its port for `PORT`.
    pub async fn server(config: &str) -> Arc<Server> {
        let (port, folder) = (free_port(), scratch());
        let config = format!("bind 127.0.0.1\nport PORT\nsave \"\"\n{config}");
        let config = config.replace("PORT", &port.to_string());
        std::fs::write(folder.path().join("redis.conf"), config).unwrap();
        Arc::new(Server::start(command("redis-server").arg("redis.conf"), port, folder).await)
    }

    pub async fn on(server: Arc<Server>) -> Self {
        let client = redis::Client::open(("127.0.0.1", server.port)).unwrap();
        let patient = AsyncConnectionConfig::new()
            .set_connection_timeout(None)
            .set_response_timeout(None);
        let connection = client
            .get_multiplexed_async_connection_with_config(&patient)
            .await;
        Self {
            stream: unique_name(),
            connection: connection.unwrap(),
            server,
        }
    }

    pub async fn call<T: FromRedisValue>(&self, words: &[&str]) -> T {
        let mut connection = self.connection.clone();
        redis::cmd(words[0])
            .arg(&words[1..])
            .query_async(&mut connection)
            .await
            .unwrap()
    }
}

#[async_trait]
impl Broker for Redis {
    const KIND: &str = "redis";

    async fn new() -> Self {
        static SHARED: OnceCell<Arc<Server>> = OnceCell::const_new();
        Self::on(SHARED.get_or_init(|| Self::server("")).await.clone()).await
    }

    fn port(&self) -> u16 {
        self.server.port
    }

    fn sink_at(&self, port: u16) -> Value {
        json!({"url": format!("redis://127.0.0.1:{port}"), "stream": self.stream})
    }

    fn source_at(&self, port: u16) -> Value {
        self.sink_at(port)
    }

    async fn stored(&self) -> Vec<Wire> {
        let entries: Vec<redis::Value> = self.call(&["XRANGE", &self.stream, "-", "+"]).await;
        let wire = |entry| {
            let (_, headers): (String, _) = redis::from_redis_value(entry).unwrap();
            let mut wire = Wire {
                headers,
                body: String::new(),
            };
            wire.body = wire.headers.remove("payload").unwrap();
            wire
        };
        entries.into_iter().map(wire).collect()
    }

    async fn put(&self, messages: &[Wire]) {
        for Wire { headers, body } in messages {
            let mut words = vec!["XADD", &self.stream, "*", "payload", body];
            words.extend(
                headers
                    .iter()
                    .flat_map(|(name, value)| [name.as_str(), value]),
            );
            self.call::<String>(&words).await;
        }
    }
}
