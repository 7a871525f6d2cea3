//! The alert rules and the dashboard, against Prometheus's own checker and a real relay.

use std::process::Command;

use serde_json::json;
use tokio::io::AsyncWriteExt;

use super::*;
use crate::support::{Postgres, Process, scratch, tool};

const ALERTS: &str = include_str!("../../../deploy/alerts.yaml");
const DASHBOARD: &str = include_str!("../../../deploy/grafana.json");

async fn promtool(args: &[&str], input: &str) {
    let mut command = Command::new(tool("promtool"));
    let process = Process::spawn(command.args(args).current_dir(env!("CARGO_MANIFEST_DIR")));
    process.stdin().write_all(input.as_bytes()).await.unwrap();
    assert!(process.exited().await.success(), "{}", process.log());
}

fn metric_names(text: &str) -> impl Iterator<Item = &str> {
    let words = text.split(|c: char| !c.is_ascii_alphanumeric() && c != '_');
    words.filter(|word| word.starts_with("pg_tide_relay_"))
}

#[tokio::test]
async fn the_alerts_fire_when_they_should_and_each_has_its_runbook() {
    promtool(&["test", "rules", "tests/it/operate/alerts_test.yaml"], "").await;
    let runbook = include_str!("../../../docs/runbook.md");
    let alerts = ALERTS
        .lines()
        .filter_map(|line| line.trim().strip_prefix("- alert: "));
    let sections = runbook.lines().filter_map(|line| line.strip_prefix("## "));
    assert_eq!(Vec::from_iter(alerts), Vec::from_iter(sections));
}

#[tokio::test]
async fn the_dashboards_queries_are_valid() {
    let dashboard: Value = serde_json::from_str(DASHBOARD).unwrap();
    let panels = dashboard["panels"].as_array().unwrap().iter();
    let targets = panels.flat_map(|panel| panel["targets"].as_array().unwrap());
    let rules = targets.enumerate().map(|(n, target)| {
        let query = target["expr"]
            .as_str()
            .unwrap()
            .replace("$__rate_interval", "1m");
        json!({"record": format!("panel_{n}"), "expr": query})
    });
    let groups = json!({"groups": [{"name": "dashboard", "rules": Vec::from_iter(rules)}]});
    let folder = scratch();
    let path = folder.path().join("rules.yaml");
    std::fs::write(&path, groups.to_string()).unwrap();
    promtool(&["check", "rules", path.to_str().unwrap()], "").await;
}

#[tokio::test]
async fn every_metric_in_use_is_exported_and_every_one_exported_is_documented() {
    let db = Postgres::start_with(&["max_slot_wal_keep_size=1GB"])
        .await
        .database()
        .await;
    db.sql(OUTBOX).await;
    db.sql(
        "create table events (id int, payload jsonb);
         select tide.inbox_create('mail'), tide.outbox_attach('orders', 'events')",
    )
    .await;
    set_pipeline(&db, "out", "stdout", &json!({})).await;
    let relay = start(&db).await;
    publish(&db, 1, 1).await;
    until_delivered(&db).await;

    let (_, page) = relay.get("/metrics").await;
    promtool(&["check", "metrics"], &page).await;
    let series = page.lines().filter(|line| !line.starts_with('#'));
    let exported: Vec<&str> = series.flat_map(metric_names).collect();
    for name in metric_names(ALERTS).chain(metric_names(DASHBOARD)) {
        assert!(exported.contains(&name), "{name} is not exported");
    }
    let manual = include_str!("../../../docs/operations.md");
    for name in page
        .lines()
        .filter(|line| line.starts_with("# TYPE"))
        .flat_map(metric_names)
    {
        assert_has(manual, &format!("`{}`", &name["pg_tide_relay_".len()..]));
    }
}
