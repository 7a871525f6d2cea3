use serde_json::{Value, json};

use crate::{
    backends::servers::{Broker, Kafka, Nats, Redis},
    retries::*,
    support::{Database, Relay},
};

/// Sends 1 to 40, of which the filter leaves out every tenth. The relay has stopped.
async fn sent(sink: &str, mut config: Value) -> Database {
    config["event_types"] = json!(["placed"]);
    let db = with_pipeline(sink, &config).await;
    db.sql("select tide.inbox_create('orders')").await;
    publish(
        &db,
        1..41,
        "'key', n % 3, 'event_type', case n % 10 when 0 then 'viewed' else 'placed' end",
    )
    .await;
    let relay = Relay::start(&db).await;
    db.until(NO_LAG).await;
    relay.terminate().await;
    db
}

/// Whether it succeeded, how many it found, the missing ids, and how many it could not judge.
async fn verify(db: &Database, more: &[&str]) -> Value {
    let output = db
        .cli(&[&["verify", "out", "--output", "json"], more].concat())
        .await;
    let report: Value = serde_json::from_str(&output.stdout).expect(&output.stderr);
    let unjudged = report["unjudged"].as_object().unwrap().values();
    let unjudged: i64 = unjudged.map(|count| count.as_i64().unwrap()).sum();
    json!([
        output.status.success(),
        report["found"],
        report["missing_ids"],
        unjudged
    ])
}

/// `lose` removes the messages 1 and 2.
async fn finds_and_repairs(db: &Database, lose: impl Future) {
    assert_eq!(verify(db, &[]).await, json!([true, 36, [], 0]));
    lose.await;
    assert_eq!(verify(db, &[]).await, json!([false, 34, [1, 2], 0]));
    assert_eq!(
        verify(db, &["--repair"]).await,
        json!([true, 34, [1, 2], 0])
    );
    assert_eq!(verify(db, &[]).await, json!([true, 36, [], 0]));
}

#[tokio::test]
async fn jetstream_is_repaired_past_its_duplicate_window_in_every_format() {
    for format in ["native", "pg_tide", "cloudevents", "debezium"] {
        let nats = Nats::new().await;
        let mut config = nats.sink();
        config["format"] = json!(format);
        let db = sent("nats", config).await;
        let stream = nats.jetstream.get_stream(&nats.name).await.unwrap();
        finds_and_repairs(&db, stream.purge().sequence(3).into_future()).await;
        assert_eq!(nats.stored().await.len(), 36);
    }
}

#[tokio::test]
async fn a_streams_limits_excuse_only_its_oldest() {
    let nats = Nats::bare().await;
    let mut config = nats.stream_config();
    config.max_messages = 27;
    let stream = nats.jetstream.create_stream(config).await.unwrap();
    let db = sent("nats", nats.sink()).await;
    assert_eq!(verify(&db, &[]).await, json!([true, 27, [], 9]));
    stream.delete_message(19).await.unwrap();
    assert_eq!(verify(&db, &[]).await, json!([false, 26, [21], 9]));
    let said = db.cli(&["verify", "out"]).await.stdout;
    assert_has(&said, "Cannot judge 9 messages: the limits of stream");
    assert_has(&said, "Not looked for: 4 filtered.");
}

#[tokio::test]
async fn a_limit_for_each_subject_that_was_never_reached_excuses_no_purge() {
    let nats = Nats::bare().await;
    let mut config = nats.stream_config();
    config.max_messages_per_subject = 1000;
    let stream = nats.jetstream.create_stream(config).await.unwrap();
    let db = sent("nats", nats.sink()).await;
    finds_and_repairs(&db, stream.purge().sequence(3).into_future()).await;
}

#[tokio::test]
async fn kafka_is_repaired_and_its_retention_and_compaction_are_named() {
    let kafka = Kafka::with_partitions(1).await;
    let db = sent("kafka", kafka.sink()).await;
    finds_and_repairs(&db, kafka.delete_before(2)).await;
    assert_eq!(kafka.stored().await.len(), 36);

    kafka.set("retention.bytes", "1000000").await;
    kafka.delete_before(5).await;
    assert_eq!(verify(&db, &[]).await, json!([true, 33, [], 3]));
    kafka.set("cleanup.policy", "compact").await;
    assert_has(&command(&db, "verify out").await, "is compacted");
}

#[tokio::test]
async fn redis_is_repaired_and_trimming_is_no_loss() {
    let redis = Redis::new().await;
    let db = sent("redis", redis.sink()).await;
    let trimmed = Redis::new().await;
    redis
        .call::<()>(&["COPY", &redis.stream, &trimmed.stream])
        .await;
    finds_and_repairs(&db, async {
        let first: Vec<(String, redis::Value)> = redis
            .call(&["XRANGE", &redis.stream, "-", "+", "COUNT", "2"])
            .await;
        redis
            .call::<()>(&["XDEL", &redis.stream, &first[0].0, &first[1].0])
            .await
    })
    .await;

    trimmed
        .call::<()>(&["XTRIM", &trimmed.stream, "MAXLEN", "30"])
        .await;
    trimmed
        .call::<()>(&["RENAME", &trimmed.stream, &redis.stream])
        .await;
    assert_eq!(verify(&db, &[]).await, json!([true, 30, [], 6]));
}

#[tokio::test]
async fn an_inbox_is_repaired_and_what_was_never_to_be_there_is_no_hole() {
    let db = sent("inbox", json!({"inbox": "orders"})).await;
    finds_and_repairs(
        &db,
        db.sql("delete from tide.orders_inbox where payload in ('1', '2')"),
    )
    .await;

    // Passed over by a seek, refused, filtered under an earlier config, and not yet sent.
    publish(&db, 41..43, "").await;
    db.sql(
        r#"alter table tide.orders_inbox add check (payload <> '44'); select tide.relay_seek('out', p_to => 'end');
           select tide.relay_set_outbox('out', 'orders', 'inbox', '{"inbox": "orders"}')"#,
    )
    .await;
    let since: String = db.value("select to_json(clock_timestamp()) #>> '{}'").await;
    publish(&db, 43..46, "").await;
    let relay = Relay::start(&db).await;
    db.until(NO_LAG).await;
    db.sql("select tide.relay_disable('out')").await;
    db.until("select owner is null from tide.relay_pipeline_lag")
        .await;
    publish(&db, 46..47, "").await;
    db.until("select tide._head(1) = 46").await;
    relay.terminate().await;
    let said = command(&db, "verify out").await;
    assert_has(&said, "Found 38 messages");
    assert_has(
        &said,
        "Not looked for: 6 filtered, 1 dead, 1 not yet delivered.",
    );
    db.sql("delete from tide.orders_inbox where payload in ('5', '45')")
        .await;
    assert_eq!(
        verify(&db, &["--since", &since]).await,
        json!([false, 1, [45], 0])
    );

    db.sql("select tide.relay_set_outbox('log', 'orders', 'stdout')")
        .await;
    assert_has(
        &db.cli(&["verify", "log"]).await.stderr,
        "cannot be read back",
    );
    assert_has(
        &db.cli(&["verify", "nobody"]).await.stderr,
        "does not exist",
    );
}
