//! A subject, queue, stream or topic that is missing holds up only the keys that go to it.

use serde_json::{Value, json};

use super::*;
use crate::{
    backends::servers::{Broker, Kafka, Nats, RabbitMq, Redis},
    support::Relay,
};

/// Keys 0 to 2 of ten go to `bad`, and the others to `good`, by their type.
async fn parks_and_releases<B: Broker>(
    config: Value,
    (good, bad): (&str, &str),
    mend: impl AsyncFnOnce() -> B,
) {
    let mut config = config;
    config["retry_schedule"] = json!(["50ms"]);
    let db = with_pipeline(B::KIND, &config).await;
    let headers =
        format!("'key', n % 10, 'event_type', case when n % 10 < 3 then '{bad}' else '{good}' end");
    publish(&db, 0..300, &headers).await;
    let _relay = Relay::start(&db).await;
    until_parked(&db, 3, 90).await;
    let mended = mend().await;
    until_parked(&db, 0, 0).await;

    let stored = mended.stored().await.into_iter();
    let mut numbers: Vec<i64> = stored
        .map(|wire| wire.body.parse().unwrap())
        .filter(|n| n % 10 < 3)
        .collect();
    numbers.sort_by_key(|n| n % 10);
    let expected = (0..3).flat_map(|key| (key..300).step_by(10));
    assert_eq!(numbers, Vec::from_iter(expected));
}

#[tokio::test]
async fn a_subject_that_no_stream_stores() {
    let (good, bad) = (Nats::new().await, Nats::bare().await);
    let mut config = good.sink();
    (config["subject"], config["create_stream"]) = (json!("{event_type}.in"), json!(false));
    parks_and_releases(config, (&good.name, &bad.name.clone()), async || {
        bad.jetstream
            .create_stream(bad.stream_config())
            .await
            .unwrap();
        bad
    })
    .await;
}

#[tokio::test]
async fn a_routing_key_that_no_queue_takes() {
    let (good, bad) = (RabbitMq::new().await, RabbitMq::bare().await);
    let mut config = good.sink();
    config["routing_key"] = json!("{event_type}");
    parks_and_releases(config, (&good.queue, &bad.queue.clone()), async || {
        bad.declare(Default::default()).await;
        bad
    })
    .await;
}

#[tokio::test]
async fn a_redis_key_of_another_type() {
    let (good, bad) = (Redis::new().await, Redis::new().await);
    bad.call::<()>(&["SET", &bad.stream, "text"]).await;
    let mut config = good.sink();
    config["stream"] = json!("{event_type}");
    parks_and_releases(config, (&good.stream, &bad.stream.clone()), async || {
        bad.call::<()>(&["DEL", &bad.stream]).await;
        bad
    })
    .await;
}

#[tokio::test]
async fn a_topic_that_does_not_exist() {
    let (good, bad) = (Kafka::new().await, Kafka::bare().await);
    let mut config = good.sink();
    config["topic"] = json!("{event_type}");
    config["properties"] = json!({"allow.auto.create.topics": "false"});
    parks_and_releases(config, (&good.topic, &bad.topic.clone()), async || {
        bad.create(1).await;
        bad
    })
    .await;
}

#[tokio::test]
async fn a_key_waits_for_its_message_to_a_missing_topic_also_in_other_topics() {
    let (good, bad) = (Kafka::with_partitions(1).await, Kafka::bare().await);
    let mut config = good.sink();
    config["topic"] = json!("{event_type}");
    config["properties"] = json!({"allow.auto.create.topics": "false"});
    let db = with_pipeline("kafka", &config).await;
    let (good_topic, bad_topic) = (&good.topic, &bad.topic);
    let headers = format!(
        "'key', n % 3, 'event_type', case n when 3 then '{bad_topic}' else '{good_topic}' end"
    );
    publish(&db, 0..12, &headers).await;
    let _relay = Relay::start(&db).await;
    db.until("select last_error is not null from tide.relay_pipeline_lag")
        .await;
    publish(&db, 13..15, &headers).await;
    until_parked(&db, 1, 3).await;
    let stored = good.stored().await.into_iter();
    let numbers = stored.map(|wire| wire.body.parse::<i64>().unwrap());
    assert!(numbers.filter(|n| n % 3 == 0).all(|n| n == 0));
}
