//! A consumer group's workers give messages back.

use super::{assert_has, command};
use crate::sql::fixture::{Shop, Worker};

const NONE: [i64; 0] = [];

async fn reject(worker: &Worker, name: &str, id: i64, delay: &str) -> bool {
    let sql = format!("select tide.reject_message('billing', '{name}', {id}, 'declined', {delay})");
    worker.client.query_one(&sql, &[]).await.unwrap().get(0)
}

async fn make_due(shop: &Shop) {
    shop.sql("update tide.rejected set retry_at = now() where retry_at is not null")
        .await;
}

#[tokio::test]
async fn a_message_that_is_given_back_returns_after_its_delay_and_the_rest_go_on() {
    let shop = Shop::open().await;
    shop.sql("update tide.outboxes set retention_hours = 0")
        .await;
    let ids = shop.publish(6).await;
    let client = shop
        .role("rejecter", "select tide.grant_consume('{role}', 'orders')")
        .await;
    let (a, b) = (
        Worker::new(client, "billing", "a").await,
        shop.worker("b").await,
    );
    assert_eq!(a.poll(4).await, ids[..4]);
    assert!(!reject(&b, "b", ids[1], "'1 hour'").await);
    assert!(reject(&a, "a", ids[1], "'1 hour'").await && reject(&a, "a", ids[3], "'1 hour'").await);
    assert!(!reject(&a, "a", ids[1], "'1 hour'").await);
    assert!(a.commit(ids[3]).await);
    assert_eq!(b.poll(10).await, ids[4..]);
    assert!(b.commit(ids[5]).await);
    assert_eq!(
        (b.poll(10).await, shop.progress().await),
        (NONE.into(), (ids[5], 2))
    );

    shop.until(
        "select tide.outbox_truncate_delivered() >= 0 and not exists (select from tide.messages)",
    )
    .await;
    make_due(&shop).await;
    let again = "select array_agg(payload::text) from tide.poll_outbox('orders', 'billing', p_consumer => 'b')";
    assert_eq!(shop.value::<Vec<String>>(again).await, ["2", "4"]);
    assert_eq!(a.poll(10).await, NONE);
    b.sql(&format!(
        "select tide.extend_lease('billing', 'orders', {})",
        ids[1]
    ))
    .await;
    assert!(!a.commit(ids[1] + 1).await);
    assert!(reject(&b, "b", ids[3], "'0'").await && b.commit(ids[3]).await);
    assert_eq!(a.poll(10).await, [ids[3]]);
    assert!(a.commit(ids[3]).await);
    assert_eq!(shop.progress().await, (ids[5], 0));
}

#[tokio::test]
async fn a_rolled_back_rejection_counts_for_nothing_and_one_with_no_delay_starves_nobody() {
    let shop = Shop::open().await;
    let ids = shop.publish(3).await;
    let a = shop.worker("a").await;
    a.sql("begin").await;
    assert!(a.poll(1).await == ids[..1] && reject(&a, "a", ids[0], "'1 hour'").await);
    a.sql("rollback").await;

    let mut polled = Vec::new();
    for _ in 0..6 {
        let [id] = a.poll(1).await[..] else {
            panic!("one is always due")
        };
        assert!(id != ids[0] || reject(&a, "a", id, "NULL").await);
        assert!(a.commit(id).await);
        polled.push(id);
    }
    assert_eq!(polled, [0, 0, 1, 0, 2, 0].map(|index| ids[index]));
}

#[tokio::test]
async fn a_late_commit_by_who_gave_it_back_does_not_finish_it_for_another() {
    let shop = Shop::open().await;
    let ids = shop.publish(2).await;
    let (mut a, mut b) = (shop.worker("a").await, shop.worker("b").await);
    (a.is_named, b.is_named) = (false, false);
    assert!(a.poll(2).await == ids && reject(&a, "a", ids[1], "'0'").await);
    assert_eq!(b.poll(2).await, ids[1..]);
    assert!(a.commit(ids[1]).await);
    assert_eq!(shop.progress().await, (ids[1], 1));
    assert!(b.commit(ids[1]).await);
    assert_eq!(shop.progress().await, (ids[1], 0));
}

#[tokio::test]
async fn after_the_last_attempt_it_is_a_dead_letter_that_the_dlq_commands_handle() {
    let shop = Shop::open().await;
    shop.sql("select tide.configure_consumer_group('billing', 2, '{1 hour}')")
        .await;
    shop.sql(
        r"select tide.outbox_publish_bytes('orders', '\x00ff'), tide.outbox_publish('orders', '2')",
    )
    .await;
    shop.sequenced().await;
    let a = shop.worker("a").await;
    for _ in 0..2 {
        assert_eq!(a.poll(2).await, [1, 2]);
        assert!(
            reject(&a, "a", 1, "NULL").await
                && reject(&a, "a", 2, "NULL").await
                && a.commit(2).await
        );
        assert_eq!(a.poll(2).await, NONE);
        make_due(&shop).await;
    }
    assert_eq!(
        (a.poll(2).await, shop.progress().await),
        (NONE.into(), (2, 0))
    );
    assert_has(
        &command(&shop, "dlq list --pipeline billing").await,
        "declined",
    );
    assert_has(&command(&shop, "dlq show 1").await, "AP8=");
    assert_has(&command(&shop, "status").await, "2 dead letters unresolved");

    assert_has(
        &command(&shop, "dlq retry --all --wait 0s").await,
        "Still queued: 2",
    );
    let bytes = "select body from tide.poll_outbox_bytes('orders', 'billing', 5, 30, 'a') limit 1";
    assert_eq!(shop.value::<Vec<u8>>(bytes).await, [0, 255]);
    assert!(reject(&a, "a", 2, "NULL").await && a.commit(2).await);
    assert_eq!(
        shop.value::<i32>("select attempts from tide.relay_dlq_list('billing')")
            .await,
        3
    );
    command(&shop, "dlq resolve 2 --yes").await;
    assert_eq!(
        shop.value::<i64>("select count(*) from tide.rejected where finished_by is null")
            .await,
        0
    );
    assert_has(
        &command(&shop, "dlq list --pipeline billing").await,
        "No unresolved",
    );
}

#[tokio::test]
async fn a_late_commit_that_is_still_open_keeps_nobody_from_giving_it_back_again() {
    let shop = Shop::open().await;
    let ids = shop.publish(5).await;
    let (a, b) = (shop.worker("a").await, shop.worker("b").await);
    assert!(a.poll(5).await == ids && reject(&a, "a", ids[4], "'0'").await);
    assert_eq!(b.poll(5).await, ids[4..]);
    a.sql("begin").await;
    assert!(a.commit(ids[4]).await);
    assert!(reject(&b, "b", ids[4], "'1 hour'").await);
    a.sql("commit").await;
    assert!(b.commit(ids[4]).await);
    assert_eq!(shop.progress().await, (ids[4], 1));
}

#[tokio::test]
async fn a_batch_is_finished_by_its_rejected_last_id_whoever_has_polled_that_since() {
    for (is_named, other) in [(true, "a"), (true, "b"), (false, "a"), (false, "b")] {
        let shop = Shop::open().await;
        let ids = shop.publish(3).await;
        let (mut a, mut b) = (shop.worker("a").await, shop.worker(other).await);
        (a.is_named, b.is_named) = (is_named, is_named);
        assert!(a.poll(3).await == ids && reject(&a, "a", ids[2], "'0'").await);
        if other != "a" {
            assert!(b.poll(3).await == ids[2..] && reject(&b, other, ids[2], "'0'").await);
            assert!(b.commit(ids[2]).await);
        }
        assert_eq!(b.poll(3).await, ids[2..]);
        assert!(a.commit(ids[2]).await);
        assert_eq!(shop.progress().await, (ids[2], 1), "{is_named} {other}");
        assert!(b.commit(ids[2]).await);
        assert_eq!(shop.progress().await, (ids[2], 0), "{is_named} {other}");
        assert!(!b.commit(ids[2]).await);
    }
}

#[tokio::test]
async fn over_a_pool_a_retry_is_finished_and_can_be_given_back_if_the_commit_was_a_late_one() {
    for is_named in [true, false] {
        let shop = Shop::open().await;
        let id = shop.publish(1).await[0];
        let (mut one, two) = (shop.worker("w").await, shop.worker("w").await);
        one.is_named = is_named;
        assert!(one.poll(1).await == [id] && reject(&one, "w", id, "'0'").await);
        assert!(one.poll(1).await == [id] && two.commit(id).await);
        assert_eq!(shop.progress().await, (id, 0));
        assert!(reject(&one, "w", id, "'0'").await && one.commit(id).await);
        assert!(one.poll(1).await == [id] && two.commit(id).await);
        assert_eq!(shop.progress().await, (id, 0));
        assert!(!reject(&one, "w", id, "'0'").await);

        shop.sql("update tide.rejected set polled_at = now() - interval '1 day'; select tide._tidy_groups(9)")
            .await;
        let copies = "select count(*) from tide.rejected";
        assert_eq!(shop.value::<i64>(copies).await, 0);
    }
}

#[tokio::test]
async fn a_group_that_is_made_anew_takes_over_no_dead_letter() {
    let shop = Shop::open().await;
    shop.sql("select tide.configure_consumer_group('billing', 1)")
        .await;
    let (id, a) = (shop.publish(1).await[0], shop.worker("a").await);
    assert!(a.poll(1).await == [id] && reject(&a, "a", id, "'0'").await);
    shop.sql("select tide.drop_consumer_group('billing'), tide.create_consumer_group('billing', 'orders')")
        .await;
    assert!(a.poll(1).await == [id] && reject(&a, "a", id, "'0'").await);
    assert!(a.poll(1).await == [id] && a.commit(id).await);
    shop.sql(&format!("call tide.wait_delivered({id}, 'billing')"))
        .await;
}
