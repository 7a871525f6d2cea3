use serde_json::{Value, json};

use super::{claim, column, in_transaction, values, with_inbox};
use crate::support::Database;

async fn with_events() -> Database {
    let db = with_inbox().await;
    db.sql(
        "insert into tide.orders_inbox (event_id, event_type)
         values ('a', 'placed'), ('b', 'paid'), ('c', 'placed'), ('d', null)",
    )
    .await;
    db
}

async fn use_up_retries(db: &Database, event_id: &str, error: &str) {
    let fail = format!("select tide.inbox_mark_failed('orders', '{event_id}', '{error}');");
    db.sql(&fail.repeat(3)).await;
}

#[tokio::test]
async fn workers_claim_different_rows_until_their_transactions_end() {
    let db = with_events().await;
    let (first, second) = (in_transaction(&db).await, in_transaction(&db).await);
    assert_eq!(claim(&first, 3).await, ["a", "b", "c"]);
    assert_eq!(claim(&second, 3).await, ["d"]);
    assert_eq!(
        column(&first, "select current_setting('enable_sort')").await,
        ["on"]
    );

    let mark = "select tide.inbox_mark_processed('orders', 'b')";
    assert_eq!(column(&first, mark).await, ["true"]);
    assert_eq!(column(&first, mark).await, ["false"]);
    first.batch_execute("commit").await.unwrap();
    assert_eq!(claim(&first, 9).await, ["a", "c"]);
}

#[tokio::test]
async fn failures_end_in_the_dlq_view_and_a_replay_brings_them_back() {
    let db = with_events().await;
    use_up_retries(&db, "a", "no stock").await;
    use_up_retries(&db, "b", "no card").await;
    db.sql("update tide.orders_inbox set processed_at = now() where event_id = 'c'")
        .await;
    let pending = "select event_id from tide.orders_pending";
    assert_eq!(values(&db, pending).await, ["d"]);
    let dead = "select last_error from tide.orders_dlq order by id";
    assert_eq!(values(&db, dead).await, ["no stock", "no card"]);
    let stats = "select s from tide.orders_stats s order by event_type";
    let expected = ["(paid,1,0,0,1)", "(placed,2,0,1,1)", "(,1,1,0,0)"];
    assert_eq!(values(&db, stats).await, expected);

    for (arguments, count, then_pending) in [
        (", p_event_type => 'placed'", 1, "a d"),
        (", '{c}'", 0, "a d"),
        ("", 1, "a b d"),
        (", '{c}', p_processed => true", 1, "a b c d"),
    ] {
        let replay = format!("select tide.replay_inbox_messages('orders'{arguments})");
        assert_eq!(db.value::<i64>(&replay).await, count, "{replay}");
        assert_eq!(values(&db, pending).await.join(" "), then_pending);
    }
}

#[tokio::test]
async fn lower_priorities_come_first_and_unlisted_values_are_999() {
    let db = with_events().await;
    let client = db.client().await;
    db.sql(r#"select tide.enable_inbox_priority('orders', 'event_type', '{"paid": 1, "placed": 1000}')"#).await;
    assert_eq!(claim(&client, 9).await, ["b", "d", "a", "c"]);

    db.sql(
        "alter table tide.orders_inbox add urgency integer;
         update tide.orders_inbox set urgency = 1 where event_id = 'c';
         select tide.enable_inbox_priority('orders', 'urgency')",
    )
    .await;
    assert_eq!(claim(&client, 2).await, ["c", "a"]);
    db.sql("select tide.disable_inbox_priority('orders')").await;
    assert_eq!(claim(&client, 2).await, ["a", "b"]);
}

#[tokio::test]
async fn each_aggregate_belongs_to_one_worker_by_its_sha256() {
    let db = with_inbox().await;
    // SHA-256("abc") begins ba7816bf, and that of the empty string e3b0c442.
    for (aggregate, worker) in [
        ("'abc'", 0xba78_16bf_u32 % 7),
        ("''", 0xe3b0_c442 % 7),
        ("null", 0),
    ] {
        let owners = format!(
            "select w from generate_series(0, 6) w where tide.inbox_is_my_partition('orders', {aggregate}, w, 7)"
        );
        assert_eq!(values(&db, &owners).await, [worker.to_string()]);
    }
}

#[tokio::test]
async fn health_follows_its_thresholds_and_status_counts_errors() {
    let db = with_events().await;
    let health = || db.value::<Value>("select tide.inbox_health('orders')");
    assert_eq!(health().await["status"], "healthy");

    use_up_retries(&db, "a", "no stock").await;
    db.sql(
        "select tide.inbox_mark_failed('orders', 'b', 'no stock'), tide.inbox_mark_processed('orders', 'c');
         update tide.orders_inbox set received_at = now() - interval '1 hour' where event_id = 'd'",
    )
    .await;
    let degraded = health().await;
    assert_eq!(degraded["status"], "degraded");
    assert_eq!(
        degraded["degraded_by"],
        json!(["dlq_count", "oldest_pending_age_seconds"])
    );
    assert_eq!(degraded["pending_count"], 2);
    assert_eq!(degraded["throughput_per_minute"], 1);
    assert!(degraded["oldest_pending_age_seconds"].as_f64().unwrap() >= 3600.0);

    db.sql("select tide.inbox_configure('orders', p_degraded_dlq_count => 2, p_degraded_age_seconds => 0)").await;
    assert_eq!(health().await["status"], "healthy");
    let status: Value = db.value("select tide.inbox_status() -> 0").await;
    assert_eq!(status["inbox_name"], "orders");
    assert_eq!(
        (&status["pending"], &status["dlq_count"]),
        (&json!(2), &json!(1))
    );
    assert_eq!(status["errors"], json!([{"error": "no stock", "count": 2}]));

    db.sql("select tide.inbox_configure('orders', p_max_retries => 4)")
        .await;
    assert_eq!(health().await["dlq_count"], 0);
}

#[tokio::test]
async fn processed_rows_are_not_read_even_with_statistics_from_a_backlog() {
    let db = with_inbox().await;
    db.sql(
        "alter table tide.orders_inbox set (autovacuum_enabled = off);
         insert into tide.orders_inbox (event_id, aggregate_id) select n, n % 5 from generate_series(1, 10020) n;
         analyze tide.orders_inbox;
         update tide.orders_inbox set processed_at = now() - interval '1 hour' where id <= 10000",
    )
    .await;
    for setting in ["disable_inbox_ordering", "enable_inbox_ordering"] {
        db.sql(&format!("select tide.{setting}('orders')")).await;
        let client = in_transaction(&db).await;
        assert_eq!(claim(&client, 10).await[0], "10001");
        let calls =
            "select tide.inbox_status('orders'), tide.inbox_mark_processed('orders', '10001')";
        client.batch_execute(calls).await.unwrap();
        let read = "select seq_tup_read + idx_tup_fetch from pg_stat_xact_user_tables
                    where relname = 'orders_inbox'";
        let read: u32 = column(&client, read).await[0].parse().unwrap();
        assert!(read < 500, "{setting}: {read} rows were read");
        client.batch_execute("rollback").await.unwrap();
    }
}
