use super::{Orders, all_output, ids};
use crate::support::{Postgres, Relay};

#[tokio::test]
async fn forged_and_junk_messages_are_counted_and_not_delivered() {
    let orders = Orders::new().await;
    orders
        .sql("select pg_create_logical_replication_slot(current_database(), 'pgoutput')")
        .await;
    let relay = orders.relay().await;
    let first = orders.publish("1").await;
    let genuine: Vec<u8> = orders
        .value(
            "select substr(data, 23) from pg_logical_slot_peek_binary_changes(current_database(), null, null,
                 'proto_version', '1', 'publication_names', 'pg_tide', 'messages', 'true')
             where get_byte(data, 0) = ascii('M')",
        )
        .await;

    let stranger = orders.client_as("stranger").await;
    let contents = [
        "$1::bytea",
        "overlay($1::bytea placing xid8send(pg_current_xact_id()) from 14)",
        "substr($1::bytea, 1, 20)",
        "substr($1::bytea, 1, 0)",
    ];
    for content in contents {
        for (transactional, prefix) in [(true, "pg_tide"), (false, "pg_tide"), (true, "other")] {
            let emit =
                format!("select pg_logical_emit_message({transactional}, '{prefix}', {content})");
            stranger.execute(&emit, &[&genuine]).await.unwrap();
        }
    }
    let second = orders.publish("2").await;

    relay.lines(2).await;
    assert_eq!(
        relay.metric("pg_tide_relay_frames_ignored_total").await,
        Some(12.0)
    );
    assert!(!relay.log().contains("WARN"), "{}", relay.log());
    assert_eq!(ids(&all_output(&orders, relay).await), [first, second]);
}

#[tokio::test]
async fn a_million_messages_in_one_transaction_and_200_mb_of_junk_pass_within_64_mib() {
    let postgres = Postgres::start().await;
    let orders = Orders::on(&postgres).await;
    // Only the last message is printed, which spares the test a million lines.
    orders.sql(r#"select tide.relay_set_outbox('out', 'orders', 'stdout', '{"event_types": ["last"]}')"#).await;
    let relay = Relay::start(&orders).await;
    relay.ready().await;
    // An unoptimised binary is larger than the limit, and its pages count once they are read.
    let code = relay.peak_memory() - relay.anon_memory();

    orders
        .sql("select pg_logical_emit_message(true, 'pg_tide', repeat('x', 200000000))")
        .await;
    orders
        .sql(
            r#"select count(tide.outbox_publish_batch('orders', array_fill('1'::jsonb, '{10000}')))
               from generate_series(1, 100);
               select tide.outbox_publish('orders', '1', '{"event_type": "last"}')"#,
        )
        .await;

    assert_eq!(super::parse(&relay.lines(1).await)[0].position, 1_000_001);
    let peak = relay.peak_memory() - code;
    assert!(peak < 40 << 20, "{peak} bytes beside {code} of code");
}
