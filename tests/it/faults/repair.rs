//! Repairs that have to wait, or are cut short.

use tokio_postgres::Client;

use super::steps::*;
use crate::support::{Database, Postgres, Relay};

/// Messages 1 and 2 are committed, and the slot that would have announced them is gone.
async fn without_its_slot(db: Database) -> Database {
    let db = orders_to_stdout(db).await;
    publish(&db, 1).await;
    publish(&db, 2).await;
    db.sql("select pg_drop_replication_slot(tide.slot_name())")
        .await;
    db
}

/// Where a repair is held up.
#[derive(Clone, Copy)]
enum Stage {
    MakingTheSlot,
    RecoveringRows,
}

/// Returns a relay whose repair is waiting for the client's transaction.
async fn hold_up(db: &Database, stage: Stage) -> (Relay, Client) {
    let (hold, waiter) = match stage {
        Stage::MakingTheSlot => (publishing(3), "pg-tide stream"),
        Stage::RecoveringRows => ("lock tide.ledger in share mode".into(), "pg-tide ledger"),
    };
    let client = db.client().await;
    client
        .batch_execute(&format!("begin; {hold}"))
        .await
        .unwrap();
    let relay = Relay::start(db).await;
    db.until(&format!(
        "select true from pg_stat_activity
         where application_name = '{waiter}' and wait_event_type = 'Lock'"
    ))
    .await;
    (relay, client)
}

async fn assert_recovers(db: &Database, relay: &Relay) {
    relay.ready().await;
    publish(db, 4).await;
    assert_eq!(payloads(relay, 3).await, [1, 2, 4]);
    assert_eq!(repairs(db).await, 1);
}

// An open transaction holds up every new slot of its cluster, so these have their own.

#[tokio::test]
async fn a_new_slot_waits_for_an_open_transaction_and_names_it() {
    let db = without_its_slot(Postgres::start().await.database().await).await;
    let (relay, blocker) = hold_up(&db, Stage::MakingTheSlot).await;
    let pid = blocker.query_one("select pg_backend_pid()", &[]).await;
    let pid: i32 = pid.unwrap().get(0);
    relay
        .wait_log(&format!("waiting for the transaction of backend {pid}"))
        .await;
    assert_eq!(relay.get("/readyz").await.0, 503);

    blocker.batch_execute("commit").await.unwrap();
    assert_eq!(payloads(&relay, 3).await, [1, 2, 3]);
}

#[tokio::test]
async fn a_repair_is_repeated_after_the_relay_is_killed_during_it() {
    let postgres = Postgres::start().await;
    for stage in [Stage::MakingTheSlot, Stage::RecoveringRows] {
        let db = without_its_slot(postgres.database().await).await;
        let (relay, blocker) = hold_up(&db, stage).await;
        relay.kill().await;
        blocker.batch_execute("rollback").await.unwrap();
        assert_recovers(&db, &Relay::start(&db).await).await;
    }
}

#[tokio::test]
async fn a_repair_is_repeated_after_postgresql_crashes_during_it() {
    let postgres = Postgres::start().await;
    for stage in [Stage::MakingTheSlot, Stage::RecoveringRows] {
        let db = without_its_slot(postgres.database().await).await;
        let (relay, _blocker) = hold_up(&db, stage).await;
        postgres.crash().await;
        postgres.restart().await;
        assert_recovers(&db, &relay).await;
    }
}
