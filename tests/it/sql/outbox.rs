//! Publishing, and what the status calls and views say about it.

use serde_json::{Value, json};
use tokio_postgres::error::SqlState;

use super::fixture::{Shop, run};

#[tokio::test]
async fn pending_includes_unsequenced_rows_and_ends_with_the_slowest_reader() {
    let mut shop = Shop::without_relay().await;
    let pending = "select array[pending_count, max_id] from tide.outbox_pending";
    assert_eq!(
        shop.value::<Vec<Option<i64>>>(pending).await,
        [Some(0), None]
    );
    assert_eq!(
        shop.status().await["oldest_pending_age_seconds"],
        Value::Null
    );

    shop.publish(3).await;
    assert_eq!(shop.value::<Vec<i64>>(pending).await, [3, 3]);
    assert_eq!(shop.progress().await, (0, 3));

    shop.start_relay().await;
    shop.sequenced().await;
    shop.sql("select tide.create_consumer_group('audit', 'orders')")
        .await;
    shop.sql("select tide.commit_offset('billing', 'b', 3), tide.commit_offset('audit', 'a', 1)")
        .await;

    let status = shop.status().await;
    assert_eq!(status["pending_messages"], 2);
    assert_eq!(status["total_messages"], 3);
    assert_eq!(status["held_by"]["name"], "audit");
    assert!(status["oldest_pending_age_seconds"].as_f64().unwrap() > 0.0);
    assert!(status["oldest_row"].is_string() && status["newest_row"].is_string());
    assert_eq!(
        shop.messages(
            "orders",
            "jsonb_build_array(consumed_at is not null, consumer_group)"
        )
        .await,
        [
            json!([true, "audit"]),
            json!([false, null]),
            json!([false, null])
        ]
    );
}

#[tokio::test]
async fn a_direct_insert_is_published_like_any_other() {
    let shop = Shop::open().await;
    let insert = r#"insert into tide.tide_outbox_messages (outbox_name, payload, headers)
                    values ('orders', '{"n": 1}', '{"event_id": "mine"}') returning id"#;
    let id: i64 = shop.value(insert).await;
    shop.sql("insert into tide.tide_outbox_messages (outbox_name, payload) values ('orders', '2')")
        .await;
    shop.sequenced().await;

    let poll =
        "select jsonb_agg(to_jsonb(m) - 'created_at') from tide.poll_outbox('orders', 'billing') m";
    assert_eq!(
        shop.value::<Value>(poll).await,
        json!([
            {"id": id, "position": 1, "event_id": "mine", "payload": {"n": 1}, "headers": {"event_id": "mine"}},
            {"id": 2, "position": 2, "event_id": "orders:2", "payload": 2, "headers": {}},
        ])
    );
}

#[tokio::test]
async fn a_publish_over_the_threshold_waits_for_the_reader_or_raises() {
    let shop = Shop::open().await;
    shop.sql(
        "select tide.outbox_drop('orders'), tide.outbox_create('orders', 24, 2),
                     tide.create_consumer_group('billing', 'orders')",
    )
    .await;
    let ids = shop.publish(3).await;

    for publish in [
        "outbox_publish('orders', '4')",
        "outbox_publish_batch('orders', '{4}')",
    ] {
        let hurried = format!("set tide.backpressure_timeout = '30ms'; select tide.{publish}");
        let error = shop.error(&hurried).await;
        assert_eq!(error.code(), &SqlState::CONFIGURATION_LIMIT_EXCEEDED);
    }

    let publisher = shop.client().await;
    let patient =
        "set tide.backpressure_timeout = '80s'; select tide.outbox_publish('orders', '4')";
    tokio::join!(run(&publisher, patient), async {
        shop.until(
            "select true from pg_stat_activity
                    where datname = current_database() and wait_event = 'PgSleep'",
        )
        .await;
        shop.worker("a").await.commit(ids[0]).await
    });
    assert_eq!(shop.status().await["total_messages"], 4);
}

#[tokio::test]
async fn backpressure_counts_rows_that_are_not_sequenced() {
    let shop = Shop::without_relay().await;
    shop.sql(
        "select tide.outbox_create('tight', 24, 1), tide.outbox_publish_batch('tight', '{1,2}')",
    )
    .await;
    let publish = "set tide.backpressure_timeout = '0'; select tide.outbox_publish('tight', '3')";
    assert!(
        shop.error(publish)
            .await
            .message()
            .contains("threshold of 1")
    );
}

#[tokio::test]
async fn odd_names_stay_names() {
    let shop = Shop::open().await;
    let name = r#"$$Bestell-Ü.v2 "x"; it's %s ?$$"#;
    let table = r#"$$"Zeilen-Ü ""t"" %I"$$"#;
    shop.sql(&format!(
        r#"create table "Zeilen-Ü ""t"" %I" ("Nr. ?" int, "it's %s" text);
           select tide.outbox_create({name}), tide.create_consumer_group({name}, {name});
           select tide.outbox_attach({name}, {table}, p_id_column => 'Nr. ?', p_payload_column => $$it's %s$$);
           select tide.enable_outbox({table});
           insert into "Zeilen-Ü ""t"" %I" values (7, 'plain text');
           select tide.create_stream_table({name}, 'select * from ' || {table})"#
    ))
    .await;
    shop.sequenced().await;

    let consume = format!(
        "select jsonb_build_array(event_id, payload, tide.commit_offset({name}, {name}, id))
         from tide.poll_outbox({name}, {name}, p_consumer => {name})"
    );
    assert_eq!(
        shop.value::<Value>(&consume).await,
        json!(["7", "plain text", true])
    );
    let row = json!({"Nr. ?": 7, "it's %s": "plain text"});
    assert_eq!(
        shop.messages(r#"Zeilen-Ü "t" %I"#, "payload #> '{inserted,0}'")
            .await,
        [row]
    );
    shop.sql(&format!(
        "select tide.drop_stream_table({name}), tide.disable_outbox({table}), tide.outbox_detach({name});
         select tide.drop_consumer_group({name}, {name}), tide.outbox_drop({name})"
    ))
    .await;
}
