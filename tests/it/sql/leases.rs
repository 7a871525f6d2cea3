//! What a poll hands out, and what a commit finishes.

use super::fixture::{Shop, Worker};

async fn with_messages(count: usize) -> (Shop, Worker, Worker) {
    let shop = Shop::open().await;
    shop.publish(count).await;
    let (a, b) = (shop.worker("a").await, shop.worker("b").await);
    (shop, a, b)
}

#[tokio::test]
async fn the_offset_moves_over_the_finished_prefix_only() {
    let (shop, a, b) = with_messages(6).await;
    assert_eq!(a.poll(3).await, [1, 2, 3]);
    assert_eq!(b.poll(3).await, [4, 5, 6]);

    assert!(b.commit(6).await);
    assert_eq!(shop.progress().await, (0, 3));
    assert!(a.commit(2).await);
    assert_eq!(shop.progress().await, (2, 1));
    assert!(!a.commit(1).await);
    assert!(a.commit(3).await);
    assert!(!a.commit(3).await);
    assert_eq!(shop.progress().await, (6, 0));
    assert_eq!(
        shop.value::<i64>("select count(*) from tide.tide_consumer_leases")
            .await,
        0
    );
}

#[tokio::test]
async fn what_is_left_of_an_expired_lease_is_handed_out_first() {
    let (shop, a, b) = with_messages(8).await;
    assert_eq!(a.poll(5).await, [1, 2, 3, 4, 5]);
    assert!(a.commit(1).await);
    shop.expire_leases().await;

    assert_eq!(b.poll(3).await, [2, 3, 4]);
    assert_eq!(b.poll(3).await, [5]);
    assert_eq!(b.poll(3).await, [6, 7, 8]);
}

#[tokio::test]
async fn a_commit_never_finishes_another_consumers_lease() {
    let (shop, a, b) = with_messages(6).await;
    assert_eq!(a.poll(2).await, [1, 2]);
    assert!(!b.commit(2).await, "live");
    shop.expire_leases().await;
    assert!(!b.commit(2).await, "expired");
    assert!(b.commit(4).await, "3 and 4 are nobody's");
    assert_eq!(shop.progress().await, (0, 4));

    b.sql("begin").await;
    assert_eq!(b.poll(2).await, [1, 2]);
    assert!(!a.commit(2).await, "being taken over");
    b.sql("commit").await;
    assert!(!a.commit(2).await, "taken over");
    assert!(b.commit(2).await);
    assert_eq!(shop.progress().await, (4, 2));
}

#[tokio::test]
async fn a_late_commit_counts_while_nobody_else_has_the_lease() {
    let (shop, a, _) = with_messages(2).await;
    assert_eq!(a.poll(2).await, [1, 2]);
    shop.expire_leases().await;
    assert!(a.commit(2).await);
    assert_eq!(shop.progress().await, (2, 0));
}

#[tokio::test]
async fn a_late_commit_without_names_finishes_only_what_its_worker_had() {
    let (shop, mut a, mut b) = with_messages(4).await;
    (a.is_named, b.is_named) = (false, false);
    assert_eq!(a.poll(2).await, [1, 2]);
    assert_eq!(b.poll(2).await, [3, 4]);
    shop.expire_leases().await;

    assert_eq!(a.poll(10).await, [1, 2]);
    assert_eq!(a.poll(10).await, [3, 4]);
    assert!(b.commit(4).await);
    assert_eq!(shop.progress().await, (0, 2));
}

#[tokio::test]
async fn workers_inside_transactions_do_not_wait_for_each_other() {
    let (shop, a, b) = with_messages(9).await;
    let namesake = shop.worker("a").await;
    for (worker, batch) in [(&a, [1, 2]), (&b, [3, 4]), (&namesake, [5, 6])] {
        worker.sql("begin").await;
        assert_eq!(worker.poll(2).await, batch);
        assert!(worker.commit(batch[1]).await);
    }
    let outside = shop.worker("c").await;
    assert!(outside.commit(7).await);
    assert_eq!(shop.progress().await, (0, 8));

    b.sql("commit").await;
    a.sql("rollback").await;
    assert_eq!(outside.poll(100).await, [1, 2]);
    assert!(outside.commit(2).await);
    assert_eq!(shop.progress().await, (4, 4));
    namesake.sql("commit").await;
    assert_eq!(shop.progress().await, (7, 2));
}

#[tokio::test]
async fn claims_hold_beyond_four_billion_positions() {
    let mut shop = Shop::open().await;
    shop.publish(6).await;
    shop.stop_relay().await;
    shop.sql(
        "update tide.ledger set first_position = first_position + 4294967293,
                                     last_position = last_position + 4294967293;
              select tide.seek_offset('billing', 'orders', 0)",
    )
    .await;
    let mut workers = Vec::new();
    for batch in [&[1][..], &[2, 3], &[4, 5], &[6]] {
        let worker = shop.worker("a").await;
        worker.sql("begin").await;
        assert_eq!(worker.poll(batch.len() as i32).await, batch);
        workers.push(worker);
    }
}

#[tokio::test]
async fn one_transaction_can_poll_on_and_on_without_filling_the_lock_table() {
    let (shop, a, _) = with_messages(400).await;
    a.sql("begin").await;
    for id in 1..=400 {
        assert_eq!(a.poll(1).await, [id]);
        assert!(a.commit(id).await);
    }
    let locks =
        "select count(*) from pg_locks where pid = pg_backend_pid() and locktype = 'advisory'";
    assert!(
        a.client
            .query_one(locks, &[])
            .await
            .unwrap()
            .get::<_, i64>(0)
            < 70
    );
    a.sql("commit").await;
    assert_eq!(shop.progress().await, (400, 0));
}

#[tokio::test]
async fn an_extended_lease_is_not_handed_out() {
    let (shop, a, b) = with_messages(3).await;
    assert_eq!(a.poll(2).await, [1, 2]);
    shop.expire_leases().await;
    let extend =
        "select tide.extend_lease('billing', 'orders', outbox_id => 1, extra_seconds => 600)
                         > now() + interval '599 seconds'";
    assert!(shop.value::<bool>(extend).await);
    assert_eq!(b.poll(2).await, [3]);

    let lease = "select array[lease_start, lease_end] from tide.tide_consumer_leases where consumer_id = 'a'";
    assert_eq!(shop.value::<Vec<i64>>(lease).await, [1, 2]);
    assert!(a.commit(2).await);
    assert!(
        shop.error(extend)
            .await
            .message()
            .contains("no lease on message 1")
    );
}

#[tokio::test]
async fn spare_lease_rows_are_removed_and_what_they_knew_is_kept() {
    let (shop, a, _) = with_messages(20).await;
    for id in 1..=20 {
        assert_eq!(a.poll(1).await, [id]);
    }
    for id in 2..=20 {
        assert!(a.commit(id).await);
    }
    shop.sql("update tide.leases set expires_at = now() - interval '2 minutes'")
        .await;
    shop.until("select count(*) = 1 from tide.leases").await;
    assert_eq!(shop.progress().await, (0, 1));
    assert_eq!(a.poll(10).await, [1]);
}

#[tokio::test]
async fn a_lease_is_lost_once_any_part_of_it_is_handed_out_again() {
    let (shop, a, b) = with_messages(4).await;
    assert_eq!(a.poll(4).await, [1, 2, 3, 4]);
    shop.expire_leases().await;
    b.sql("begin").await;
    assert_eq!(b.poll(1).await, [1]);
    assert!(!a.commit(4).await);
    b.sql("commit").await;
    assert!(!a.commit(4).await);
    shop.error("select tide.extend_lease('billing', 'orders', 4)")
        .await;
    assert_eq!(shop.progress().await, (0, 4));
}

#[tokio::test]
async fn a_commit_from_before_a_seek_skips_nothing_of_a_replay_without_names() {
    let (shop, mut a, mut b) = with_messages(6).await;
    (a.is_named, b.is_named) = (false, false);
    assert!(a.commit(2).await);
    assert_eq!(a.poll(2).await, [3, 4]);
    shop.sql("select tide.seek_offset('billing', 'orders', 0)")
        .await;
    assert_eq!(b.poll(10).await, [1, 2]);
    assert!(!a.commit(4).await);
    assert_eq!(b.poll(10).await, [3, 4, 5, 6]);
}

#[tokio::test]
async fn dropping_a_group_waits_for_its_worker_without_a_deadlock() {
    let (shop, mut a, _) = with_messages(2).await;
    a.is_named = false;
    assert_eq!((a.poll(1).await, a.commit(1).await), (vec![1], true));
    shop.sql("delete from tide.consumers").await;
    a.sql("begin").await;
    assert_eq!(a.poll(1).await, [2]);
    tokio::join!(
        shop.sql("select tide.drop_consumer_group('billing')"),
        async {
            shop.until(
                "select true from pg_stat_activity
                    where wait_event = 'transactionid' and datname = current_database()",
            )
            .await;
            assert!(a.commit(2).await);
            a.sql("commit").await;
        }
    );
}
