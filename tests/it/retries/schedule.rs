//! Messages for later.

use serde_json::json;

use super::{assert_has, command};
use crate::{
    inbox::values,
    sql::fixture::{Shop, refusal, run},
};

const NONE_DUE: &str = "select not exists (select from tide.scheduled_messages where deliver_at < now() + interval '1 minute')";

#[tokio::test]
async fn a_message_is_published_once_when_due_unless_it_is_replaced_cancelled_or_rolled_back() {
    let mut shop = Shop::without_relay().await;
    let app = shop
        .role("scheduler", "select tide.grant_publish('{role}', 'orders')")
        .await;
    run(
        &app,
        r#"select tide.outbox_schedule('orders', '"later"', '{"key": "k"}', now() + interval '2 seconds', 'a');
           select tide.outbox_schedule('orders', '"replaced"', null, now(), 'b');
           select tide.outbox_schedule('orders', '"past"', null, '-infinity', 'b');
           select tide.outbox_schedule('orders', '"far"', p_deliver_at => now() + interval '1 year');
           select tide.outbox_schedule('orders', '"cancelled"', null, now(), 'c'); commit;
           begin; select tide.outbox_cancel('orders', 'a'), tide.outbox_schedule('orders', '"rolled back"', null, now(), 'd'); rollback"#,
    )
    .await;
    let cancels =
        "select array[tide.outbox_cancel('orders', 'c'), tide.outbox_cancel('orders', 'c')]";
    assert_eq!(shop.value::<Vec<bool>>(cancels).await, [true, false]);
    shop.sql("create table due as select deliver_at from tide.scheduled_messages where schedule_key = 'a'").await;
    assert_has(&command(&shop, "trace a").await, "it is scheduled for");

    shop.start_relay().await;
    shop.until(NONE_DUE).await;
    shop.sequenced().await;
    assert_eq!(
        shop.messages("orders", "payload").await,
        [json!("past"), json!("later")]
    );
    let on_time = "select created_at >= (table due) from tide.tide_outbox_messages where headers ->> 'key' = 'k'";
    assert!(shop.value::<bool>(on_time).await);
    assert_eq!(shop.worker("a").await.poll(9).await.len(), 2);
    assert!(
        !shop
            .value::<bool>("select tide.outbox_cancel('orders', 'a')")
            .await
    );
}

#[tokio::test]
async fn a_cancel_that_races_the_due_time_is_true_and_nothing_arrives_or_false_and_it_arrives_once()
{
    let shop = Shop::open().await;
    shop.sql("create table cancels (n int, was_in_time boolean)")
        .await;
    let race = async |first: i32| {
        shop.sql(&format!(
            "do $$ begin
                 perform setseed({first} / 4.0);
                 for n in {first}..399 by 4 loop
                     perform tide.outbox_schedule('orders', to_jsonb(n), null, clock_timestamp() + interval '5 ms', n::text);
                     commit;
                     perform pg_sleep(random() * 0.03);
                     insert into cancels values (n, tide.outbox_cancel('orders', n::text));
                     perform pg_sleep(random() * 0.005);
                     commit;
                 end loop;
             end $$"
        ))
        .await
    };
    tokio::join!(race(0), race(1), race(2), race(3));
    shop.until(NONE_DUE).await;
    let too_late = values(
        &shop,
        "select n from cancels where not was_in_time order by n",
    )
    .await;
    let arrived = values(
        &shop,
        "select payload from tide.tide_outbox_messages order by payload",
    )
    .await;
    assert_eq!(arrived, too_late);
    assert!((1..400).contains(&arrived.len()), "there was no race");
}

#[tokio::test]
async fn an_outbox_that_is_disabled_or_full_keeps_its_due_messages_says_so_and_holds_up_no_other() {
    let mut shop = Shop::without_relay().await;
    shop.sql(
        "select tide.outbox_create('off'), tide.outbox_create('full', p_inline_threshold => 1), tide.outbox_create('gone');
         select tide.outbox_publish_batch('full', '{1,2,3}');
         select tide.outbox_schedule(name, '0', null, now()) from unnest('{off,full,gone,orders}'::text[]) name;
         select tide.outbox_disable('off'), tide.outbox_drop('gone');
         update tide.scheduled set due_at = now() - interval '1 hour'",
    )
    .await;
    shop.start_relay().await;
    shop.until("select count(*) = 2 from tide.scheduled").await;
    let status = command(&shop, "status").await;
    assert_has(
        &status,
        r#"a scheduled message of outbox "full" has been due for 1h"#,
    );
    assert_has(&status, "SELECT tide.outbox_enable('off')");
    let overdue = shop
        .relay
        .as_ref()
        .unwrap()
        .metric("pg_tide_relay_schedule_overdue_seconds");
    assert!(overdue.await >= Some(3600.0));

    shop.sql("select tide.outbox_enable('off'), tide.relay_set_outbox('out', 'full', 'stdout')")
        .await;
    shop.until(NONE_DUE).await;
    assert_eq!(shop.messages("off", "payload").await, [json!(0)]);
}

#[tokio::test]
async fn what_could_never_be_published_is_refused_at_once() {
    let shop = Shop::without_relay().await;
    shop.sql("select tide.outbox_create('other')").await;
    let app = shop
        .role(
            "limited_scheduler",
            "select tide.grant_publish('{role}', 'orders')",
        )
        .await;
    for (call, message) in [
        ("outbox_schedule('orders', '1')", "p_deliver_at"),
        (
            "outbox_schedule('orders', '1', null, 'infinity')",
            "is infinity",
        ),
        ("outbox_schedule('orders', null, null, now())", "payload"),
        (
            "outbox_schedule('orders', '1', '[]', now())",
            "not an object",
        ),
        (
            "outbox_schedule('orders', '1', null, now(), '')",
            "p_schedule_key",
        ),
        (
            "outbox_schedule('orders', '1', null, now(), repeat('k', 1001))",
            "1000 bytes",
        ),
        (
            "outbox_schedule('nowhere', '1', null, now())",
            "does not exist",
        ),
        (
            "outbox_schedule('other', '1', null, now())",
            "may not publish",
        ),
        ("outbox_cancel('other', 'a')", "may not publish"),
        ("outbox_cancel('orders', null)", "p_schedule_key"),
    ] {
        let error = refusal(&app, &format!("select tide.{call}")).await;
        assert!(
            error.message().contains(message) && error.hint().is_some(),
            "{call}: {error}"
        );
    }
}

#[tokio::test]
async fn one_that_is_committed_long_after_its_time_is_not_passed_by_a_later_one() {
    let shop = Shop::without_relay().await;
    let (app, relay) = (shop.client().await, shop.client().await);
    run(
        &app,
        "begin; select tide.outbox_schedule('orders', '1', null, now());
         update tide.scheduled set due_at = due_at - interval '1 minute'",
    )
    .await;
    let look = "update look set places = (tide._publish_due(10, places)).p_places";
    run(
        &relay,
        "create temp table look as select null::jsonb as places",
    )
    .await;
    run(&relay, look).await;
    run(
        &app,
        "select tide.outbox_schedule('orders', '2', null, now()); commit",
    )
    .await;
    run(&relay, look).await;
    assert_eq!(shop.messages("orders", "payload").await, [1, 2]);
}
