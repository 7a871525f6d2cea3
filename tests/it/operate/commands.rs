//! status, tail, offsets and slot.

use serde_json::json;

use super::*;
use crate::support::{Process, eventually};

fn ids(lines: &str) -> Vec<i64> {
    let id = |line| {
        serde_json::from_str::<Value>(line).unwrap()["id"]
            .as_i64()
            .unwrap()
    };
    lines.lines().map(id).collect()
}

#[tokio::test]
async fn status_shows_the_owner_rate_and_lag_of_both_directions() {
    let (db, relay) = running().await;
    assert_has(&text(&db, "status").await, "No pipeline yet");
    set_pipeline(&db, "out", "stdout", &json!({})).await;
    db.sql(
        "select tide.create_consumer_group('billing', 'orders'), tide.inbox_create('mail');
         select tide.relay_set_inbox('in', 'mail')",
    )
    .await;
    let input = tokio::sync::Mutex::new(relay.stdin());
    let status = eventually("both rates", || async {
        publish(&db, 1, 1).await;
        let line = b"{\"payload\": 1}\n";
        tokio::io::AsyncWriteExt::write_all(&mut *input.lock().await, line)
            .await
            .unwrap();
        let status = json(&db, "status").await;
        let is_moving = |n: usize| status["pipelines"][n]["rate"].as_f64() > Some(0.0);
        (is_moving(0) && is_moving(1)).then_some(status)
    })
    .await;

    let out = &status["pipelines"][0];
    assert!(
        out["owner"]
            .as_str()
            .unwrap()
            .ends_with(&format!(":{}", relay.id()))
    );
    assert!(out["latency_p99_seconds"].as_f64() > Some(0.0), "{out}");
    assert!(status["oldest_undelivered_seconds"].as_f64() > Some(0.0));
    let published: i64 = db.value("select count(*) from tide.messages").await;
    assert_eq!(status["consumer_groups"][0]["lag"], published);
    let table = text(&db, "status").await;
    for part in [
        "Retained WAL",
        "orders -> stdout",
        "stdin -> mail",
        "billing",
    ] {
        assert_has(&table, part);
    }
}

#[tokio::test]
async fn status_watch_follows_changes_and_outlives_its_connection() {
    let (db, relay) = running().await;
    let watch = [
        "status",
        "--watch",
        "--interval",
        "100ms",
        "--output",
        "json",
    ];
    let watch = Process::spawn(db.command().args(watch));
    assert_has(&watch.lines(1).await[0], "\"state\":\"streaming\"");
    db.sql(
        "select pg_terminate_backend(pid) from pg_stat_activity
         where datname = current_database() and application_name = 'pg-tide command'",
    )
    .await;
    relay.terminate().await;
    watch.wait_log("no relay is running").await;
}

#[tokio::test]
async fn tail_follows_an_outbox_without_a_slot_or_an_offset() {
    let (db, _relay) = running().await;
    publish(&db, 1, 12).await;
    db.until("select count(*) = 1 from tide.locate(12)").await;
    let tail = Process::spawn(db.command().args(["tail", "orders", "-n", "2"]));
    assert!(tail.lines(2).await[0].ends_with("11  placed  -  {\"n\": 11}"));
    db.sql(r#"select tide.outbox_publish('orders', '1.10', '{"key": "a\u001b[2J"}')"#)
        .await;
    assert!(tail.lines(3).await[2].ends_with(r"13  -  a\u{1b}[2J  1.10"));

    let made =
        "select (select count(*) from pg_replication_slots where database = current_database()) - 1
                     + (select count(*) from tide.readers)";
    assert_eq!(db.value::<i64>(made).await, 0);
    let last = text(&db, "tail orders --no-follow --output json").await;
    assert_eq!(ids(&last), Vec::from_iter(4..=13));
    assert_has(&last, "\"payload\":1.10}");
    let all = text(&db, "tail orders --since 1h --no-follow --output json").await;
    assert_eq!(ids(&all).len(), 13);
    assert_has(
        &refusal(&db, "tail order").await,
        "outbox \"order\" does not exist",
    );
}

#[tokio::test]
async fn offsets_reset_says_what_it_will_do_and_a_running_pipeline_follows() {
    let (db, relay) = running().await;
    set_pipeline(&db, "out", "stdout", &json!({})).await;
    publish(&db, 1, 5).await;
    until_delivered(&db).await;

    let asked = refusal(&db, "offsets reset out --to-id 3").await;
    assert_has(&asked, "it gets 2 messages again");
    assert_eq!(json(&db, "offsets").await[0]["offset"], 5);
    assert_has(
        &text(&db, "offsets reset out --to-id 3 --yes").await,
        "2 messages to go",
    );
    assert_eq!(ids(&relay.lines(7).await.join("\n")), [1, 2, 3, 4, 5, 4, 5]);
    assert_has(
        &refusal(&db, "offsets reset out --to-id 77 -y").await,
        "id 77",
    );
    assert_has(
        &refusal(&db, "offsets reset typo --to end -y").await,
        "\"typo\"",
    );

    db.sql("select tide.create_consumer_group('out', 'orders')")
        .await;
    assert_has(&refusal(&db, "offsets reset out --to end").await, "--kind");
    assert_has(
        &refusal(&db, "offsets reset out --kind group --to end").await,
        "skips 5 messages",
    );
    for (place, lag) in [
        ("--to end", 0),
        ("--to-time 1h", 5),
        ("--to-id 4", 1),
        ("--to start", 5),
    ] {
        let moved = json(&db, &format!("offsets reset out --kind group {place} -y")).await;
        assert_eq!(moved["lag_after"], lag, "{place}");
    }

    assert_has(
        &refusal(&db, "offsets forget default -y").await,
        "has a running relay",
    );
    relay.terminate().await;
    db.until("select count(*) = 0 from tide.advisory_locks")
        .await;
    assert_has(
        &refusal(&db, "offsets forget default").await,
        "forgets 1 offset",
    );
    assert_eq!(json(&db, "offsets forget default -y").await["forgotten"], 1);
}

#[tokio::test]
async fn the_slot_is_repaired_under_a_running_relay_and_dropped_only_without_one() {
    let (db, relay) = running().await;
    set_pipeline(&db, "out", "stdout", &json!({})).await;
    publish(&db, 1, 1).await;
    until_delivered(&db).await;
    assert_has(&refusal(&db, "slot repair").await, "This replaces slot");
    assert_has(&text(&db, "slot repair --yes").await, "The running relay");
    assert_eq!(json(&db, "slot").await["repairs"], 1);
    publish(&db, 2, 2).await;
    assert_eq!(ids(&relay.lines(2).await.join("\n")), [1, 2]);

    assert_has(&refusal(&db, "slot drop --yes").await, "stop every relay");
    relay.terminate().await;
    db.until("select state = 'idle' and not exists (select from tide.advisory_locks) from tide.slot_status").await;
    assert_has(&refusal(&db, "slot drop").await, "--yes");
    assert_has(&text(&db, "slot drop --yes").await, "Dropped slot");
    assert_has(&text(&db, "slot").await, "missing");
    assert_eq!(json(&db, "slot drop").await, json!({"dropped": null}));
    publish(&db, 3, 4).await;
    assert_eq!(
        json(&db, "slot repair --yes").await["messages_recovered"],
        2
    );
}
