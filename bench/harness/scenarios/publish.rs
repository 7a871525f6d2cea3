//! What publishing costs the application: pgbench with 32 clients, one message a transaction.

use std::process::Command;

use crate::{
    contender::{Contender::PgTide, add_pipeline, relays_ready},
    plan::{Plan, in_turn, record},
    server,
    support::{Database, Output, Postgres, scratch},
    tap::Timing,
    workload::{PAYLOAD_BYTES, key, padding, payload},
};

const TABLE: &str = "create table plain (
    id bigserial primary key, created_at timestamptz not null default now(),
    headers jsonb not null, payload jsonb not null)";
const INSERT: &str = "insert into plain (headers, payload) values (:headers, :payload)";
const PUBLISH: &str = "select tide.outbox_publish('bench', :payload, :headers)";
const WITH_RELAY: &str = "outbox_publish, relay running";

pub async fn run(postgres: &Postgres, plan: Plan) {
    let notify =
        format!("with i as ({INSERT} returning id) select pg_notify('new', id::text) from i");
    let contenders = [
        ("outbox_publish", PUBLISH),
        ("bare insert", INSERT),
        ("insert and NOTIFY", &notify),
        (WITH_RELAY, PUBLISH),
    ];
    for (name, statement) in plan.rounds(3).flat_map(|round| in_turn(&contenders, round)) {
        let db = server::database(postgres).await;
        db.sql(TABLE).await;
        add_pipeline(&db, "out", "bench").await;
        let relay = (name == WITH_RELAY).then(|| PgTide.start(&db, Timing::Coarse));
        if relay.is_some() {
            relays_ready(&db, 1).await;
        }

        let before = wal_position(&db).await;
        let rate = pgbench(&db, statement, plan.pick(4, 1)).await;
        let wal = wal_position(&db).await - before;
        let rows = "select (select count(*) from plain) + (select count(*) from tide.messages)";
        let count = db.value::<i64>(rows).await as usize;
        record("Publishing, 32 clients", name, rate, "/s");
        record("WAL per message", name, wal / count as f64, "bytes");
        if let Some(relay) = relay {
            relay
                .reach(count, async || relay.tap.arrivals().total)
                .await;
            relay.stop(&db).await;
        }
        server::discard(db).await;
    }
}

async fn wal_position(db: &Database) -> f64 {
    let position = "select (pg_current_wal_insert_lsn() - '0/0')::float8";
    db.value(position).await
}

/// Transactions a second. pgbench fails if any of them does.
async fn pgbench(db: &Database, statement: &str, seconds: u32) -> f64 {
    let folder = scratch();
    let script = folder.path().join("script.sql");
    std::fs::write(&script, statement).unwrap();
    let mut command = Command::new(db.postgres.bin("pgbench"));
    command.args([
        "--no-vacuum",
        "--protocol=prepared",
        "--client=32",
        "--jobs=2",
    ]);
    command
        .arg(format!("--time={seconds}"))
        .arg("--file")
        .arg(script);
    let payload = payload(0, &padding(PAYLOAD_BYTES));
    command.arg(format!("--define=payload={payload}"));
    command.arg(format!(r#"--define=headers={{"key": "{}"}}"#, key(0)));
    let output = Output::of(command.arg(db.url())).await;
    assert!(output.status.success(), "{output:?}");
    let rate = output.stdout.split_once("tps = ").unwrap().1;
    rate.split(' ').next().unwrap().parse().unwrap()
}
