use std::process::Command;

use super::{Orders, all_output, ids};
use crate::support::{Database, Output, Postgres, Relay, free_port, pg_tide};

const STREAM: &[&str] = &[
    "stream",
    "--metrics-addr",
    "127.0.0.1:0",
    "--log-level",
    "warn",
];

#[track_caller]
fn assert_refused(output: &Output, cause: &str, fix: &str) {
    let lines: Vec<&str> = output.stderr.lines().collect();
    assert_eq!(
        (output.status.code(), lines.len()),
        (Some(1), 2),
        "{output:?}"
    );
    assert!(
        lines[0].starts_with("error: ") && lines[0].contains(cause),
        "{output:?}"
    );
    assert!(
        lines[1].starts_with("  fix: ") && lines[1].contains(fix),
        "{output:?}"
    );
}

#[tokio::test]
async fn a_wrong_wal_level_is_named_with_its_fix() {
    let postgres = Postgres::start_with(&["wal_level=replica"]).await;
    let db = postgres.database().await;
    for command in [&["init"], STREAM] {
        let cause = r#"wal_level is "replica"; pg-tide needs "logical""#;
        assert_refused(
            &db.cli(command).await,
            cause,
            "ALTER SYSTEM SET wal_level = logical",
        );
    }
}

#[tokio::test]
async fn a_missing_replication_privilege_is_named_with_its_fix() {
    let postgres = Postgres::start().await;
    let db = postgres.database().await;
    postgres.sql("alter role app noreplication").await;
    for command in [&["init"], STREAM] {
        assert_refused(&db.cli(command).await, "", "REPLICATION");
    }
}

#[tokio::test]
async fn a_missing_schema_is_named_with_its_fix() {
    let db = Database::empty().await;
    for command in [STREAM, &["slot"], &["offsets"]] {
        assert_refused(&db.cli(command).await, "not installed", "pg-tide init");
    }
}

#[tokio::test]
async fn an_unreachable_server_fails_a_command_and_makes_the_relay_wait() {
    let db = Database::empty().await;
    let port = free_port();
    let url = db.url_at(port);
    let output = Output::of(pg_tide().args(["slot", "--postgres-url", &url])).await;
    assert_refused(&output, &port.to_string(), "");

    let relay = Relay::builder(&db).url(&url).start().await;
    relay.wait_log("waiting for the database").await;
    assert_eq!(relay.get("/readyz").await.0, 503);
    assert!(relay.terminate().await.success());
}

#[tokio::test]
async fn init_is_idempotent_also_under_a_running_relay() {
    let db = Database::empty().await;
    let first = db.cli(&["init", "--output", "json"]).await;
    let first: serde_json::Value = serde_json::from_str(&first.stdout).unwrap();
    assert_eq!(first["slot_created"], true);
    let orders = Orders::without_slot(db).await;
    let before = orders.publish("1").await;
    assert!(orders.cli(&["init"]).await.stdout.contains("up to date"));

    let relay = orders.relay().await;
    assert!(orders.cli(&["init"]).await.stdout.contains("is in place"));
    let after = orders.publish("2").await;

    assert!(!relay.log().contains("WARN"), "{}", relay.log());
    assert_eq!(ids(&all_output(&orders, relay).await), [before, after]);
}

#[tokio::test]
async fn a_dba_can_set_everything_up_with_psql_alone() {
    let db = Database::empty().await;
    let folder = crate::support::scratch();
    let schema = folder.path().join("schema.sql");
    std::fs::write(&schema, db.cli(&["init", "--print"]).await.stdout).unwrap();
    let slot = concat!(env!("CARGO_MANIFEST_DIR"), "/sql/slot.sql");
    for script in [schema.to_str().unwrap(), slot, slot] {
        let mut psql = Command::new(db.postgres.bin("psql"));
        let output =
            Output::of(psql.args(["-X", "-v", "ON_ERROR_STOP=1", "-f", script, &db.url()])).await;
        assert!(output.status.success(), "{}", output.stderr);
    }
    let orders = Orders::without_slot(db).await;
    let id = orders.publish("1").await;

    let relay = orders.relay().await;

    assert!(!relay.log().contains("new slot"), "{}", relay.log());
    assert_eq!(ids(&all_output(&orders, relay).await), [id]);
}
