//! The PostgreSQL that all contenders of a scenario share.

use crate::support::{Database, Postgres};

/// Every commit is durable. Checkpoints come only between runs, where they disturb nobody.
const SETTINGS: &[&str] = &[
    "fsync=on",
    "full_page_writes=on",
    "synchronous_commit=on",
    "shared_buffers=1GB",
    "max_wal_size=32GB",
    "checkpoint_timeout=1h",
];

pub const SET_UP: &str = include_str!("setup.sql");

pub async fn start() -> Postgres {
    Postgres::start_with(SETTINGS).await
}

/// With the slot, the outbox `bench`, and what the peers need.
pub async fn database(postgres: &Postgres) -> Database {
    let db = postgres.database().await;
    db.sql(SET_UP).await;
    db.init().await;
    db
}

/// Frees its space and its slots, which would keep all later WAL.
pub async fn discard(db: Database) {
    slots_released(&db).await;
    let drop = format!("drop database {} with (force)", db.name);
    db.postgres.sql(&drop).await;
}

pub async fn slots_released(db: &Database) {
    db.until("select not exists (select from pg_replication_slots where active and database = current_database())")
        .await;
}

/// Does now what autovacuum and the checkpointer would otherwise do during someone's run.
pub async fn settle(db: &Database) {
    let client = db.superuser().await;
    for command in ["vacuum (analyze)", "checkpoint"] {
        client.batch_execute(command).await.unwrap();
    }
}
