//! An application's own outbox table.

use rdkafka::message::{Headers, Message, OwnedMessage};
use serde_json::json;

use super::fixture::{Shop, warnings};
use crate::backends::servers::{Broker, Kafka};

pub const EVENTS_OUTBOX: &str = "create table events_outbox (
    id bigserial primary key, aggregate_id uuid, type text, payload jsonb,
    created_at timestamptz default now(), dispatched_at timestamptz)";
const ORDER: &str = "5f0c1e0e-7d4b-4c57-9d0a-3a1f6e2b8c11";

#[tokio::test]
async fn each_insert_is_published_until_the_table_is_detached() {
    let shop = Shop::without_relay().await;
    shop.sql(EVENTS_OUTBOX).await;
    let insert = format!(
        r#"insert into events_outbox (aggregate_id, type, payload)
           values ('{ORDER}', 'order.created', '{{"n": 1}}'), (null, null, null)"#
    );
    shop.sql("select tide.outbox_attach('orders', 'events_outbox') from generate_series(1, 2)")
        .await;
    shop.sql(&insert).await;
    shop.sql(&format!("begin; {insert}; rollback")).await;
    assert_eq!(
        shop.status().await["tables"],
        json!(["public.events_outbox"])
    );
    assert!(
        shop.error("select tide.outbox_drop('orders')")
            .await
            .message()
            .contains("events_outbox")
    );
    shop.sql(&format!(
        "select tide.outbox_detach('orders', 'events_outbox'); {insert}"
    ))
    .await;

    assert_eq!(
        shop.messages("orders", "payload").await,
        [json!({"n": 1}), json!(null)]
    );
    assert_eq!(
        shop.messages("orders", "headers").await,
        [
            json!({"event_id": "1", "event_source": "orders", "event_type": "order.created", "aggregate_id": ORDER}),
            json!({"event_id": "2", "event_source": "orders"}),
        ]
    );
}

#[tokio::test]
async fn debeziums_table_is_recognised_also_in_partitions_and_with_json_as_text() {
    let shop = Shop::without_relay().await;
    shop.sql(&format!(
        r#"create table outbox (id uuid, aggregatetype varchar(255), aggregateid varchar(255),
                                type varchar(255), payload varchar(4096)) partition by list (aggregatetype);
           select tide.outbox_attach('orders', 'outbox');
           create table outbox_rest partition of outbox default;
           insert into outbox_rest values ('{ORDER}', 'Order', '17', 'OrderCreated', '{{"n": 1}}');
           select tide.outbox_detach('orders')"#
    ))
    .await;
    assert_eq!(
        shop.messages("orders", "headers || payload").await,
        [
            json!({"event_id": ORDER, "event_source": "orders", "event_type": "OrderCreated",
                "aggregate_id": "17", "aggregatetype": "Order", "n": 1})
        ]
    );
}

#[tokio::test]
async fn undispatched_rows_are_published_once_and_all_are_stamped() {
    let shop = Shop::without_relay().await;
    shop.sql(EVENTS_OUTBOX).await;
    shop.sql(
        "insert into events_outbox (id, payload, dispatched_at)
              values (3, '3', null), (1, '1', now()), (2, '2', null)",
    )
    .await;
    let attach = "select tide.outbox_attach('orders', 'events_outbox',
                                            p_publish_existing => true, p_stamp_dispatched => true)";
    assert_eq!(shop.value::<i64>(attach).await, 2);
    assert_eq!(shop.value::<i64>(attach).await, 0);
    shop.sql("insert into events_outbox (id, payload) values (4, '4')")
        .await;

    assert_eq!(shop.messages("orders", "payload").await, [2, 3, 4]);
    assert_eq!(
        shop.value::<i64>("select count(dispatched_at) from events_outbox")
            .await,
        4
    );
}

#[tokio::test]
async fn an_insert_fails_with_the_fix_once_a_column_is_renamed() {
    let shop = Shop::without_relay().await;
    shop.sql(EVENTS_OUTBOX).await;
    shop.sql(
        "select tide.outbox_attach('orders', 'events_outbox');
              alter table events_outbox rename payload to body",
    )
    .await;
    let insert = "insert into events_outbox (body) values ('1')";
    assert!(
        shop.error(insert)
            .await
            .hint()
            .unwrap()
            .contains("outbox_attach again")
    );

    shop.sql("select tide.outbox_attach('orders', 'events_outbox', p_payload_column => 'body')")
        .await;
    shop.sql(insert).await;
    assert_eq!(shop.messages("orders", "payload").await, [1]);
}

#[tokio::test]
async fn attaching_again_adopts_no_column_and_warns_of_one_that_is_gone() {
    let shop = Shop::without_relay().await;
    shop.sql(
        "create table events (id int, payload jsonb, kind text); select tide.outbox_attach('orders', 'events');
         alter table events drop kind, add name text, add key text, add headers jsonb",
    )
    .await;
    let said = warnings(&shop, "select tide.outbox_attach('orders', 'events')").await;
    assert!(said.contains(r#"no column "kind" any more"#), "{said}");
    shop.sql(r#"insert into events values (1, '1', 'a', 'b', '{"c": 1}')"#)
        .await;
    assert_eq!(
        shop.messages("orders", "headers").await,
        [json!({"event_id": "1", "event_source": "orders"})]
    );
}

#[tokio::test]
async fn one_attach_and_one_pipeline_turn_rows_into_kafka_records() {
    let (shop, kafka) = (Shop::open().await, Kafka::new().await);
    let mut config = kafka.sink_at(kafka.port());
    config["topic"] = "{event_domain}".into();
    shop.sql(&format!(
        r#"{EVENTS_OUTBOX};
           select tide.outbox_attach('orders', 'events_outbox');
           select tide.relay_set_outbox('to-kafka', 'orders', 'kafka', '{config}');
           insert into events_outbox (id, aggregate_id, type, payload)
           values (41, '{ORDER}', '{0}.created', '{{"n": 1}}'), (42, '{ORDER}', '{0}.line.added', '{{"n": 2}}')"#,
        kafka.topic
    ))
    .await;
    shop.until("select position = 2 from tide.relay_pipeline_lag")
        .await;

    let text = |bytes: Option<&[u8]>| String::from_utf8(bytes.unwrap().into()).unwrap();
    let parts = |record: &OwnedMessage| {
        let id = record
            .headers()
            .unwrap()
            .iter()
            .find(|header| header.key == "event_id");
        [record.key(), id.unwrap().value, record.payload()].map(text)
    };
    assert_eq!(
        kafka.records().await.iter().map(parts).collect::<Vec<_>>(),
        [[ORDER, "41", r#"{"n": 1}"#], [ORDER, "42", r#"{"n": 2}"#]]
    );
}

#[tokio::test]
async fn nothing_else_in_the_outbox_can_pass_for_one_of_the_tables_rows() {
    let shop = Shop::without_relay().await;
    shop.sql(&format!(
        "{EVENTS_OUTBOX}; create table second (like events_outbox);
         select tide.outbox_attach('orders', 'events_outbox');
         insert into events_outbox (id) values (2);
         select tide.outbox_publish('orders', '0'), tide.outbox_publish_batch('orders', '{{0}}')"
    ))
    .await;
    let ids = shop.messages("orders", "headers -> 'event_id'").await;
    assert_eq!(ids, ["2", "orders:message:2", "orders:message:3"]);

    let second = "select tide.outbox_attach('orders', 'second')";
    assert!(
        shop.error(second)
            .await
            .message()
            .contains("already attached")
    );
    shop.sql("select tide.outbox_detach('orders')").await;
    assert!(warnings(&shop, second).await.contains("has had messages"));
}
