//! Outbox → broker or webhook → inbox, with the real relay.

use base64::prelude::{BASE64_STANDARD, Engine};
use pg_tide::format::Format;
use serde_json::{Value, json};

use super::{
    direct::with,
    ends::{Link, inbox_rows},
    shop,
};
use crate::support::Relay;

const SKIPPED: &str = "pg_tide_relay_dedup_skipped_total";

pub async fn kills_and_cuts_leave_each_message_once_and_in_order<L: Link>() {
    let (db, link) = (shop::open().await, L::open().await);
    let route = link.route().await;
    shop::send_to(&db, "out", L::SOURCE, &route.sink).await;
    shop::read_from(&db, L::SOURCE, &route.source).await;

    // The relay dies in full flow, and then its connections do.
    shop::publish(&db, 0..3000).await;
    let relay = Relay::start(&db).await;
    shop::inbox_reaches(&db, 300).await;
    relay.kill().await;
    let relay = Relay::start(&db).await;
    shop::inbox_reaches(&db, 1500).await;
    route.forward.cut();
    route.reverse.cut();
    shop::inbox_reaches(&db, 3000).await;

    // Messages get through, and the sink never hears of it.
    shop::publish(&db, 3000..3001).await;
    shop::inbox_reaches(&db, 3001).await;
    route.forward.drop_replies();
    shop::publish(&db, 3001..4000).await;
    shop::inbox_reaches(&db, 3002).await;
    route.forward.cut();
    shop::inbox_reaches(&db, 4000).await;

    // The inbox commits, and the relay dies before it can say so.
    let gate = db.client().await;
    gate.batch_execute("begin; lock tide.orders_inbox in share mode")
        .await
        .unwrap();
    shop::publish(&db, 4000..5000).await;
    db.until(
        "select bool_or(not granted) from pg_locks where relation = 'tide.orders_inbox'::regclass",
    )
    .await;
    route.reverse.stall();
    gate.batch_execute("commit").await.unwrap();
    shop::inbox_reaches(&db, 4001).await;
    relay.kill().await;
    route.reverse.cut();
    route.reverse.resume();

    let relay = Relay::start(&db).await;
    shop::inbox_reaches(&db, 5000).await;
    let duplicates = || async { relay.metric(SKIPPED).await.filter(|count| *count > 0.0) };
    relay.wait_for("duplicates to be counted", duplicates).await;
    shop::assert_whole_and_in_order(&inbox_rows(&db).await, 5000);
    assert_eq!(shop::dead_letters(&db).await, 0);
}

pub async fn every_format_gives_the_same_rows<L: Link>() {
    let (db, link) = (shop::open().await, L::open().await);
    let route = link.route().await;
    shop::read_from(&db, L::SOURCE, &route.source).await;
    let relay = Relay::start(&db).await;
    for (index, (format, _)) in (0..).zip(Format::NAMES) {
        let config = with(
            route.sink.clone(),
            json!({"format": format, "start": "latest"}),
        );
        shop::send_to(&db, format, L::SOURCE, &config).await;
        shop::publish(&db, index..index + 1).await;
        // Two tables' rows with one id.
        for table in ["a", "b"] {
            let headers = json!({"event_id": format, "event_source": table});
            db.sql(&format!(
                "select tide.outbox_publish('orders', '0', '{headers}')"
            ))
            .await;
        }
        shop::inbox_reaches(&db, 3 * (index + 1)).await;
        db.sql(&format!("select tide.relay_delete('{format}')"))
            .await;
    }
    drop(relay);

    let (from_tables, orders): (Vec<_>, Vec<_>) = inbox_rows(&db)
        .await
        .into_iter()
        .partition(|row| row.body == "0");
    shop::assert_whole_and_in_order(&orders, 4);
    assert!(
        orders
            .iter()
            .all(|row| row.headers["event_id"].starts_with("orders:"))
    );
    let mut ids = Vec::from_iter(from_tables.iter().map(|row| &*row.headers["event_id"]));
    ids.sort();
    let expected =
        "a:cloudevents a:debezium a:native a:pg_tide b:cloudevents b:debezium b:native b:pg_tide";
    assert_eq!(ids.join(" "), expected);
}

pub async fn every_format_carries_bytes_and_tombstones<L: Link>() {
    let (db, link) = (shop::open().await, L::open().await);
    let route = link.route().await;
    let source = with(route.source.clone(), json!({"body": "any"}));
    shop::read_from(&db, L::SOURCE, &source).await;
    let _relay = Relay::start(&db).await;
    let every_byte = Vec::from_iter(0..=255);
    let (client, mut expected) = (db.client().await, Vec::new());
    let bytes = |body: &[u8]| Some(json!({"pg_tide_base64": BASE64_STANDARD.encode(body)}));
    for (format, _) in Format::NAMES {
        let config = json!({"format": format, "start": "latest"});
        shop::send_to(&db, format, L::SOURCE, &with(route.sink.clone(), config)).await;
        // A CloudEvent in binary mode has no way to tell empty data from none.
        let empty = (*format != "cloudevents").then_some((Some(&b""[..]), "", bytes(b"")));
        let samples = [
            (Some(&every_byte[..]), "avro/binary", bytes(&every_byte)),
            (Some(b"[1,\n2]"), "application/json", Some(json!([1, 2]))),
            (None, "", None),
        ];
        for (body, content_type, payload) in samples.into_iter().chain(empty) {
            // None of these is a marker of ours when an application sets it.
            let headers = json!({
                "key": "k", "content-type": content_type, "pg_tide_body": "base64",
                "pg-tide-tombstone": "true", "kafka_tombstone": "true", "pgtidetombstone": true,
            });
            let publish = "select tide.outbox_publish_bytes('orders', $1, $2)";
            client.execute(publish, &[&body, &headers]).await.unwrap();
            expected.push(payload);
        }
        let lookalike = br#"{"pg_tide_base64": "AP8="}"#;
        let publish = "select tide.outbox_publish('orders', convert_from($1, 'UTF8')::jsonb, $2)";
        let headers = json!({"key": "k", "pg_tide_body": "base64", "pg-tide-tombstone": "true"});
        (client.execute(publish, &[&&lookalike[..], &headers]).await).unwrap();
        expected.push(bytes(lookalike));
        shop::inbox_reaches(&db, expected.len() as u32).await;
        db.sql(&format!("select tide.relay_delete('{format}')"))
            .await;
    }
    let stored = "select array_agg(payload order by id) from tide.orders_inbox";
    assert_eq!(db.value::<Vec<Option<Value>>>(stored).await, expected);
    let typed = "select count(*) from tide.orders_inbox, jsonb_each_text(headers)
                 where key in ('content-type', 'ce-datacontenttype') and value = 'avro/binary'";
    assert_eq!(db.value::<i64>(typed).await, 4);
}
