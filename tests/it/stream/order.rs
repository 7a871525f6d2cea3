use futures_util::future::join_all;

use super::{Orders, all_output, ids, parse};
use crate::{
    backends::servers::{Broker, Kafka, Nats},
    support::Database,
};

/// A second slot, read with SQL alone, is the witness of commit order.
const MAKE_WITNESS: &str =
    "select pg_create_logical_replication_slot(current_database(), 'pgoutput')";
const WITNESSED_IDS: &str = "
    select array_agg(('x' || encode(substr(data, 28, 8), 'hex'))::bit(64)::bigint order by n)
    from pg_logical_slot_peek_binary_changes(current_database(), null, null,
         'proto_version', '1', 'publication_names', 'pg_tide', 'messages', 'true')
         with ordinality as change(lsn, xid, data, n)
    where get_byte(data, 0) = ascii('M')";

async fn publish_at_random(db: &Database, seed: u64) {
    let (client, mut random) = (db.client().await, fastrand::Rng::with_seed(seed));
    let publish = |payload: &str| format!("select tide.outbox_publish('orders', '\"{payload}\"');");
    let (kept, undone) = (publish("kept"), publish("undone"));
    for _ in 0..60 {
        let steps = match random.u8(..4) {
            0 => vec![undone.clone(), "rollback".into()],
            1 => vec![
                format!("{kept} savepoint s; {undone}"),
                format!("rollback to s; savepoint t; {kept} release t"),
                "commit".into(),
            ],
            _ => vec![kept.repeat(random.usize(1..4)), "commit".into()],
        };
        client.batch_execute("begin").await.unwrap();
        for step in steps {
            client.batch_execute(&step).await.unwrap();
        }
    }
}

#[tokio::test]
async fn concurrent_publishers_arrive_once_in_commit_order_and_rollbacks_never() {
    let orders = Orders::new().await;
    let (nats, kafka) = (Nats::new().await, Kafka::new().await);
    orders
        .sql(&format!(
            "select tide.relay_set_outbox('nats', 'orders', 'nats', '{}'),
                    tide.relay_set_outbox('kafka', 'orders', 'kafka', '{}')",
            nats.sink(),
            kafka.sink()
        ))
        .await;
    orders.sql(MAKE_WITNESS).await;
    let relay = orders.relay().await;

    join_all((0..8).map(|seed| publish_at_random(&orders, seed))).await;

    let committed: Vec<i64> = orders.value(WITNESSED_IDS).await;
    let rows: Vec<i64> = orders
        .value("select array_agg(id order by id) from tide.tide_outbox_messages")
        .await;
    let mut sorted = committed.clone();
    sorted.sort_unstable();
    assert_eq!(sorted, rows);
    assert_ne!(
        sorted, committed,
        "commit order should differ from id order"
    );

    let event_ids: Vec<String> = committed.iter().map(|id| format!("orders:{id}")).collect();
    for arrived in [
        nats.arrived(rows.len()).await,
        kafka.arrived(rows.len()).await,
    ] {
        let arrived = arrived.iter().map(|wire| &wire.headers["event_id"]);
        assert!(arrived.eq(&event_ids));
    }
    let lines = all_output(&orders, relay).await;
    assert_eq!(ids(&lines), committed);
    for (line, position) in parse(&lines).iter().zip(1..) {
        assert_eq!((line.position, line.payload.get()), (position, "\"kept\""));
    }
}

#[tokio::test]
async fn late_commit_with_a_lower_id_is_delivered() {
    let orders = Orders::new().await;
    let relay = orders.relay().await;
    let slow = orders.client().await;
    slow.batch_execute("begin; select tide.outbox_publish('orders', '1')")
        .await
        .unwrap();

    orders.publish("2").await;
    assert_eq!(ids(&relay.lines(1).await), [2]);
    slow.batch_execute("commit").await.unwrap();

    assert_eq!(ids(&all_output(&orders, relay).await), [2, 1]);
}

#[tokio::test]
async fn live_and_replayed_messages_are_the_same_bytes_that_postgresql_prints() {
    let orders = Orders::new().await;
    let relay = orders.relay().await;
    orders
        .sql(
            r#"select tide.outbox_publish('orders', payload, '{"key": "é\n", "n": 1.10}')
               from unnest(array[
                   '{"b": 1, "a": [1.000, 123456789012345678901234567890.123456789, 1e400]}',
                   '"quote \" backslash \\ tab \t unit \u001f é 😀 \u2028"', 'null', '[]',
                   to_jsonb(repeat('just inline', 5950)), to_jsonb(repeat('by reference', 300000)), '"after"'
               ]::jsonb[]) payload"#,
        )
        .await;
    let stored = "select array_agg(headers::text || payload::text order by id) from tide.tide_outbox_messages";
    let stored: Vec<String> = orders.value(stored).await;

    let live = relay.lines(stored.len()).await;
    let printed = parse(&live).into_iter();
    assert!(
        printed
            .map(|line| format!("{}{}", line.headers, line.payload))
            .eq(stored)
    );

    orders.caught_up("out").await;
    orders
        .sql("select tide.relay_seek('out', p_to => 'start')")
        .await;
    assert!(relay.lines(live.len() * 2).await[live.len()..] == live);
}

#[tokio::test]
async fn a_page_of_large_messages_looks_up_few_more_rows_than_it_returns() {
    let orders = Orders::without_slot(Database::new().await).await;
    orders.publish_many(1000, 10_000).await;
    orders.init().await;
    let client = orders.client().await;
    let number = async |sql: &str| -> i64 { client.query_one(sql, &[]).await.unwrap().get(0) };

    client.batch_execute("begin").await.unwrap();
    let returned = number("select count(*) from tide._page(1, 0, 2048, 1000000, false)").await;
    let fetched =
        number("select pg_stat_get_xact_tuples_fetched('tide.messages_pkey'::regclass)").await;

    assert_eq!(returned, 100);
    assert!((100..120).contains(&fetched), "{fetched}");
}

#[tokio::test]
async fn a_database_that_is_not_utf8_delivers_utf8() {
    let db = Database::empty_with("template template0 encoding 'WIN1252' locale 'C'").await;
    db.init().await;
    let orders = Orders::without_slot(db).await;
    let relay = orders.relay().await;
    // 0x81 has no equivalent in Unicode, so the server cannot convert this prefix.
    orders
        .sql(r"select pg_logical_emit_message(true, E'\x81', 'junk')")
        .await;
    orders.publish(r#""10 € für Zoë""#).await;
    relay.lines(1).await;
    orders.caught_up("out").await;
    orders.sql("select tide.relay_seek('out', 0)").await;

    for line in parse(&relay.lines(2).await) {
        assert_eq!(line.payload.get(), r#""10 € für Zoë""#);
    }
    assert_eq!(
        orders
            .value::<i64>("select repairs from tide.slot_status")
            .await,
        0
    );
}

#[tokio::test]
async fn an_outbox_made_again_under_the_same_name_gets_none_of_the_old_messages() {
    let orders = Orders::new().await;
    orders.publish(r#""old""#).await;
    orders
        .sql(
            "select tide.relay_delete('out'); select tide.outbox_drop('orders');
             select tide.outbox_create('orders'); select tide.relay_set_outbox('out', 'orders', 'stdout');
             select tide.outbox_publish('orders', '\"new\"')",
        )
        .await;

    let lines = parse(&all_output(&orders, orders.relay().await).await);
    let lines: Vec<_> = lines
        .iter()
        .map(|line| (line.position, line.payload.get()))
        .collect();
    assert_eq!(lines, [(1, "\"new\"")]);
}
