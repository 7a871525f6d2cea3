//! Eight workers in one group against concurrent publishers, with deaths and late commits.

use std::{
    collections::{BTreeSet, HashMap},
    time::{Duration, Instant},
};

use futures_util::future::join_all;
use parking_lot::Mutex;

use super::fixture::{Shop, Worker, run};
use crate::support::eventually;

const PUBLISHERS: u64 = 4;
const ROUNDS: usize = 60;
const TOTAL: usize = PUBLISHERS as usize * ROUNDS * 3;
const LEASE: Duration = Duration::from_secs(1);

#[derive(Clone, Copy)]
enum Commit {
    EachRow,
    LastRow,
    HighestId,
}

#[derive(Default)]
struct Record {
    /// The earliest that each message's latest lease can expire.
    leased_until: HashMap<i64, Instant>,
    handled: BTreeSet<i64>,
    deaths: usize,
    late_commits: usize,
}

/// A pause between publishing and committing lets other publishers overtake.
async fn publish(shop: &Shop, seed: u64) {
    let (client, mut random) = (shop.client().await, fastrand::Rng::with_seed(seed));
    for _ in 0..ROUNDS {
        let pause = random.f32() * 0.01;
        let one = "tide.outbox_publish('orders', '0')";
        run(
            &client,
            &format!("select {one}, pg_sleep({pause}), {one}, {one}"),
        )
        .await;
    }
}

async fn work(shop: &Shop, number: u64, style: Commit, record: &Mutex<Record>) {
    let mut random = fastrand::Rng::with_seed(number);
    let mut worker = shop.worker(&format!("worker-{number}")).await;
    worker.is_named = number % 4 < 2;
    worker.lease_seconds = LEASE.as_secs() as i32;
    let in_transaction = number % 2 == 1;
    let lag = "select tide.consumer_lag('billing', 'orders')";

    loop {
        if in_transaction {
            worker.sql("begin").await;
        }
        let asked = Instant::now();
        let batch = worker.poll(random.i32(1..=12)).await;
        for id in &batch {
            let earlier = record.lock().leased_until.insert(*id, asked + LEASE);
            assert!(
                earlier.is_none_or(|until| until <= Instant::now()),
                "{id} is under two live leases"
            );
        }
        let (dies, is_late) = {
            let mut record = record.lock();
            let is_unlucky = !batch.is_empty() && random.u8(..4) == 0;
            let dies = is_unlucky && record.deaths < 8;
            let is_late = is_unlucky && !dies && !in_transaction && record.late_commits < 3;
            record.deaths += usize::from(dies);
            record.late_commits += usize::from(is_late);
            (dies, is_late)
        };
        if dies && in_transaction {
            record
                .lock()
                .leased_until
                .retain(|id, _| !batch.contains(id));
            worker.sql("rollback").await;
        }
        if dies {
            continue;
        }
        if is_late {
            worker.sql("select pg_sleep(1.1)").await;
        }

        for id in &batch {
            record.lock().handled.insert(*id);
            if let Commit::EachRow = style {
                worker.commit(*id).await;
            }
        }
        let last = match style {
            Commit::EachRow => None,
            Commit::LastRow => batch.last(),
            Commit::HighestId => batch.iter().max(),
        };
        if let Some(id) = last {
            worker.commit(*id).await;
        }
        if in_transaction {
            worker.sql("commit").await;
        }
        if batch.is_empty() {
            let lag: i64 = worker.client.query_one(lag, &[]).await.unwrap().get(0);
            if lag == 0 && record.lock().handled.len() == TOTAL {
                return;
            }
            worker.sql("select pg_sleep(0.03)").await;
        }
    }
}

async fn no_message_is_skipped_or_leased_twice(style: Commit) {
    let shop = Shop::open().await;
    shop.sql("select tide.create_consumer_group('audit', 'orders')")
        .await;
    let record = Mutex::default();
    eventually("every message to be handled", || async {
        Some(tokio::join!(
            join_all((0..PUBLISHERS).map(|seed| publish(&shop, seed))),
            join_all((0..8).map(|number| work(&shop, number, style, &record))),
        ))
    })
    .await;
    let record = record.into_inner();
    assert!(record.deaths > 0 && record.late_commits > 0);

    let audit = Worker::new(shop.client().await, "audit", "a").await;
    let mut in_commit_order = Vec::new();
    while in_commit_order.len() < TOTAL {
        let batch = audit.poll(100).await;
        assert!(!batch.is_empty(), "the second group lacks messages");
        in_commit_order.extend(batch);
    }
    assert!(!in_commit_order.is_sorted(), "no id committed out of order");
    assert_eq!(shop.progress().await, (in_commit_order[TOTAL - 1], 0));
    assert_eq!(record.handled, BTreeSet::from_iter(in_commit_order));
}

#[tokio::test]
async fn workers_that_commit_each_row_skip_nothing() {
    no_message_is_skipped_or_leased_twice(Commit::EachRow).await;
}

#[tokio::test]
async fn workers_that_commit_the_last_row_skip_nothing() {
    no_message_is_skipped_or_leased_twice(Commit::LastRow).await;
}

#[tokio::test]
async fn workers_that_commit_the_highest_id_skip_nothing() {
    no_message_is_skipped_or_leased_twice(Commit::HighestId).await;
}
