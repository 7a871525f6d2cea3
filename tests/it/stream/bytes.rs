//! Bytes and tombstones, on each way from a publish to a reader.

use base64::prelude::{BASE64_STANDARD, Engine};
use serde_json::{Value, json};

use super::{Orders, all_output};
use crate::support::{Database, Relay};

const JSON_TYPE: &str = r#"{"content-type": "application/json"}"#;

/// One message of each sort, the last two of which only look like bytes and like a tombstone.
async fn publish_samples(db: &Database) {
    db.sql(&format!(
        r#"select tide.outbox_publish_bytes('orders', '\x0081ff', '{{"key": "für"}}');
           select tide.outbox_publish_bytes('orders', '');
           select tide.outbox_publish_bytes('orders', null);
           select tide.outbox_publish_bytes('orders', convert_to('{{"b":1e3, "a":"€"}}', 'UTF8'), '{JSON_TYPE}');
           select tide.outbox_publish_bytes('orders', decode(repeat('ff', 70000), 'hex'));
           select tide.outbox_publish('orders', '{{"pg_tide_base64": "AP8="}}');
           select tide.outbox_publish('orders', 'null');"#
    ))
    .await;
}

async fn sequence_from_the_table(db: &Database) {
    let init = db.cli(&["init", "--sequencer", "table"]).await;
    assert!(init.status.success(), "{}", init.stderr);
    db.sql("select tide.sequence_now()").await;
}

fn assert_samples(lines: &[String]) {
    let large = BASE64_STANDARD.encode([0xff; 70_000]);
    let expected = [
        r#"{"key": "für"},"payload":null,"payload_base64":"AIH/"}"#.to_owned(),
        r#"{},"payload":null,"payload_base64":""}"#.into(),
        r#"{},"payload":null,"tombstone":true}"#.into(),
        format!(r#"{JSON_TYPE},"payload":{{"b":1e3, "a":"€"}}}}"#),
        format!(r#"{{}},"payload":null,"payload_base64":"{large}"}}"#),
        r#"{},"payload":{"pg_tide_base64": "AP8="}}"#.into(),
        r#"{},"payload":null}"#.into(),
    ];
    let ending = |line: &String| line.split_once(r#""headers":"#).unwrap().1.to_owned();
    assert_eq!(Vec::from_iter(lines.iter().map(ending)), expected);
}

#[tokio::test]
async fn bytes_are_the_same_live_from_the_table_in_tail_and_replayed_whatever_the_encoding() {
    let db = Database::empty_with("template template0 encoding 'WIN1252' locale 'C'").await;
    db.init().await;
    let orders = Orders::without_slot(db).await;
    let relay = orders.relay().await;
    orders.publish("0").await;
    relay.lines(1).await;
    publish_samples(&orders).await;
    assert_samples(&relay.lines(8).await[1..]);
    orders.caught_up("out").await;
    orders.sql("select tide.relay_seek('out', 0)").await;
    assert_samples(&relay.lines(16).await[9..]);

    let lines = |text: &str| Vec::from_iter(text.lines().map(String::from));
    let tail = ["tail", "orders", "--no-follow", "--output", "json"];
    assert_samples(&lines(&orders.cli(&tail).await.stdout)[1..]);
    let text = orders.cli(&tail[..3]).await.stdout;
    assert!(text.contains("für  (3 bytes) \\x00\\x81\\xff\n"), "{text}");
    assert!(text.contains("-  (tombstone)\n"), "{text}");
    let replay = ["replay", "out", "--since", "1h", "--yes"];
    let replayed = orders.cli(&replay).await;
    assert!(replayed.status.success(), "{}", replayed.stderr);
    assert_samples(&lines(&replayed.stdout)[1..8]);
}

#[tokio::test]
async fn a_frame_carries_the_body_the_kind_and_the_subtransaction() {
    use pg_tide::{message::Kind, wal::frame::SigningKey};
    let orders = Orders::new().await;
    orders
        .sql(
            r"begin; select tide.outbox_publish('orders', '1');
              savepoint s; select tide.outbox_publish_bytes('orders', '\x00ff'); release s;
              select tide.outbox_publish_bytes('orders', null); commit",
        )
        .await;
    let inner: Vec<u8> = orders.value("select inner_pad from tide.signing_key").await;
    let key = SigningKey::new(&Vec::from_iter(inner.iter().map(|byte| byte ^ 0x36)));
    let writers = "select array_agg(xmin::text::bigint order by id) from tide.messages";
    let writers: Vec<i64> = orders.value(writers).await;
    let peek =
        "select substr(data, 23) from pg_replication_slots, pg_logical_slot_peek_binary_changes(
                    slot_name, null, null, 'proto_version', '1', 'messages', 'true',
                    'publication_names', (select pubname from pg_publication))
                where database = current_database() and get_byte(data, 0) = ascii('M')";
    let rows = orders.superuser().await.query(peek, &[]).await.unwrap();

    let frames = rows.iter().map(|row| key.open(row.get(0)).unwrap());
    let found = frames.map(|frame| (frame.kind, frame.writer, frame.text.unwrap().1));
    let expected = [
        (Kind::Json, None, &b"1"[..]),
        (Kind::Bytes, Some(writers[1] as u32), b"\0\xff"),
        (Kind::Tombstone, Some(writers[2] as u32), b""),
    ];
    assert_eq!(Vec::from_iter(found), expected);
    assert_ne!(writers[1], writers[2]);
}

#[tokio::test]
async fn a_repair_and_the_audit_deliver_bytes_that_no_frame_announced() {
    let orders = Orders::without_slot(Database::new().await).await;
    publish_samples(&orders).await;
    let relay = orders.relay().await;
    assert_samples(&relay.lines(7).await);

    orders.until("select count(*) = 1 from pg_replication_slots where database = current_database() and active").await;
    orders
        .sql(
            r"with message as (insert into tide.messages (outbox_id, payload) values (1, 'null') returning id)
              insert into tide.message_bodies select id, 1, false, '\x00' from message",
        )
        .await;
    relay.lines(8).await;
    let lines = all_output(&orders, relay).await;
    assert!(lines[7].ends_with(r#""payload_base64":"AA=="}"#) && lines.len() == 8);
}

#[tokio::test]
async fn a_group_gets_exact_bodies_or_their_json_and_retention_removes_them() {
    let db = Database::new().await;
    db.sql(
        "select tide.outbox_create('orders', 0), tide.create_consumer_group('json', 'orders'),
                tide.create_consumer_group('bytes', 'orders')",
    )
    .await;
    publish_samples(&db).await;
    sequence_from_the_table(&db).await;

    let poll = "select kind, body from tide.poll_outbox_bytes('orders', 'bytes')";
    let rows = db.client().await.query(poll, &[]).await.unwrap();
    let expected: [(_, Option<&[u8]>); _] = [
        ("bytes", Some(b"\0\x81\xff")),
        ("bytes", Some(b"")),
        ("tombstone", None),
        ("bytes", Some(r#"{"b":1e3, "a":"€"}"#.as_bytes())),
        ("bytes", Some(&[0xff; 70_000])),
        ("json", Some(br#"{"pg_tide_base64": "AP8="}"#)),
        ("json", Some(b"null")),
    ];
    let polled = rows.iter().map(|row| (row.get(0), row.get(1)));
    assert_eq!(Vec::from_iter(polled), expected);

    let bytes = |body: &[u8]| Some(json!({"pg_tide_base64": BASE64_STANDARD.encode(body)}));
    let expected = [
        bytes(b"\0\x81\xff"),
        bytes(b""),
        None,
        Some(json!({"a": "€", "b": 1000})),
        bytes(&[0xff; 70_000]),
        bytes(b"\0\xff"),
        Some(Value::Null),
    ];
    for source in ["poll_outbox('orders', 'json')", "tide_outbox_messages"] {
        let payloads = format!("select array_agg(payload order by id) from tide.{source}");
        assert_eq!(db.value::<Vec<Option<Value>>>(&payloads).await, expected);
    }

    db.sql(
        "select tide.drop_consumer_group('json');
         select tide.commit_offset('bytes', 'worker', max(id)) from tide.messages",
    )
    .await;
    let removed: i64 = db.value("select tide.outbox_truncate_delivered()").await;
    let left = "select count(*) from tide.message_bodies";
    assert_eq!((removed, db.value::<i64>(left).await), (7, 0));
    publish_samples(&db).await;
    db.sql("select tide.drop_consumer_group('bytes'), tide.outbox_drop('orders')")
        .await;
    assert_eq!(db.value::<i64>(left).await, 0);
}

#[tokio::test]
async fn the_previous_relay_reads_up_to_a_message_of_bytes_and_is_told_why_it_stops() {
    let orders = Orders::without_slot(Database::new().await).await;
    orders.publish("1").await;
    publish_samples(&orders).await;
    sequence_from_the_table(&orders).await;
    let page = |after| format!("select count(*) from tide._read(1, {after}, 99, 1000000, false)");
    assert_eq!(orders.value::<i64>(&page(0)).await, 1);
    assert!(orders.error(&page(1)).await.message().contains("too old"));
}

#[tokio::test]
async fn bytes_that_an_inbox_refused_are_shown_and_retried_as_they_were_even_16_mib() {
    let db = Database::new().await;
    db.sql(
        r#"select tide.outbox_create('orders'), tide.inbox_create('orders'),
                  tide.relay_set_outbox('in', 'orders', 'inbox', '{"inbox": "orders"}');
           alter table tide.orders_inbox add constraint has_payload check (payload is not null);
           select tide.outbox_publish_bytes('orders', '\x00ff');
           select tide.outbox_publish_bytes('orders', null);
           select tide.outbox_publish('orders', '{"pg_tide_base64": ""}');"#,
    )
    .await;
    let relay = Relay::start(&db).await;
    db.until("select count(*) = 2 from tide.relay_dlq_list()")
        .await;
    let show = async |message: i64| {
        let id = format!("select id::text from tide.dead_letters where message_id = {message}");
        let id: String = db.value(&id).await;
        let shown = db.cli(&["dlq", "show", &id, "--output", "json"]).await;
        serde_json::from_str::<Value>(&shown.stdout).unwrap()
    };
    let first: i64 = db.value("select min(id) from tide.messages").await;
    let (bytes, tombstone) = (show(first).await, show(first + 1).await);
    assert_eq!(
        (&bytes["kind"], &bytes["body_base64"]),
        (&json!("bytes"), &json!("AP8="))
    );
    assert!(bytes["reason"].to_string().contains("published as bytes"));
    assert_eq!(
        (&tombstone["kind"], &tombstone["body"]),
        (&json!("tombstone"), &Value::Null)
    );

    assert!(relay.terminate().await.success());
    db.sql(
        r#"alter table tide.orders_inbox drop constraint has_payload;
           select tide.relay_set_outbox('in', 'orders', 'inbox', '{"inbox": "orders", "body": "any"}');
           select tide.relay_dlq_retry_all();"#,
    )
    .await;
    let _relay = Relay::start(&db).await;
    db.until("select count(*) = 3 from tide.orders_inbox").await;
    let of_size = |size: u32| {
        format!("select tide.outbox_publish_bytes('orders', repeat('x', {size})::bytea)")
    };
    let too_large = db.error(&of_size((16 << 20) - 1)).await;
    assert_eq!(too_large.code().code(), "54000");
    db.sql(&of_size((16 << 20) - 2)).await;
    db.until("select count(*) = 4 from tide.orders_inbox").await;
    let stored =
        "select array_agg(decode(payload ->> 'pg_tide_base64', 'base64') order by event_id)
                  from tide.orders_inbox";
    let stored: Vec<Option<Vec<u8>>> = db.value(stored).await;
    assert_eq!(stored[..2], [Some(vec![0, 0xff]), None]);
    assert!(stored[3] == Some(vec![b'x'; (16 << 20) - 2]));
}
