//! Failing keys, workers that back off, and messages for later.

mod brokers;
mod groups;
pub mod hook;
mod inboxes;
mod keyless;
mod parking;
mod schedule;

use std::ops::Range;

use serde_json::Value;

use crate::support::Database;

pub const NO_LAG: &str = "select bool_and(lag = 0) from tide.relay_pipeline_lag";

/// With the outbox `orders`, and the pipeline `out` from it.
pub async fn with_pipeline(sink: &str, config: &Value) -> Database {
    let db = Database::new().await;
    db.sql("select tide.outbox_create('orders')").await;
    set_pipeline(&db, sink, config).await;
    db
}

pub async fn set_pipeline(db: &Database, sink: &str, config: &Value) {
    db.sql(&format!(
        "select tide.relay_set_outbox('out', 'orders', '{sink}', '{config}')"
    ))
    .await;
}

/// Each number as a payload, in one transaction. `headers` is SQL, in which `n` is the number.
pub async fn publish(db: &Database, numbers: Range<i64>, headers: &str) {
    let Range { start, end } = numbers;
    db.sql(&format!(
        "select tide.outbox_publish_batch('orders', array_agg(to_jsonb(n)), array_agg(jsonb_build_object({headers})))
         from generate_series({start}, {end} - 1) n"
    ))
    .await;
}

/// Waits for so many parked keys and messages, and for nothing else to be left.
pub async fn until_parked(db: &Database, keys: i64, messages: i64) {
    db.until(&format!(
        "select (parked_keys, parked_messages, lag) = ({keys}, {messages}, {messages}) from tide.relay_pipeline_lag"
    ))
    .await;
}

/// The output of a command that must succeed. Its words have no spaces.
pub async fn command(db: &Database, words: &str) -> String {
    let output = db.cli(&Vec::from_iter(words.split(' '))).await;
    assert!(output.status.success(), "{words}: {}", output.stderr);
    output.stdout
}

#[track_caller]
pub fn assert_has(text: &str, part: &str) {
    assert!(text.contains(part), "no {part:?} in:\n{text}");
}
