//! Draining a backlog into one Kafka partition, with acknowledgements and idempotence.

use std::time::Duration;

use memchr::memmem;
use rdkafka::{
    ClientConfig, Message,
    consumer::{BaseConsumer, Consumer},
};

use crate::{
    backlog::Backlog,
    contender::Contender::{self, Debezium, PgTide},
    plan::{Plan, in_turn, record_memory, record_rate},
    servers::{Broker, Kafka},
    support::Postgres,
    tap::Timing,
    workload::{MARKER, Shape, number_at},
};

pub async fn run(postgres: &Postgres, plan: Plan) {
    let (len, warm_up) = (plan.messages(500_000), plan.messages(250_000));
    let backlog = Backlog::load(postgres, Shape::SINGLE, len, warm_up).await;
    for round in plan.rounds(3) {
        for contender in in_turn(&[PgTide, Debezium], round) {
            drain(&backlog, contender).await;
        }
    }
}

async fn drain(backlog: &Backlog, contender: Contender) {
    let (db, kafka) = (&backlog.db, Kafka::with_partitions(1).await);
    let address = format!("127.0.0.1:{}", kafka.port());
    backlog.rewind(contender).await;
    let running = if contender == PgTide {
        let config = kafka.sink();
        let add = format!("select tide.relay_set_outbox('out', 'bench', 'kafka', '{config}')");
        db.sql(&add).await;
        contender.start(db, Timing::Coarse)
    } else {
        let servers = format!("producer.bootstrap.servers={address}");
        let topic = format!("peer.topic={}", kafka.topic);
        contender.start_with(db, Timing::Coarse, &[&servers, &topic])
    };

    let mut config = ClientConfig::new();
    let watcher: BaseConsumer = config.set("bootstrap.servers", address).create().unwrap();
    let stored = async || {
        let marks = watcher.fetch_watermarks(&kafka.topic, 0, Duration::from_secs(30));
        marks.unwrap().1 as usize
    };
    let (name, drained) = (
        contender.name(),
        backlog.time(contender, &running, stored).await,
    );
    record_rate("Drain into Kafka", name, drained.messages, drained.time);
    record_memory("Peak memory, into Kafka", name, drained.peak_memory);
    backlog.finish(running).await;

    let records = kafka.records().await;
    let number = |value: &[u8]| number_at(&value[memmem::find(value, MARKER).unwrap()..]);
    let values = records.iter().map(|record| record.payload().unwrap());
    let mut numbers: Vec<usize> = values.map(number).collect();
    numbers.sort_unstable();
    assert!(numbers.into_iter().eq(0..backlog.len), "{name} lost some");
}
