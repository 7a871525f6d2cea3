use std::collections::BTreeMap;

use super::{Orders, ids};
use crate::backends::servers::{Broker, Nats};

const MIB: u64 = 1 << 20;

#[tokio::test]
async fn a_sink_that_is_down_holds_back_neither_the_slot_nor_others_and_catches_up() {
    let orders = Orders::new().await;
    let nats = Nats::new().await;
    let proxy = nats.proxy().await;
    let config = nats.sink_at(proxy.port);
    orders
        .sql(&format!(
            "select tide.relay_set_outbox('nats', 'orders', 'nats', '{config}')"
        ))
        .await;
    let relay = orders.relay().await;
    let mut published = orders.publish_many(100, 20).await;
    nats.arrived(100).await;

    proxy.down();
    let mut memory = Vec::new();
    for _ in 0..8 {
        published.extend(orders.publish_many(1000, 8000).await);
        orders.caught_up("out").await;
        memory.push(relay.anon_memory());
    }
    let end: String = orders.value("select pg_current_wal_lsn()::text").await;
    published.push(orders.publish("1").await);
    orders
        .until(&format!(
            "select confirmed_lsn >= '{end}' from tide.slot_status"
        ))
        .await;
    orders.until("select state = 'retrying' and lag > 8000 from tide.relay_pipeline_lag where pipeline_name = 'nats'").await;
    // 48 MB were published after the second reading.
    assert!(memory[7] < memory[1] + 16 * MIB, "{memory:?}");

    proxy.up();
    for _ in 0..20 {
        published.extend(orders.publish_many(50, 20).await);
    }
    orders.caught_up("nats").await;
    // It has rejoined the live stream if it delivers while the table cannot be read.
    let locker = orders.client().await;
    locker
        .batch_execute("begin; lock tide.ledger")
        .await
        .unwrap();
    published.push(orders.publish("2").await);
    let arrived = nats.arrived(published.len()).await;
    locker.batch_execute("rollback").await.unwrap();

    let mut last_of_key = BTreeMap::new();
    let mut all = Vec::new();
    for wire in &arrived {
        let id: i64 = wire.headers["event_id"]["orders:".len()..].parse().unwrap();
        assert!(last_of_key.insert(wire.headers.get("key"), id) < Some(id));
        all.push(id);
    }
    all.sort_unstable();
    assert!(all == published);
    assert!(ids(&relay.lines(published.len()).await) == published);
}

#[tokio::test]
async fn a_reader_of_stdout_that_stops_does_not_hold_the_slot() {
    let orders = Orders::new().await;
    // The shell keeps the pipe open and never reads it, so the log cannot be written either.
    let mut command = std::process::Command::new("sh");
    let relay = env!("CARGO_BIN_EXE_pg-tide");
    command.args([
        "-c",
        r#""$0" stream --metrics-addr 127.0.0.1:0 --postgres-url "$1" 2>&1 | sleep 600"#,
        relay,
        &orders.url(),
    ]);
    let _relay = crate::support::Process::spawn(&mut command);

    orders.publish_many(2000, 4000).await;
    let end: String = orders.value("select pg_current_wal_lsn()::text").await;
    orders.publish("1").await;

    orders
        .until(&format!(
            "select confirmed_lsn >= '{end}' from tide.slot_status"
        ))
        .await;
    let stuck =
        "select last_error like '%not acknowledging%' and lag > 1900 from tide.relay_pipeline_lag";
    orders.until(stuck).await;
}
