use std::time::Duration;

use super::{Orders, all_output, ids};
use crate::support::{Postgres, Relay};

#[tokio::test]
async fn an_idle_outbox_on_a_busy_cluster_retains_no_growing_wal() {
    let postgres = Postgres::start().await;
    let orders = Orders::on(&postgres).await;
    let _relay = orders.relay().await;

    // In another database, so that the slot is sent nothing but keepalives.
    postgres
        .sql("create table busy as select repeat('x', 500) from generate_series(1, 40000)")
        .await;
    let busy_until: String = orders.value("select pg_current_wal_lsn()::text").await;

    let freed = format!("select restart_lsn >= '{busy_until}' from tide.slot_status");
    while !orders.value::<bool>(&freed).await {
        postgres
            .sql("insert into busy select repeat('x', 500) from generate_series(1, 1000)")
            .await;
        let end: String = orders.value("select pg_current_wal_lsn()::text").await;
        // It logs the running transactions, which the server otherwise does every 15 seconds.
        postgres.sql("checkpoint").await;
        orders
            .until(&format!(
                "select confirmed_lsn >= '{end}' from tide.slot_status"
            ))
            .await;
        let retained: i64 = orders
            .value("select retained_bytes from tide.slot_status")
            .await;
        assert!(retained < 40 << 20, "the slot is not moving");
    }
}

#[tokio::test]
async fn an_idle_relay_writes_next_to_no_wal() {
    let postgres = Postgres::start_with(&["autovacuum=off"]).await;
    let orders = Orders::on(&postgres).await;
    let _relay = orders.relay().await;
    orders.publish("1").await;
    orders.until("select audited_id = 1 from tide.audit").await;
    let client = orders.client().await;
    let written = async || -> i64 {
        let sql = "select (pg_current_wal_insert_lsn() - '0/0')::bigint";
        client.query_one(sql, &[]).await.unwrap().get(0)
    };
    written().await;

    // There is no event to wait for: the point is that nothing happens while every timer fires.
    let before = written().await;
    tokio::time::sleep(Duration::from_secs(6)).await;

    let bytes = written().await - before;
    assert!(bytes < 1000, "{bytes} bytes");
}

#[tokio::test]
async fn a_fast_shutdown_finishes_and_the_relay_reconnects_by_itself() {
    let postgres = Postgres::start().await;
    let orders = Orders::on(&postgres).await;
    let relay = orders.relay().await;
    let first = orders.publish("1").await;
    orders.caught_up("out").await;

    postgres.stop_fast().await;
    is_unready(&relay).await;
    assert_eq!(relay.get("/livez").await.0, 200);
    postgres.restart().await;
    let second = orders.publish("2").await;

    assert_eq!(ids(&all_output(&orders, relay).await), [first, second]);
}

async fn is_unready(relay: &Relay) {
    let unready = || async { (relay.get("/readyz").await.0 == 503).then_some(()) };
    relay.wait_for("/readyz to be 503", unready).await;
}
