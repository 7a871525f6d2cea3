//! Installing and operating pg-tide, through its command line and its status page.

mod commands;
mod config;
mod doctor;
mod monitoring;
mod page;
mod recovery;
mod tables;
mod terminal;
mod uninstall;

use pg_tide::pg::quote_literal;
use serde_json::Value;

use crate::support::{Database, Output, Relay};

const OUTBOX: &str = "select tide.outbox_create('orders')";

/// With the outbox `orders`, and a relay that is ready.
async fn running() -> (Database, Relay) {
    let db = Database::new().await;
    db.sql(OUTBOX).await;
    let relay = start(&db).await;
    (db, relay)
}

async fn start(db: &Database) -> Relay {
    let relay = Relay::start(db).await;
    relay.ready().await;
    relay
}

async fn set_pipeline(db: &Database, name: &str, sink: &str, config: &Value) {
    let (name, config) = (quote_literal(name), quote_literal(&config.to_string()));
    let sql = format!("select tide.relay_set_outbox({name}, 'orders', '{sink}', {config})");
    db.sql(&sql).await;
}

/// Publishes `{"n": n}` for each number, in one transaction.
async fn publish(db: &Database, first: i32, last: i32) {
    let sql = format!(
        "select tide.outbox_publish('orders', jsonb_build_object('n', n), '{{\"event_type\": \"placed\"}}')
         from generate_series({first}, {last}) n"
    );
    db.sql(&sql).await;
}

async fn until_delivered(db: &Database) {
    let sql = "select bool_and(lag = 0 and state = 'running') from tide.relay_pipeline_lag";
    db.until(sql).await;
}

async fn run(db: &Database, command: &str) -> Output {
    db.cli(&command.split(' ').collect::<Vec<_>>()).await
}

/// The standard output of a command that must succeed.
async fn text(db: &Database, command: &str) -> String {
    let output = run(db, command).await;
    assert!(output.status.success(), "{command}: {output:?}");
    output.stdout
}

async fn json(db: &Database, command: &str) -> Value {
    serde_json::from_str(&text(db, &format!("{command} --output json")).await).unwrap()
}

/// The standard error of a command that must fail.
async fn refusal(db: &Database, command: &str) -> String {
    let output = run(db, command).await;
    assert_eq!(output.status.code(), Some(1), "{command}: {output:?}");
    output.stderr
}

#[track_caller]
fn assert_has(text: &str, wanted: &str) {
    assert!(text.contains(wanted), "{wanted:?} is not in:\n{text}");
}
