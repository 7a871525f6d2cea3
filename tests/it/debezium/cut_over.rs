//! The steps of docs/debezium.md, while the application writes.

use std::{
    collections::{HashMap, HashSet},
    sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed},
};

use futures_util::future::join_all;
use rdkafka::Message;

use super::{Connector, JSON, debezium};
use crate::support::{Database, Postgres, Relay, eventually};

const KEYS: u32 = 40;
const WRITERS: usize = 4;

/// Numbers each key's events under its row's lock, and deletes them at once, as Debezium advises.
async fn write(db: &Database, route: &str, written: &AtomicUsize, stop: &AtomicBool) {
    let client = db.client().await;
    while !stop.load(Relaxed) {
        let key = fastrand::u32(..KEYS);
        let commits = fastrand::u8(..10) > 0;
        let transaction = format!(
            "begin;
             with account as (update accounts set events = events + 1 where id = {key} returning *)
             insert into outbox select gen_random_uuid(), '{route}', id, to_jsonb(events) from account;
             delete from outbox where aggregateid = '{key}';
             {}",
            if commits { "commit" } else { "rollback" }
        );
        client.batch_execute(&transaction).await.unwrap();
        written.fetch_add(commits.into(), Relaxed);
    }
}

#[tokio::test]
#[ignore = "needs Debezium: make test-debezium"]
async fn the_cut_over_under_load_loses_no_event_and_keeps_each_keys_order() {
    let db = Postgres::start().await.database().await;
    db.sql(&format!(
        "create table accounts as select generate_series(0, {KEYS} - 1) id, 0 events;
         alter table accounts add primary key (id);
         create table outbox (id uuid primary key, aggregatetype text, aggregateid text not null, payload jsonb)"
    ))
    .await;
    let connector = Connector::new(&db, "outbox", &[("key.converter", JSON)]).await;
    let running = debezium(&db, &[&connector]).await;
    let relay = Relay::start(&db).await;
    relay.ready().await;

    let (written, stop) = (AtomicUsize::new(0), AtomicBool::new(false));
    let more_events = async || {
        let goal = written.load(Relaxed) + 1500;
        let reached = || async { (written.load(Relaxed) >= goal).then_some(()) };
        eventually("more events", reached).await
    };
    let cut_over = async {
        more_events().await;
        connector.import(&db).await;
        let lsn: String = db.value("select pg_current_wal_lsn()::text").await;
        more_events().await;
        db.until(&format!(
            "select confirmed_flush_lsn >= '{lsn}' from pg_replication_slots where slot_name = 'outbox'"
        ))
        .await;
        running.kill().await;
        more_events().await;
        connector.enable(&db).await;
        more_events().await;
        stop.store(true, Relaxed);
    };
    let writers = (0..WRITERS).map(|_| write(&db, connector.route(), &written, &stop));
    tokio::join!(cut_over, join_all(writers));
    db.until("select lag = 0 from tide.relay_pipeline_lag")
        .await;

    // A consumer that deduplicates on the header `id`, partition by partition.
    let records = connector.kafka.records().await;
    let (mut seen, mut last) = (HashSet::new(), HashMap::new());
    for record in &records {
        let id = rdkafka::message::Headers::get(record.headers().unwrap(), 0);
        let number: usize = serde_json::from_slice(record.payload().unwrap()).unwrap();
        let (partition, previous) = (last.entry(record.key())).or_insert((record.partition(), 0));
        assert_eq!(*partition, record.partition());
        if seen.insert(id.value) {
            assert_eq!(number, *previous + 1);
            *previous = number;
        }
    }
    assert_eq!(seen.len(), written.load(Relaxed));
    assert_eq!(last.len(), KEYS as usize);
    assert!(records.len() > seen.len(), "the two never overlapped");
    println!("{} events, {} records", seen.len(), records.len());
}
