//! Short steps that the directed tests share.

use serde_json::Value;

use crate::support::{Database, Relay};

/// The slot, the outbox `orders`, and a pipeline `out` from it to standard output.
pub async fn orders_to_stdout(db: Database) -> Database {
    db.init().await;
    db.sql(
        "select tide.outbox_create('orders');
         select tide.relay_set_outbox('out', 'orders', 'stdout')",
    )
    .await;
    db
}

/// Returns the message's id.
pub async fn publish(db: &Database, payload: i64) -> i64 {
    db.value(&publishing(payload)).await
}

pub fn publishing(payload: i64) -> String {
    format!("select tide.outbox_publish('orders', '{payload}')")
}

pub fn parse(lines: &[String]) -> Vec<Value> {
    let parse = |line: &String| serde_json::from_str(line).unwrap();
    lines.iter().map(parse).collect()
}

/// Waits for `count` lines, and returns the payloads of all there are.
pub async fn payloads(relay: &Relay, count: usize) -> Vec<i64> {
    let lines = parse(&relay.lines(count).await);
    let payload = |line: &Value| line["payload"].as_i64().unwrap();
    lines.iter().map(payload).collect()
}

pub async fn until_checkpointed(db: &Database) {
    let sql = "select max(lag) = 0 from tide.relay_pipeline_lag";
    db.until(sql).await;
}

pub async fn until_sequencer_is(db: &Database, relay: &Relay) {
    let pid = relay.id();
    let sql = format!("select holder like '%:{pid}' from tide.slot_status");
    db.until(&sql).await;
}

pub async fn repairs(db: &Database) -> i64 {
    db.value("select repairs from tide.slot_status").await
}
