//! Debezium and pg-tide send the same rows to the same topic, one after the other.

use rdkafka::{
    Message,
    message::{Headers, OwnedMessage},
};
use serde_json::json;

use super::{Connector, JSON, STRING, debezium};
use crate::support::{Database, Postgres, Relay, eventually};

type Settings = &'static [(&'static str, &'static str)];

const AS_STRING: Settings = &[("value.converter", STRING)];
const AS_JSON: Settings = &[
    ("key.converter", JSON),
    ("key.converter.schemas.enable", "false"),
    ("value.converter", JSON),
    ("value.converter.schemas.enable", "false"),
];
const WITH_SCHEMA: Settings = &[("key.converter", JSON), ("value.converter", JSON)];
const AS_BYTES: Settings = &[(
    "value.converter",
    "io.debezium.converters.BinaryDataConverter",
)];
const AS_BYTE_ARRAY: Settings = &[(
    "value.converter",
    "org.apache.kafka.connect.converters.ByteArrayConverter",
)];
const PLAIN: Settings = &[];
const TOMBSTONES: Settings = &[(".route.tombstone.on.empty.payload", "true")];
const HEADERS: Settings = &[(
    ".table.fields.additional.placement",
    "type:header:eventType,id:header:ce_id,key:header,at:header,local:header,day:header,flag:header",
)];
const ENVELOPE: Settings = &[(
    ".table.fields.additional.placement",
    "type:envelope:eventType,key:envelope,at:envelope,local:envelope,day:envelope,flag:envelope,\
     state:envelope,id:envelope,type:header",
)];

/// The key's type, the payload's, the converters and the router's options.
const CASES: &[(&str, &str, Settings, Settings)] = &[
    ("varchar(255)", "jsonb", AS_STRING, HEADERS),
    ("text not null", "text", AS_STRING, TOMBSTONES),
    ("bigint not null", "json", AS_STRING, PLAIN),
    ("varchar(255)", "jsonb", AS_JSON, PLAIN),
    ("int not null", "json", AS_JSON, ENVELOPE),
    ("uuid not null", "bytea", AS_JSON, TOMBSTONES),
    ("text not null", "bytea", AS_JSON, PLAIN),
    ("varchar(255) not null", "jsonb", WITH_SCHEMA, PLAIN),
    ("text", "text", WITH_SCHEMA, TOMBSTONES),
    ("uuid not null", "bytea", WITH_SCHEMA, PLAIN),
    (
        "bigint",
        "jsonb default '{\"a\": 1}'",
        WITH_SCHEMA,
        ENVELOPE,
    ),
    ("text not null", "bytea", AS_BYTES, HEADERS),
    ("text", "bytea", AS_BYTE_ARRAY, TOMBSTONES),
];
const ROWS: usize = 24;

async fn create_table(db: &Database, table: &str, key: &str, payload: &str) {
    db.sql(&format!(
        "create type {table}_state as enum ('new', 'old');
         create table {table} (
             id uuid primary key default gen_random_uuid(), aggregatetype text not null, aggregateid {key},
             type text, payload {payload}, key int, at timestamptz not null default now(), local timestamp,
             day date, flag boolean not null default true, state {table}_state default 'new')"
    ))
    .await;
}

async fn insert_rows(db: &Database, connector: &Connector, key: &str, payload: &str) {
    let usual = match key.split([' ', '(']).next().unwrap() {
        "uuid" => "md5(n::text)::uuid",
        "int" | "bigint" => "n * 1000",
        _ => r#"coalesce((array['', 'Zoë "😀"', E'a\\\n\x1f\x7f'])[n], 'order-' || n)"#,
    };
    let keys = match key.ends_with("not null") {
        true => usual.into(),
        false => format!("case when n <> 9 then {usual} end"),
    };
    let json = r#"E'{"b":1e3,\n  "a": "Zoë \\"😀\\"\\n\\u001f/", "b": 1.10}', ' [ ]', 'null', '"text"', null"#;
    let payloads = match payload.split(' ').next().unwrap() {
        "bytea" => {
            r#"array['\x0000000001ff81'::bytea, '', '{"b":1,  "a":2}', ' ', null, '1']"#.into()
        }
        "text" => format!(r"array[{json}, '', E' \t', E'no JSON\x1b']"),
        json_type => format!("array[{json}]::{json_type}[]"),
    };
    db.sql(&format!(
        "set timezone = 'Asia/Tokyo';
         insert into {} (aggregatetype, aggregateid, type, payload, key, at, local, day)
         select '{}', {keys}, nullif('paid ' || n % 4, 'paid 0'), payloads[1 + n % cardinality(payloads)],
                nullif(n % 3, 0), at, at, at
         from generate_series(1, {ROWS}) n, (select {payloads} as payloads) given,
              lateral (select timestamptz '2026-01-05 10:00Z' + n * interval '250.5 ms' * (n % 2) as at) times",
        connector.table,
        connector.route(),
    ))
    .await;
}

/// All of a record but its offset and its timestamp.
fn describe(record: &OwnedMessage) -> String {
    let show = |bytes: Option<&[u8]>| bytes.map(|bytes| bytes.escape_ascii().to_string());
    let headers = record.headers().into_iter().flat_map(Headers::iter);
    let headers = Vec::from_iter(headers.map(|header| (header.key, show(header.value))));
    // Java scatters records without a key.
    let partition = record.key().map(|_| record.partition());
    let (key, value) = (show(record.key()), show(record.payload()));
    format!("{headers:?} {partition:?} {key:?} {value:?}")
}

async fn records(connector: &Connector, count: usize) -> Vec<OwnedMessage> {
    let all = || async { Some(connector.kafka.records().await).filter(|all| all.len() >= count) };
    eventually(&format!("{count} records of {}", connector.table), all).await
}

#[tokio::test]
#[ignore = "needs Debezium: make test-debezium"]
async fn topic_partition_key_headers_and_value_are_debeziums_for_each_converter() {
    let settings = ["max_replication_slots=20", "max_wal_senders=20"];
    let db = Postgres::start_with(&settings).await.database().await;
    let mut connectors = Vec::new();
    for (number, &(key, payload, converters, options)) in CASES.iter().enumerate() {
        let table = format!("outbox_{number}");
        create_table(&db, &table, key, payload).await;
        let connector = Connector::new(&db, &table, &[converters, options].concat()).await;
        assert_eq!(connector.import(&db).await, json!([]));
        connectors.push(connector);
    }
    let running = debezium(&db, &Vec::from_iter(&connectors)).await;
    let _relay = Relay::start(&db).await;

    let mut differences = Vec::new();
    for (connector, (key, payload, ..)) in connectors.iter().zip(CASES) {
        insert_rows(&db, connector, key, payload).await;
        let sent =
            || async { Some(connector.kafka.records().await).filter(|all| all.len() >= ROWS) };
        let theirs = running.wait_for("Debezium's records", sent).await;
        connector.enable(&db).await;
        let mut ours = records(connector, 2 * ROWS).await;
        let place = |record: &OwnedMessage| (record.partition(), record.offset());
        ours.retain(|record| theirs.iter().all(|other| place(other) != place(record)));

        let [theirs, ours] = [theirs, ours].map(|records| {
            let mut described = Vec::from_iter(records.iter().map(describe));
            described.sort();
            described
        });
        assert_eq!((theirs.len(), ours.len()), (ROWS, ROWS));
        let unlike = theirs
            .iter()
            .zip(&ours)
            .filter(|(theirs, ours)| theirs != ours);
        let table = &connector.table;
        differences.extend(unlike.map(|(a, b)| format!("{table}\nDebezium {a}\npg-tide  {b}")));
    }
    assert!(differences.is_empty(), "{}", differences.join("\n"));
}

#[tokio::test]
async fn an_imported_config_sends_a_row_as_debezium_was_seen_to() {
    let db = Database::new().await;
    create_table(&db, "outbox", "varchar(255) not null", "json").await;
    let placement = [(HEADERS[0].0, "type:header:eventType,local:header")];
    let connector = Connector::new(&db, "outbox", &[WITH_SCHEMA, &placement].concat()).await;
    assert_eq!(connector.import(&db).await, json!([]));
    connector.enable(&db).await;
    let id = "4d47e190-0402-4048-bc2c-89dd54343cdc";
    db.sql(&format!(
        r#"insert into outbox (id, aggregatetype, aggregateid, payload, local)
           values ('{id}', '{}', 'order-4', '{{"b":1e3,  "a":2}}', '2026-01-05 10:00')"#,
        connector.route()
    ))
    .await;
    let _relay = Relay::start(&db).await;

    let record = records(&connector, 1).await.remove(0);
    let headers = record.headers().unwrap().iter();
    let headers = Vec::from_iter(headers.map(|header| (header.key, header.value)));
    let expected = [
        ("id", Some(id.as_bytes())),
        ("eventType", None),
        ("local", Some(b"1767607200000000")),
    ];
    assert_eq!(headers, expected);
    let key = br#"{"schema":{"type":"string","optional":false},"payload":"order-4"}"#;
    assert_eq!((record.key().unwrap(), record.partition()), (&key[..], 0));
    let value = concat!(
        r#"{"schema":{"type":"string","optional":true,"name":"io.debezium.data.Json","version":1},"#,
        r#""payload":"{\"b\":1e3,  \"a\":2}"}"#
    );
    assert_eq!(record.payload().unwrap(), value.as_bytes());
}
