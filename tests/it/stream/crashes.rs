use std::collections::BTreeMap;

use super::{Orders, all_output, ids, parse};
use crate::support::{Postgres, Relay};

/// What a run of relays printed: each position's id and LSN, which must never change.
#[derive(Default)]
struct Seen {
    positions: BTreeMap<i64, (i64, String)>,
    repeats: usize,
}

impl Seen {
    fn add(&mut self, lines: &[String]) {
        for line in parse(lines) {
            assert!(
                line.position <= self.positions.len() as i64 + 1,
                "gap before {}",
                line.position
            );
            let place = (line.id, line.lsn);
            if let Some(earlier) = self.positions.insert(line.position, place.clone()) {
                assert_eq!(earlier, place, "position {} changed", line.position);
                self.repeats += 1;
            }
        }
    }

    fn ids(&self) -> Vec<i64> {
        self.positions.values().map(|(id, _)| *id).collect()
    }
}

#[tokio::test]
async fn kill_9_at_random_moments_loses_nothing_and_keeps_positions() {
    let orders = Orders::new().await;
    let mut random = fastrand::Rng::with_seed(9);
    let (mut published, mut seen) = (Vec::new(), Seen::default());
    for _ in 0..10 {
        let relay = Relay::start(&orders).await;
        let mut round = 0;
        for _ in 0..random.usize(1..8) {
            let ids = orders.publish_many(random.usize(1..300), 20).await;
            round += ids.len();
            published.extend(ids);
        }
        relay.lines(random.usize(..=round)).await;
        relay.kill().await;
        seen.add(&relay.output());
    }
    seen.add(&all_output(&orders, orders.relay().await).await);

    assert!(seen.ids() == published);
    assert!(seen.repeats > 0, "no kill came before a checkpoint");
}

#[tokio::test]
async fn kill_9_inside_a_transaction_of_100_000_messages_loses_nothing() {
    let orders = Orders::new().await;
    let published = orders.publish_many(100_000, 20).await;
    let ordinal = "select ordinal from tide._mark()";
    let (mut seen, mut marks) = (Seen::default(), vec![0]);
    for _ in 0..3 {
        let relay = Relay::start(&orders).await;
        let last = marks[marks.len() - 1];
        orders
            .until(&format!(
                "select ordinal > {last} or tide._head(1) = 100000 from tide._mark()"
            ))
            .await;
        relay.kill().await;
        seen.add(&relay.output());
        marks.push(orders.value::<i64>(ordinal).await);
    }
    seen.add(&all_output(&orders, orders.relay().await).await);

    assert!(
        (1..100_000).contains(&marks[1]),
        "not killed inside the transaction: {marks:?}"
    );
    assert!(seen.ids() == published);
    assert_eq!(orders.value::<i64>("select tide._head(1)").await, 100_000);
}

#[tokio::test]
async fn sigterm_under_load_and_a_restart_repeat_nothing() {
    let orders = Orders::new().await;
    let (mut published, mut printed) = (Vec::new(), Vec::new());
    for _ in 0..4 {
        let relay = orders.relay().await;
        published.extend(orders.publish_many(3000, 20).await);
        relay.lines(1).await;
        let (status, more) = tokio::join!(relay.terminate(), orders.publish_many(500, 20));
        assert!(status.success());
        published.extend(more);
        printed.extend(ids(&relay.output()));
    }
    printed.extend(ids(&all_output(&orders, orders.relay().await).await));

    assert!(printed == published);
}

#[tokio::test]
async fn a_crash_of_postgresql_loses_nothing_and_needs_no_repair() {
    let postgres = Postgres::start().await;
    let orders = Orders::on(&postgres).await;
    let relay = orders.relay().await;
    let mut published = orders.publish_many(500, 20).await;
    relay.lines(500).await;

    postgres.crash().await;
    postgres.restart().await;
    published.extend(orders.publish_many(500, 20).await);

    let mut seen = Seen::default();
    seen.add(&all_output(&orders, relay).await);
    assert!(seen.ids() == published);
    assert_eq!(
        orders
            .value::<i64>("select repairs from tide.slot_status")
            .await,
        0
    );
}
