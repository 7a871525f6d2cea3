//! What retention removes, and what it must leave.

use serde_json::{Value, json};

use super::fixture::{Shop, run};
use crate::support::Postgres;

const NO_GRACE: &str = "update tide.outboxes set retention_hours = 0";

async fn ids(shop: &Shop) -> Vec<i64> {
    shop.value("select array(select id from tide.tide_outbox_messages order by id)")
        .await
}

/// Without a relay, so that only the test sweeps.
async fn with_messages(count: usize) -> Shop {
    let mut shop = Shop::open().await;
    shop.publish(count).await;
    shop.stop_relay().await;
    shop
}

#[tokio::test]
async fn a_slow_or_disabled_reader_keeps_its_messages_and_is_named() {
    let shop = Shop::open().await;
    shop.sql("select tide.relay_set_outbox('paused', 'orders', 'stdout', p_enabled => false)")
        .await;
    shop.sql(NO_GRACE).await;
    shop.publish(5).await;
    shop.worker("a").await.commit(3).await;

    let sweep: Value = shop.value("select tide.outbox_sweep('orders')").await;
    assert_eq!(sweep["deleted"], 0);
    assert_eq!(sweep["outboxes"][0]["held_by"]["name"], "paused");
    assert_eq!(shop.status().await["held_by"]["enabled"], false);

    shop.sql("select tide.relay_enable('paused')").await;
    assert_eq!(shop.relay.as_ref().unwrap().lines(5).await.len(), 5);
    shop.until("select count(*) <= 2 from tide.messages").await;
    assert_eq!(ids(&shop).await, [4, 5]);
    assert_eq!(shop.status().await["held_by"]["name"], "billing");
    assert_eq!(shop.progress().await, (3, 2));
    assert!(
        !shop.worker("a").await.commit(1).await,
        "a removed id is a finished one"
    );
}

#[tokio::test]
async fn young_unsequenced_and_unread_messages_stay() {
    let shop = with_messages(3).await;
    shop.publish(1).await;
    let truncate = "select tide.outbox_truncate_delivered()";
    shop.worker("a").await.commit(3).await;
    assert_eq!(shop.value::<i64>(truncate).await, 0, "too young");

    shop.sql("select tide.drop_consumer_group('billing'); update tide.ledger set newest_at = now() - interval '25 hours'").await;
    assert_eq!(shop.value::<i64>(truncate).await, 0, "no reader");

    shop.sql("select tide.create_consumer_group('billing', 'orders', 'latest')")
        .await;
    assert_eq!(shop.value::<i64>(truncate).await, 3);
    assert_eq!(ids(&shop).await, [4]);
}

#[tokio::test]
async fn a_sweep_takes_one_batch_and_a_dry_run_none() {
    let shop = with_messages(5).await;
    shop.sql(NO_GRACE).await;
    shop.worker("a").await.commit(5).await;
    let sweep = async |arguments: &str| {
        let result: Value = shop
            .value(&format!("select tide.outbox_sweep({arguments})"))
            .await;
        json!([result["eligible"], result["deleted"], result["has_more"]])
    };
    assert_eq!(sweep("p_dry_run => true").await, json!([5, 0, true]));
    assert_eq!(sweep("'orders', 3").await, json!([3, 3, true]));
    assert_eq!(sweep("'orders', 3").await, json!([2, 2, false]));
    assert_eq!(shop.status().await["total_messages"], 0);
    shop.sql("select tide.seek_offset('billing', 'orders', 5)")
        .await;
}

#[tokio::test]
async fn maintenance_waits_neither_for_a_seek_nor_for_a_locked_table() {
    let shop = with_messages(3).await;
    shop.sql(NO_GRACE).await;
    shop.worker("a").await.commit(3).await;
    let other = shop.client().await;
    for hold in [
        "lock tide.messages",
        "select tide.seek_offset('billing', 'orders', 0)",
    ] {
        run(&other, &format!("begin; {hold}")).await;
        shop.sql("select tide._maintain(100)").await;
        run(&other, "commit").await;
    }
    shop.sql("select tide._maintain(100)").await;
    assert_eq!(ids(&shop).await, [1, 2, 3]);
}

#[tokio::test]
async fn maintenance_with_nothing_to_do_writes_nothing() {
    let shop = with_messages(3).await;
    shop.sql(NO_GRACE).await;
    shop.sql(
        "select tide.inbox_create('in'); select tide.poll_outbox('orders', 'billing', p_consumer => 'a')",
    )
    .await;
    let idle =
        "select tide._maintain(100) = 0 and not exists (select from tide._due_stream_tables())
                   and pg_current_xact_id_if_assigned() is null";
    assert!(shop.value::<bool>(idle).await);
}

#[tokio::test]
async fn a_row_that_raced_its_outboxs_drop_is_removed() {
    let shop = Shop::open().await;
    let racer = shop.client().await;
    run(&racer, "begin; select tide.outbox_publish('orders', '1')").await;
    shop.sql("select tide.outbox_drop('orders')").await;
    run(&racer, "commit").await;
    shop.until("select not exists (select from tide.messages)")
        .await;
}

#[tokio::test]
async fn delta_rows_go_with_their_message_and_old_resolved_dead_letters_go_too() {
    let shop = Shop::open().await;
    shop.sql("create table items (n int);
              select tide.enable_outbox('items', p_inline_rows => 1, p_outbox => 'orders');
              insert into items select generate_series(1, 30);
              insert into items select generate_series(1, 4);
              insert into tide.dead_letters (pipeline_name, direction, relay_group, reason, created_at, resolved_at)
              select 'p', 'reverse', 'default', reason, now() - interval '90 days', now() - age::interval
              from (values ('old', '31 days'), ('recent', '29 days'), ('open', null)) v(reason, age)").await;
    shop.sql(NO_GRACE).await;
    shop.worker("a").await.commit(1).await;

    shop.until("select tide._maintain(7) = 0 and count(*) <= 4 from tide.delta_rows")
        .await;
    let left = "select array_agg(outbox_id) from tide.outbox_delta_rows";
    assert_eq!(shop.value::<Vec<i64>>(left).await, [2; 4]);
    shop.until("select array_agg(reason order by id) = '{recent,open}' from tide.dead_letters")
        .await;
}

#[tokio::test]
async fn a_dead_letter_keeps_its_claim_check() {
    let shop = Shop::open().await;
    shop.sql("create table items (n int); select tide.enable_outbox('items', 24, 0, 'orders');
              insert into items values (1);
              insert into tide.dead_letters (pipeline_name, direction, relay_group, reason, message_id)
              values ('p', 'forward', 'default', 'refused', 1)").await;
    shop.sql(NO_GRACE).await;
    shop.worker("a").await.commit(1).await;
    shop.until("select tide._maintain(10) = 0 and not exists (select from tide.messages)")
        .await;
    assert_eq!(
        shop.value::<i64>("select count(*) from tide.outbox_delta_rows")
            .await,
        1
    );
}

/// On a cluster of its own, since another test's open transaction would keep the dead rows.
/// Indexes are left out: their pages are reused only as the slot's horizon moves, every 15 seconds.
#[tokio::test]
async fn under_steady_load_the_tables_level_off() {
    let mut shop = Shop::within(Postgres::start().await.database().await).await;
    shop.start_relay().await;
    shop.sql(NO_GRACE).await;
    let worker = shop.worker("a").await;
    let mut sizes = Vec::<i64>::new();
    for _ in 0..8 {
        for _ in 0..4 {
            shop.publish(500).await;
        }
        while let Some(last) = worker.poll(25).await.last() {
            worker.commit(*last).await;
        }
        shop.until("select tide._maintain(1000) = 0 and not exists (select from tide.messages)")
            .await;
        shop.sql("vacuum (truncate false) tide.messages, tide.ledger")
            .await;
        let size = "select sum(pg_table_size(t::regclass))::bigint
                    from unnest('{tide.messages,tide.ledger,tide.leases,tide.groups,tide.consumers}'::text[]) t";
        sizes.push(shop.value(size).await);
    }
    assert!(sizes[7] <= sizes[3] * 5 / 4, "{sizes:?}");
    assert_eq!(
        shop.value::<i64>("select count(*) from tide.ledger").await,
        1
    );
    assert!(
        shop.value::<i64>("select pg_relation_size('tide.leases')")
            .await
            <= 3 * 8192
    );
}

/// Statistics taken under an old snapshot show an empty ledger. A bitmap scan then looks as cheap as
/// one in order, and reads every dead entry.
#[tokio::test]
async fn no_look_at_the_ledger_that_is_kept_to_its_indexes_may_use_a_bitmap() {
    let shop = Shop::without_relay().await;
    let free = "select array(select proname::text from pg_proc
                             where pronamespace = 'tide'::regnamespace and prosrc ~ 'tide\\.ledger'
                               and 'enable_seqscan=off' = any (proconfig) and 'enable_bitmapscan=off' <> all (proconfig))";
    assert_eq!(shop.value::<Vec<String>>(free).await, [""; 0]);
}
