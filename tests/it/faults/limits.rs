//! What is at a stated limit is delivered, and one more is refused.

use tokio_postgres::error::SqlState;

use super::steps::*;
use crate::support::{Database, Relay};

async fn assert_refused(db: &Database, sql: &str, limit: &str) {
    let error = db.error(sql).await;
    assert_eq!(error.code(), &SqlState::PROGRAM_LIMIT_EXCEEDED, "{error}");
    assert!(error.message().contains(limit), "{error}");
    assert!(error.hint().is_some(), "{error}");
}

#[tokio::test]
async fn a_message_may_have_16_mib() {
    let db = orders_to_stdout(Database::new().await).await;
    // The quotes and the empty headers count.
    let most = (16 << 20) - r#"""{}"#.len();
    let of =
        |length| format!("select tide.outbox_publish('orders', to_jsonb(repeat('x', {length})))");
    assert_refused(&db, &of(most + 1), "16777216").await;
    db.sql(&of(most)).await;

    let lines = parse(&Relay::start(&db).await.lines(1).await);
    assert!(lines[0]["payload"] == "x".repeat(most));
}

#[tokio::test]
async fn a_message_may_have_128_headers() {
    let db = orders_to_stdout(Database::new().await).await;
    let with = |count| {
        format!(
            "select tide.outbox_publish('orders', '1', jsonb_object_agg(n, 0))
             from generate_series(1, {count}) n"
        )
    };
    assert_refused(&db, &with(129), "128").await;
    db.sql(&with(128)).await;

    let lines = parse(&Relay::start(&db).await.lines(1).await);
    assert_eq!(lines[0]["headers"].as_object().unwrap().len(), 128);
}

#[tokio::test]
async fn a_database_may_have_1000_pipelines() {
    let db = orders_to_stdout(Database::new().await).await;
    db.sql("select tide.relay_set_outbox('out' || n, 'orders', 'stdout') from generate_series(2, 1000) n")
        .await;
    let one_more = "select tide.relay_set_outbox('more', 'orders', 'stdout')";
    assert_refused(&db, one_more, "1000").await;

    publish(&db, 7).await;
    assert_eq!(payloads(&Relay::start(&db).await, 1000).await, [7; 1000]);
}
