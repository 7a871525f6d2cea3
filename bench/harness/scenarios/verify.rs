//! `pg-tide verify` on a million messages. Kafka is left out: its stand-in ignores a fetch's size limit.

use std::time::{Duration, Instant};

use serde_json::{Value, json};

use crate::{
    contender::Contender::PgTide,
    plan::{Plan, record_memory, record_rate},
    server,
    servers::{Broker, Nats, Redis},
    support::{Database, Postgres, Process},
    tap::Timing,
    workload::{self, Shape},
};

pub async fn run(postgres: &Postgres, plan: Plan) {
    let (db, count) = (server::database(postgres).await, plan.messages(1_000_000));
    workload::publish(&db, "bench", 0..count, Shape::BATCHED).await;
    db.sql("select tide.inbox_create('received')").await;
    measure(&db, count, "inbox", json!({"inbox": "received"})).await;
    measure(&db, count, "nats", Nats::new().await.sink()).await;
    measure(&db, count, "redis", Redis::new().await.sink()).await;
}

async fn measure(db: &Database, count: usize, sink: &str, config: Value) {
    db.sql(&format!(
        "select tide.relay_set_outbox('out', 'bench', '{sink}', '{config}', 1000)"
    ))
    .await;
    let (relay, client) = (PgTide.start(db, Timing::Coarse), db.client().await);
    let position = "select coalesce(max(position), 0) from tide.pipeline_progress";
    let position = async || {
        client
            .query_one(position, &[])
            .await
            .unwrap()
            .get::<_, i64>(0) as usize
    };
    relay.reach(count, position).await;
    relay.stop(db).await;
    server::settle(db).await;

    let (start, mut peak) = (Instant::now(), 0);
    let verify = Process::spawn(db.command().args(["verify", "out", "--output", "json"]));
    while let Some(so_far) = high_water(verify.id()) {
        peak = so_far;
        tokio::time::sleep(Duration::from_millis(2)).await;
    }
    record_rate("Verify", sink, count, start.elapsed());
    assert!(verify.exited().await.success(), "{}", verify.stderr());
    let report: Value = serde_json::from_str(&verify.stdout()).unwrap();
    assert_eq!(report["found"], count);
    record_memory("Peak memory of verify", sink, peak);
    db.sql("select tide.relay_delete('out')").await;
}

/// `None` once the process has ended.
fn high_water(pid: u32) -> Option<u64> {
    let status = std::fs::read_to_string(format!("/proc/{pid}/status")).ok()?;
    let line = status.lines().find(|line| line.starts_with("VmHWM:"))?;
    Some(line.split_whitespace().nth(1)?.parse::<u64>().ok()? * 1024)
}
