//! An inbox's workers back off.

use super::assert_has;
use crate::{inbox::values, sql::fixture::run, support::Database};

const CLAIM: &str = "select event_id from tide.inbox_claim('orders', 10)";

/// With the events `e1` to `e4`, of two aggregates.
async fn with_events() -> Database {
    let db = Database::new().await;
    db.sql(
        "select tide.inbox_create('orders', p_max_retries => 9);
         insert into tide.orders_inbox (event_id, aggregate_id) select 'e' || n, n % 2 from generate_series(1, 4) n",
    )
    .await;
    db
}

#[tokio::test]
async fn a_failed_row_is_not_claimed_until_its_time_and_by_default_at_once() {
    let db = with_events().await;
    let worker = db.client_as("patient_worker").await;
    db.sql("select tide.grant_inbox('patient_worker', 'orders')")
        .await;
    run(
        &worker,
        "select tide.inbox_mark_failed('orders', 'e1', 'no', '1 hour'), tide.inbox_mark_failed('orders', 'e2', 'no'),
                tide.inbox_mark_failed('orders', 'e3', 'no', p_retry_after => '0')",
    )
    .await;
    assert_eq!(values(&db, CLAIM).await, ["e2", "e3", "e4"]);
    assert_eq!(
        values(&db, "select event_id from tide.orders_pending").await,
        ["e2", "e3", "e4"]
    );
    let counts = "select concat(h -> 'pending_count', ' ', h -> 'waiting_count') from tide.inbox_health('orders') h";
    assert_eq!(values(&db, counts).await, ["4 1"]);
    run(
        &worker,
        "select tide.replay_inbox_messages('orders', '{e1}')",
    )
    .await;
    assert_eq!(values(&db, CLAIM).await.len(), 4);
}

#[tokio::test]
async fn a_schedule_gives_each_failure_its_delay_and_holds_back_only_that_aggregate() {
    let db = with_events().await;
    db.sql("select tide.inbox_configure('orders', p_retry_schedule => '{1 min, 1 hour}')")
        .await;
    let worker = db.client_as("scheduled_worker").await;
    db.sql("select tide.grant_inbox('scheduled_worker', 'orders')")
        .await;
    let minutes = "select round(extract(epoch from retry_at - now()) / 60) from tide.orders_inbox where event_id = 'e1'";
    for expected in ["1", "60", "60"] {
        run(
            &worker,
            "select tide.inbox_claim('orders'); select tide.inbox_mark_failed('orders', 'e1', 'no')",
        )
        .await;
        assert_eq!(values(&db, minutes).await, [expected]);
    }
    assert_eq!(values(&db, CLAIM).await, ["e2", "e3", "e4"]);
    db.sql("select tide.enable_inbox_ordering('orders')").await;
    assert_eq!(values(&db, CLAIM).await, ["e2"]);
    assert_eq!(
        values(&db, "select event_id from tide.next_orders").await,
        ["e2"]
    );
    db.sql("update tide.orders_inbox set retry_at = now() where event_id = 'e1'")
        .await;
    assert_eq!(values(&db, CLAIM).await, ["e1", "e2"]);

    db.sql("select tide.inbox_configure('orders', p_retry_schedule => '{}'), tide.inbox_mark_failed('orders', 'e1', 'no')").await;
    assert_eq!(values(&db, CLAIM).await, ["e1", "e2"]);
}

#[tokio::test]
async fn a_bad_delay_and_a_table_without_the_column_are_refused_with_the_fix() {
    let db = with_events().await;
    db.sql(
        "create table own (id int primary key, processed_at timestamptz, retry_count int, next_try timestamp);
         insert into own values (1), (2); select tide.enable_inbox_tracking('own', 'own')",
    )
    .await;
    for (call, hint) in [
        (
            "inbox_mark_failed('orders', 'e1', 'no', '-1 s')",
            "from 0 to a year",
        ),
        (
            "inbox_configure('orders', p_retry_schedule => '{1 s, NULL}')",
            "from 0 to a year",
        ),
        (
            "inbox_mark_failed('own', '1', 'no', '1 s')",
            "p_retry_at_column",
        ),
        (
            "inbox_configure('own', p_retry_schedule => '{1 s}')",
            "p_retry_at_column",
        ),
    ] {
        assert_has(
            db.error(&format!("select tide.{call}"))
                .await
                .hint()
                .unwrap(),
            hint,
        );
    }
    db.sql(
        "select tide.drop_inbox('own'); select tide.enable_inbox_tracking('own', 'own', p_retry_at_column => 'next_try');
         select tide.inbox_mark_failed('own', '1', 'no', '1 hour')",
    )
    .await;
    assert_eq!(
        values(&db, "select event_id from tide.inbox_claim('own')").await,
        ["2"]
    );
}
