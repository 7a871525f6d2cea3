//! From a commit to standard output, through the real relay.

mod bytes;
mod commands;
mod crashes;
mod foreign_messages;
mod idle;
mod order;
mod pipelines;
mod repair;
mod setup;
mod slow_sinks;
mod takeover;

use std::ops::Deref;

use serde::Deserialize;
use serde_json::value::RawValue;

use crate::support::{Database, Postgres, Relay};

/// A database with its slot, the outbox `orders`, and the pipeline `out` to standard output.
struct Orders(Database);

impl Orders {
    async fn new() -> Self {
        let orders = Self::without_slot(Database::new().await).await;
        orders.init().await;
        orders
    }

    async fn on(postgres: &Postgres) -> Self {
        let orders = Self::without_slot(postgres.database().await).await;
        orders.init().await;
        orders
    }

    async fn without_slot(db: Database) -> Self {
        db.sql(
            "select tide.outbox_create('orders'), tide.relay_set_outbox('out', 'orders', 'stdout')",
        )
        .await;
        Self(db)
    }

    async fn relay(&self) -> Relay {
        let relay = Relay::start(self).await;
        relay.ready().await;
        relay
    }

    async fn publish(&self, payload: &str) -> i64 {
        self.value(&format!(
            "select tide.outbox_publish('orders', '{payload}')"
        ))
        .await
    }

    /// In one transaction. Each payload has about `bytes` bytes, and the keys take turns.
    async fn publish_many(&self, count: usize, bytes: usize) -> Vec<i64> {
        self.value(&format!(
            "select tide.outbox_publish_batch('orders', array_agg(to_jsonb(repeat('x', {bytes}))),
                                              array_agg(jsonb_build_object('key', n % 50)))
             from generate_series(1, {count}) n"
        ))
        .await
    }

    async fn caught_up(&self, pipeline: &str) {
        let lag = "select lag = 0 from tide.relay_pipeline_lag where pipeline_name";
        self.until(&format!("{lag} = '{pipeline}'")).await;
    }

    async fn slot_is_free(&self) {
        self.until("select active_pid is null from tide.slot_status")
            .await;
    }
}

impl Deref for Orders {
    type Target = Database;

    fn deref(&self) -> &Database {
        &self.0
    }
}

#[derive(Deserialize)]
struct Line {
    id: i64,
    position: i64,
    lsn: String,
    headers: Box<RawValue>,
    payload: Box<RawValue>,
}

fn parse(lines: &[String]) -> Vec<Line> {
    let parse =
        |line: &String| serde_json::from_str(line).unwrap_or_else(|e| panic!("{e}: {line}"));
    lines.iter().map(parse).collect()
}

fn ids(lines: &[String]) -> Vec<i64> {
    parse(lines).iter().map(|line| line.id).collect()
}

/// Stops the relay once `out` has caught up, and returns all that it printed.
async fn all_output(orders: &Orders, relay: Relay) -> Vec<String> {
    orders.caught_up("out").await;
    assert!(relay.terminate().await.success());
    relay.output()
}
