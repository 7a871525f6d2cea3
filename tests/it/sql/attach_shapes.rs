//! The outbox tables that libraries and ORMs make, and the types of their payloads.

use serde_json::{Value, json};

use super::fixture::{Shop, warnings};

const UUID: &str = "5f0c1e0e-7d4b-4c57-9d0a-3a1f6e2b8c11";
const TRACE: &str = "00-0af7651916cd43dd8448eb211c80319c-b7ad6b7169203331-01";

/// Attaches the table `t` to a new outbox. Returns what the call said, and each message's payload
/// and headers, of the existing rows and then of the same rows inserted again.
async fn take_over(shop: &Shop, table: &str, arguments: &str) -> (String, Vec<Value>) {
    shop.sql(&table.replace("{UUID}", UUID)).await;
    let outbox: String = shop.value("select 't' || 't'::regclass::oid").await;
    let attach = format!(
        "select tide.outbox_create('{outbox}');
         select tide.outbox_attach('{outbox}', 't', p_publish_existing => true{arguments})"
    );
    let said = warnings(shop, &attach).await;
    let message = "jsonb_build_array(payload, headers - 'event_source')";
    let existing = shop.messages(&outbox, message).await;
    shop.sql("with old as (delete from t returning *) insert into t table old; drop table t")
        .await;
    let all = shop.messages(&outbox, message).await;
    let inserted = &all[existing.len()..];
    assert!(existing.iter().all(|it| inserted.contains(it)), "{all:?}");
    (said, existing)
}

#[tokio::test]
async fn debeziums_table_carries_its_trace() {
    let shop = Shop::without_relay().await;
    let table = format!(
        r#"create table t (id uuid primary key, aggregatetype varchar(255), aggregateid varchar(255), type varchar(255),
                           timestamp timestamp, payload varchar(8000), tracingspancontext varchar(256));
           insert into t values ('{UUID}', 'Order', '7', 'Paid', '2030-01-02 03:04', '{{"n": 1}}',
               e'#Wed Jan 02 03:04:00 UTC 2030\r\ntraceparent={TRACE}\r\ntracestate=a\\=1,b\\=2\r\n')"#
    );
    let mut headers = json!({"event_id": UUID, "aggregatetype": "Order", "aggregate_id": "7",
        "event_type": "Paid", "traceparent": TRACE, "tracestate": "a=1,b=2"});
    let (said, messages) = take_over(&shop, &table, "").await;
    assert_eq!(messages, [json!([{"n": 1}, headers])]);
    assert!(said.contains("so all 1 were published"), "{said}");

    let named = ", p_header_columns => '{tracingspancontext,type:eventType,timestamp}'";
    headers["eventType"] = "Paid".into();
    headers["timestamp"] = "2030-01-02T03:04:00".into();
    assert_eq!(take_over(&shop, &table, named).await.1[0][1], headers);
}

#[tokio::test]
async fn prismas_and_typeorms_tables_are_read_with_each_kind_of_sent_marker() {
    let shop = Shop::without_relay().await;
    shop.sql("create type progress as enum ('PENDING', 'PUBLISHED')")
        .await;
    for (marker, sent, unsent) in [
        (r#""publishedAt" timestamp(3)"#, "now()", "null"),
        ("processed_at timestamptz", "now()", "null"),
        ("published_at timestamp(0) default null", "now()", "null"),
        (
            "dispatched_at timestamptz not null default '-infinity'",
            "now()",
            "default",
        ),
        (
            "sent_at timestamp not null default '2000-01-01'",
            "now()",
            "default",
        ),
        ("processed smallint", "1", "0"),
        ("sent char(1)", "'Y'", "'N'"),
        ("sent_at bigint", "1900000000", "0"),
        ("processed boolean not null default false", "true", "false"),
        ("status progress not null", "'PUBLISHED'", "'PENDING'"),
        (
            r#""Status" text, "sentAt" timestamp default now()"#,
            "'sent'",
            "'IN_PROGRESS'",
        ),
    ] {
        let table = format!(
            r#"create table t (id text primary key, "aggregateType" text, "aggregateId" text, "eventType" text,
                               "payloadJson" jsonb, "createdAt" timestamp(3), {marker});
               insert into t values ('a', 'Cart', 'c', 'paid', '2', '2030-01-03', {unsent}),
                   ('b', 'Cart', 'c', 'paid', '0', '2030-01-01', {sent}), ('c', 'Cart', 'c', 'paid', '1', '2030-01-02', {unsent})"#
        );
        let (said, messages) = take_over(&shop, &table, "").await;
        let headers = |id| json!({"event_id": id, "aggregatetype": "Cart", "aggregate_id": "c", "event_type": "paid"});
        assert_eq!(
            messages,
            [json!([1, headers("c")]), json!([2, headers("a")])],
            "{marker}"
        );
        assert!(
            said.contains(r#"key "aggregateId", type "eventType""#),
            "{said}"
        );
        assert!(!said.contains("WARNING"), "{said}");
    }
}

#[tokio::test]
async fn spring_moduliths_published_status_does_not_mean_sent() {
    let shop = Shop::without_relay().await;
    let table = r#"create table t (id uuid primary key, listener_id text, event_type text, serialized_event text,
                                   publication_date timestamptz, completion_date timestamptz, status text);
        insert into t values ('{UUID}', 'Mailer.on', 'shop.Paid', '{"n":1}', now(), null, 'PUBLISHED'),
                             (gen_random_uuid(), 'Mailer.on', 'shop.Paid', '{}', now(), now(), 'COMPLETED')"#;
    let (said, messages) = take_over(&shop, table, "").await;
    assert_eq!(
        messages,
        [json!([{"n": 1}, {"event_id": UUID, "event_type": "shop.Paid"}])]
    );
    assert!(
        said.contains("no key column") && said.contains("each listener"),
        "{said}"
    );
}

#[tokio::test]
async fn masstransits_sent_time_does_not_mean_sent_and_its_headers_travel() {
    let shop = Shop::without_relay().await;
    let table = r#"create table t ("SequenceNumber" bigint primary key, "MessageId" uuid, "CorrelationId" text, "Body" text,
            "MessageType" text, "ContentType" text, "Headers" text, "SentTime" timestamptz not null, "EnqueueTime" timestamptz);
        insert into t values
            (2, '{UUID}', 'c', '{"message":2}', 'urn:message:Paid', 'application/vnd.masstransit+json', '{"tenant":"a","key":"x"}', now()),
            (1, gen_random_uuid(), 'c', '<envelope/>', 'urn:message:Paid', 'application/vnd.masstransit+xml', null, now())"#;
    let (said, messages) = take_over(&shop, table, ", p_key_column => 'CorrelationId'").await;
    assert_eq!(
        messages[0][0],
        json!({"pg_tide_base64": "PGVudmVsb3BlLz4="})
    );
    assert_eq!(
        messages[1],
        json!([{"message": 2}, {"event_id": UUID, "aggregate_id": "c", "event_type": "urn:message:Paid",
            "content-type": "application/vnd.masstransit+json", "tenant": "a"}])
    );
    assert!(said.contains("at once"), "{said}");
}

#[tokio::test]
async fn caps_envelope_is_opened() {
    let shop = Shop::without_relay().await;
    let table = r#"create table t ("Id" bigint primary key, "Version" varchar(20), "Name" varchar(200), "Content" text,
                                   "Retries" int, "Added" timestamp, "ExpiresAt" timestamp, "StatusName" varchar(50));
        insert into t values (1, 'v1', 'paid', '{}', 0, now(), now(), 'Succeeded'), (2, 'v1', 'paid',
            '{"Headers":{"cap-msg-id":"2","cap-callback-name":null,"cap-kafka-key":"k"},"Value":{"n":2}}', 0, now(), null, 'Scheduled')"#;
    assert_eq!(
        take_over(&shop, table, "").await.1,
        [
            json!([{"n": 2}, {"event_id": "2", "event_type": "paid", "aggregate_id": "k", "cap-msg-id": "2", "cap-kafka-key": "k"}])
        ]
    );
}

#[tokio::test]
async fn caps_envelope_is_opened_also_around_a_nul() {
    let shop = Shop::without_relay().await;
    let table = r#"create table t ("Id" bigint primary key, "Name" text, "Content" text, "Added" timestamp, "StatusName" text);
        insert into t values (1, 'paid', '{"Headers":{"cap-kafka-key":"k"},"Value":"\u0000"}', now(), 'Failed')"#;
    let message = &take_over(&shop, table, "").await.1[0];
    assert_eq!(message[0], json!({"pg_tide_base64": "Ilx1MDAwMCI="}));
    assert_eq!(message[1]["aggregate_id"], "k");
}

#[tokio::test]
async fn watermills_sent_rows_must_be_told_apart_by_a_condition() {
    let shop = Shop::without_relay().await;
    let table = r#"create table t ("offset" bigint, uuid varchar(36), created_at timestamp, payload json, metadata json, transaction_id xid8);
        insert into t values (1, 'a', now(), '1', 'null', '7'), (2, 'b', now(), '2', '{"correlation_id": "c"}', '8')"#;
    let blindly =
        format!("{table}; select tide.outbox_attach('orders', 't', p_publish_existing => true)");
    assert!(
        shop.error(&blindly)
            .await
            .hint()
            .unwrap()
            .contains("p_unsent")
    );
    let (_, messages) = take_over(&shop, table, r#", p_unsent => '"offset" > 1'"#).await;
    assert_eq!(
        messages,
        [json!([2, {"event_id": "b", "correlation_id": "c"}])]
    );
}

#[tokio::test]
async fn each_type_of_payload_goes_out_as_what_it_holds() {
    let shop = Shop::without_relay().await;
    shop.sql("create domain document as jsonb; create domain blob as bytea; create domain small_blob as blob")
        .await;
    shop.sql("create type price as (amount numeric, currency text)")
        .await;
    let (as_json, as_text) = ("application/json", "text/plain; charset=utf-8");
    #[rustfmt::skip]
    let cases = [
        // The column's type, its value, whether verbatim, and the message's kind, content and content type.
        ("json", r#"'{"a":1}'"#, false, json!(["json", r#"{"a": 1}"#, null])),
        ("json", r#"'"\u0000"'"#, false, json!(["bytes", r#""\\u0000""#, as_json])),
        ("document", r#"'"1"'"#, false, json!(["json", r#""1""#, null])),
        ("text", r#"'{"a":1}'"#, false, json!(["json", r#"{"a": 1}"#, null])),
        ("text", r#"'"\u0000"'"#, false, json!(["bytes", r#""\\u0000""#, as_json])),
        ("price", "(1.5, 'EUR')", false, json!(["json", r#""(1.5,EUR)""#, null])),
        ("text, content_type text default 'text/plain'", "'1e3'", false, json!(["bytes", "1e3", "text/plain"])),
        ("json, content_type text default 'a/b+json'", r#"'{"$type":1,"a":2}'"#, false, json!(["bytes", r#"{"$type":1,"a":2}"#, "a/b+json"])),
        ("jsonb, content_type text default 'a/b+json'", "'[1]'", false, json!(["bytes", "[1]", "a/b+json"])),
        ("jsonb, content_type text", "'[1]'", false, json!(["json", "[1]", null])),
        ("varchar(9)", "'{oh'", false, json!(["json", r#""{oh""#, null])),
        ("bytea", r#"' {"a":1}'"#, false, json!(["bytes", r#" {"a":1}"#, as_json])),
        ("small_blob", r"'\x0008ff'", false, json!(["bytes", "\\000\u{8}\\377", null])),
        ("bytea", "'1'", false, json!(["bytes", "1", null])),
        ("xml", "'<a/>'", false, json!(["bytes", "<a/>", "application/xml"])),
        ("text[]", "'{a,b}'", false, json!(["json", r#"["a", "b"]"#, null])),
        ("numeric", "1.50", false, json!(["json", "1.50", null])),
        ("bytea", "null", false, json!(["json", "null", null])),
        ("json", r#"'{"b":1e3, "a":1}'"#, true, json!(["bytes", r#"{"b":1e3, "a":1}"#, as_json])),
        ("jsonb", r#"'{"a":1}'"#, true, json!(["json", r#"{"a": 1}"#, null])),
        ("text", "''", true, json!(["bytes", "", as_text])),
        ("jsonb", "null", true, json!(["tombstone", null, null])),
    ];
    let client = shop.client().await;
    for (n, (column, value, verbatim, wanted)) in cases.into_iter().enumerate() {
        let sql = format!(
            "create table t{n} (id int, payload {column}); insert into t{n} values (1, {value});
             select tide.outbox_create('t{n}');
             select tide.outbox_attach('t{n}', 't{n}', p_publish_existing => true, p_verbatim => {verbatim});
             insert into t{n} values (2, {value})"
        );
        client.batch_execute(&sql).await.unwrap();
        let sent = format!(
            "select jsonb_agg(jsonb_build_array(kind, coalesce(encode(body, 'escape'), payload::text), headers -> 'content-type'))
             from tide.contents where outbox_id = tide._outbox_id('t{n}')"
        );
        let sent: Value = client.query_one(&sent, &[]).await.unwrap().get(0);
        assert_eq!(sent, json!([wanted, wanted]), "{column} {value}");
    }
}

#[tokio::test]
async fn a_table_that_would_be_published_wrongly_is_refused_with_the_reason() {
    let shop = Shop::without_relay().await;
    #[rustfmt::skip]
    let cases = [
        ("(id int, payload oid)", "", "large object"),
        ("(id int, event text, message text); select tide.outbox_attach('orders', 't', p_payload_column => 'event')", "", "p_payload_column"),
        ("(id int, event jsonb not null, message text)", "", "p_payload_column"),
        ("(id int, payload text, processed smallint); insert into t values (1, '', 2)", "p_publish_existing", "p_unsent"),
        ("(id int, payload text, status text, processed_at timestamp); insert into t values (1, '', 'FAILED', now())", "p_publish_existing", "p_unsent"),
        ("(id int, payload text, message text); select tide.outbox_attach('orders', 't'); alter table t rename payload to event", "", "p_payload_column"),
        ("(id int, payload text); select tide.outbox_attach('orders', 't'); alter table t alter payload type oid using 0; insert into t values (1, 1)", "", "large object"),
        ("(id int, payload text, aggregate_id text, key text); select tide.outbox_attach('orders', 't', p_header_columns => '{key}')", "", "sets itself"),
        (r#"(id int, payload text, "aggregateId" text, "AggregateID" text)"#, "", "p_key_column"),
        ("(id int, payload text); create table child () inherits (t)", "", "public.child inherits"),
        ("(id int, payload text, status text); insert into t values (1, '', 'parked')", "p_publish_existing", "'parked'"),
        ("(id int, payload text); alter table t enable row level security, force row level security", "p_publish_existing", "row-level security"),
        ("(id int, payload text, sent_at timestamp) partition by list ((sent_at is null))", "p_stamp_dispatched", "p_stamp_delivered"),
        ("(id int, payload text, sent_at timestamp)", "p_stamp_delivered", "CREATE INDEX"),
    ];
    for (table, option, reason) in cases {
        let option = if option.is_empty() {
            "p_always"
        } else {
            option
        };
        let sql = format!(
            "create table t {table}; select tide.outbox_attach('orders', 't', {option} => true)"
        );
        let said = shop.error(&sql).await.to_string();
        assert!(said.contains(reason), "{table}: {said}");
    }
}

#[tokio::test]
async fn the_event_id_tells_rows_apart_or_the_call_warns() {
    let shop = Shop::without_relay().await;
    let by_day = "partition by range (day); create table rest partition of t default";
    #[rustfmt::skip]
    let cases = [
        // The columns, what follows them, the event id, and whether the call warns.
        ("seq serial primary key, event_id int default 7", "", "1", false),
        ("seq serial primary key, event_id int default 7 unique", "", "7", false),
        ("id int default 7, tenant text default 'a:b', primary key (id, tenant)", "", "7:a%3Ab", false),
        ("id serial, tenant int default 2, primary key (id, tenant)", "", "1", false),
        ("id uuid default '{UUID}', day date default now(), primary key (id, day)", by_day, UUID, false),
        ("id int default 7, day date default now(), primary key (id, day)", by_day, "7", true),
        ("id int default 7", "", "7", true),
    ];
    for (columns, rest, id, warns) in cases {
        let table =
            format!("create table t (payload jsonb, {columns}) {rest}; insert into t values ('1')");
        let (said, messages) = take_over(&shop, &table, "").await;
        assert_eq!(messages[0][1]["event_id"], id, "{columns}");
        assert_eq!(said.contains("nothing makes"), warns, "{columns}: {said}");
    }
}

#[tokio::test]
async fn existing_rows_go_out_in_the_order_of_a_serial_column() {
    let shop = Shop::without_relay().await;
    let table = "create table t (id uuid primary key default gen_random_uuid(), n bigint generated by default as identity,
                                 payload jsonb, created_at timestamptz default now());
                 insert into t (payload) values ('1'), ('2'); update t set payload = '1' where n = 1";
    let (_, messages) = take_over(&shop, table, "").await;
    assert_eq!(
        Vec::from_iter(messages.iter().map(|it| it[0].clone())),
        [1, 2]
    );
}

#[tokio::test]
async fn a_column_of_headers_is_spread_whatever_its_type_and_changes_no_route() {
    let shop = Shop::without_relay().await;
    super::fixture::run(&shop.superuser().await, "create extension hstore").await;
    let object = r#"'{"a": "b\"", "aggregate_type": "x", "key": "x"}'"#;
    for (column, value) in [
        ("jsonb", object.to_owned()),
        ("bytea", format!("convert_to({object}, 'UTF8')")),
        (
            "hstore",
            r#"'a=>"b\"", aggregate_type=>x, key=>x, c=>NULL'"#.into(),
        ),
    ] {
        let table = format!(
            "create table t (id int, aggregate_type text, aggregate_id text, payload jsonb, headers {column});
             insert into t values (1, 'order', 'k', '1', {value})"
        );
        let headers =
            json!({"event_id": "1", "aggregatetype": "order", "aggregate_id": "k", "a": "b\""});
        assert_eq!(
            take_over(&shop, &table, "").await.1[0][1],
            headers,
            "{column}"
        );
    }
}
