//! A wrong name, column, type or range raises with a hint and changes nothing.

use super::fixture::Shop;

/// The SQLSTATE, a part of the message, and the call.
const CASES: &str = r#"
42710 | "orders" already exists     | outbox_create('orders')
22004 | NULL or empty               | outbox_create(null)
42622 | too long                    | outbox_create(repeat('x', 201))
42602 | control character           | outbox_create(e'a\nb')
22023 | p_retention_hours is -1     | outbox_create('x', -1)
22023 | p_inline_threshold is 0     | outbox_create('x', 1, 0)
42704 | "nope"                      | outbox_publish('nope', '1')
22004 | payload                     | outbox_publish('orders', null)
22023 | not an object               | outbox_publish('orders', '1', '[]')
54000 | the limit is 16777216       | outbox_publish('orders', to_jsonb(repeat('x', 16777216)))
55000 | "off" is disabled           | outbox_publish('off', '1')
55000 | "off" is disabled           | outbox_publish_batch('off', '{1}')
22004 | payload                     | outbox_publish_batch('orders', array['1', null]::jsonb[])
2202E | 2 payloads and 1            | outbox_publish_batch('orders', '{1,2}', array['{}']::jsonb[])
42704 | "nope"                      | outbox_enable('nope')
22004 | NULL or empty               | outbox_disable(null)
42704 | "nope"                      | outbox_drop('nope')
42704 | "nope"                      | outbox_status('nope')
42704 | "nope"                      | outbox_sweep('nope')
22023 | p_batch_size is 0           | outbox_sweep('orders', 0)
22004 | p_dry_run                   | outbox_sweep('orders', 1, null)
42704 | "nope"                      | outbox_truncate_delivered('nope')
42710 | "billing" already exists    | create_consumer_group('billing', 'orders')
22023 | reads outbox "orders"       | create_consumer_group('billing', 'off', p_if_not_exists => true)
42704 | "nope"                      | create_consumer_group('x', 'nope')
22023 | 'first'                     | create_consumer_group('x', 'orders', 'first')
22023 | NULL                        | create_consumer_group('x', 'orders', null)
42704 | "nope"                      | drop_consumer_group('nope')
22023 | reads outbox "orders"       | drop_consumer_group('billing', 'off')
42704 | "nope"                      | poll_outbox('orders', 'nope')
42704 | "nope"                      | poll_outbox('nope', 'billing')
22004 | NULL or empty               | poll_outbox(null, 'billing')
22023 | batch_size is 0             | poll_outbox('orders', 'billing', 0)
22023 | lease_seconds is NULL       | poll_outbox('orders', 'billing', 1, null)
22004 | consumer's name             | poll_outbox('orders', 'billing', p_consumer => '')
42704 | "nope"                      | commit_offset('nope', 'a', 1)
22004 | consumer's name             | commit_offset('billing', null, 2)
22023 | p_last_offset is NULL       | commit_offset('billing', 'a', null)
22023 | 1 is not the id             | commit_offset('billing', 'a', 1)
22023 | 999 is not the id           | commit_offset('billing', 'a', 999)
55000 | not been sequenced          | commit_offset('billing', 'a', 3)
P0002 | no lease on message 2       | extend_lease('billing', 'orders', 2)
22023 | extra_seconds is 0          | extend_lease('billing', 'orders', 2, 0)
22023 | p_offset is -1              | seek_offset('billing', 'orders', -1)
22023 | 1 is not the id             | seek_offset('billing', 'orders', 1)
22004 | consumer's name             | consumer_heartbeat('billing', null)
42704 | "nope"                      | consumer_lag('nope', 'orders')
42704 | "nope"                      | outbox_attach('nope', 'events')
42P01 | p_table is NULL             | outbox_attach('orders', null)
42809 | not a permanent table       | outbox_attach('orders', 'seen')
42809 | own tables                  | outbox_attach('orders', 'tide.messages')
42703 | no column "payload"         | outbox_attach('orders', 'orders')
42703 | no column "Id"              | outbox_attach('orders', 'events', p_id_column => 'Id')
42703 | no column "dispatched_at"   | outbox_attach('orders', 'events', p_stamp_dispatched => true)
42804 | not a timestamp             | outbox_attach('orders', 'events', p_stamp_dispatched => true, p_dispatched_column => 'id')
22023 | both set one column         | outbox_attach('orders', 'events', p_stamp_dispatched => true, p_stamp_delivered => true, p_dispatched_column => 'id')
42703 | no column "tenant"          | outbox_attach('orders', 'events', p_header_columns => '{tenant:x}')
42703 | no column ""                | outbox_attach('orders', 'events', p_header_columns => '{null}')
22023 | sets itself                 | outbox_attach('orders', 'events', p_header_columns => '{payload:event_id}')
22023 | p_unsent                    | outbox_attach('orders', 'events', p_unsent => 'true')
42704 | is not attached             | outbox_detach('orders', 'events')
42710 | "orders" already exists     | enable_outbox('orders')
42710 | already publishes           | enable_outbox('fed')
42809 | is a partition              | enable_outbox('part')
22023 | p_inline_rows is -1         | enable_outbox('events', 24, -1)
22023 | p_retention_hours is NULL   | enable_outbox('events', null)
42704 | does not publish            | disable_outbox('events')
2BP01 | fed by table public.fed     | outbox_drop('fed')
42622 | too long                    | create_stream_table(repeat('é', 28), 'select 1')
42710 | "one" already exists        | create_stream_table('one', 'select 1')
42P07 | "events" already exists     | create_stream_table('events', 'select 1')
22004 | NULL or empty               | create_stream_table('x', null)
42601 | syntax error                | create_stream_table('x', 'delete from events')
42P01 | "nope" does not exist       | create_stream_table('x', 'table nope')
42701 | more than once              | create_stream_table('x', 'select 1 a, 2 a')
22023 | is "often"                  | create_stream_table('x', 'select 1', 'often')
22023 | is "-5s"                    | create_stream_table('x', 'select 1', '-5s')
3F000 | needs a schema              | create_stream_table('tide.x', 'select 1')
42704 | "nope"                      | refresh_stream_table('nope')
42704 | "nope"                      | drop_stream_table('nope')
42704 | role "nobody_at_all"        | grant_publish('nobody_at_all', 'orders')
42704 | role "public"               | grant_consume('public', 'orders')
42704 | "nope"                      | revoke_publish('app', 'nope')
22004 | role's name                 | grant_admin(null)
"#;

#[tokio::test]
async fn each_wrong_call_names_its_cause_and_a_fix() {
    let mut shop = Shop::open().await;
    shop.sql("select tide.outbox_create('off'), tide.outbox_publish('off', '1'), tide.outbox_disable('off');
              create table events (id int, payload jsonb); create view seen as table events;
              create table orders (id int); create table fed (id int);
              create table whole (id int) partition by list (id); create table part partition of whole default;
              select tide.enable_outbox('fed'), tide.create_stream_table('one', 'select 1')").await;
    shop.publish(1).await;
    shop.stop_relay().await;
    shop.publish(1).await;

    let client = shop.client().await;
    let mut wrong = Vec::new();
    for case in CASES.trim().lines() {
        let parts: Vec<_> = case.splitn(3, '|').map(str::trim).collect();
        let outcome = client
            .batch_execute(&format!("select tide.{}", parts[2]))
            .await;
        let error = outcome.as_ref().err().and_then(|error| error.as_db_error());
        if !error.is_some_and(|e| {
            e.code().code() == parts[0] && e.message().contains(parts[1]) && e.hint().is_some()
        }) {
            wrong.push(format!("{case}\n{outcome:?}"));
        }
    }
    assert!(wrong.is_empty(), "{}", wrong.join("\n"));
    assert_eq!(shop.progress().await, (0, 2));
}

#[tokio::test]
async fn calls_that_need_a_fresh_snapshot_say_so() {
    let shop = Shop::without_relay().await;
    for call in [
        "poll_outbox('orders', 'billing')",
        "seek_offset('billing', 'orders', 0)",
        "outbox_sweep()",
        "outbox_drop('orders')",
    ] {
        let sql = format!("begin isolation level repeatable read; select tide.{call}");
        assert!(
            shop.error(&sql)
                .await
                .hint()
                .unwrap()
                .contains("READ COMMITTED")
        );
    }
}
