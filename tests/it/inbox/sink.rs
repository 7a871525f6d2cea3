//! The `inbox` sink.

use super::{stored, values, with_inbox, with_relay_inbox};
use crate::support::{Proxy, Relay, eventually};

#[tokio::test]
async fn messages_reach_an_inbox_of_this_database_once_and_a_refused_one_waits() {
    let db = with_relay_inbox().await;
    db.sql(
        r#"alter table tide.orders_inbox add constraint no_two check (payload <> '2');
           select tide.outbox_create('shop');
           select tide.relay_set_outbox_v2('{"name": "local", "outbox": "shop", "sink_type": "pg-inbox", "config": {"inbox": "orders"}}');
           select tide.outbox_publish('shop', '1.10', '{"event_type": "placed", "key": "k", "n": [1]}');
           select tide.outbox_publish('shop', '2');
           select tide.outbox_publish('shop', '3', '{"event_id": "e"}') from generate_series(1, 2)"#,
    )
    .await;
    let relay = Relay::start(&db).await;
    db.until("select reason ~ 'no_two' from tide.relay_dlq_list()")
        .await;
    eventually("the duplicate to be counted", || async {
        let skipped = relay.metric("pg_tide_relay_dedup_skipped_total").await;
        (skipped == Some(1.0)).then_some(())
    })
    .await;
    let first = "select concat_ws(' ', event_type, source, aggregate_id, payload, headers -> 'n')
                 from tide.orders_inbox where event_id = 'shop:1'";
    assert_eq!(values(&db, first).await, ["placed shop k 1.10 [1]"]);

    db.sql(
        "alter table tide.orders_inbox drop constraint no_two; select tide.relay_dlq_retry_all()",
    )
    .await;
    db.until("select count(*) = 3 from tide.orders_inbox").await;
    assert_eq!(stored(&db).await, ["shop:1", "e", "shop:2"]);
}

#[tokio::test]
async fn another_database_is_filled_by_a_worker_role_through_lost_answers() {
    let (db, other) = (with_relay_inbox().await, with_inbox().await);
    other.client_as("inbox_filler").await;
    other
        .sql("select tide.grant_inbox('inbox_filler', 'orders')")
        .await;
    let proxy = Proxy::start(other.port()).await;
    let url = format!(
        "postgres://inbox_filler@127.0.0.1:{}/{}",
        proxy.port, other.name
    );
    db.sql(&format!(
        r#"select tide.outbox_create('shop'), tide.outbox_publish('shop', '0');
           select tide.relay_set_outbox('far', 'shop', 'inbox', '{{"inbox": "orders", "postgres_url": "{url}"}}')"#
    ))
    .await;
    let _relay = Relay::start(&db).await;
    db.until("select lag = 0 from tide.relay_pipeline_lag")
        .await;

    proxy.drop_replies();
    db.sql("select tide.outbox_publish('shop', to_jsonb(n)) from generate_series(1, 299) n")
        .await;
    other
        .until("select count(*) > 1 from tide.orders_inbox")
        .await;
    proxy.cut();
    other
        .until("select count(*) = 300 from tide.orders_inbox")
        .await;
    let in_order: Vec<_> = (1..=300).map(|id| format!("shop:{id}")).collect();
    assert_eq!(stored(&other).await, in_order);
    assert_eq!(stored(&db).await, [""; 0]);
}
