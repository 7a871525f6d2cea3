//! Avro from Confluent's own serializer, with its schema registry in memory.

use serde_json::json;

use crate::{
    backends::{
        direct::with,
        servers::{Broker, Kafka, command},
    },
    support::{Database, Process, Relay},
};

#[tokio::test]
async fn confluents_avro_is_read_by_its_deserializer_and_reaches_inboxes_with_the_same_bytes() {
    let (db, kafka) = (Database::new().await, Kafka::with_partitions(1).await);
    let (sink, source) = (kafka.sink(), with(kafka.source(), json!({"body": "bytes"})));
    db.sql(&format!(
        r#"select tide.outbox_create('orders'), tide.inbox_create('far'), tide.inbox_create('near'),
                  tide.relay_set_outbox('out', 'orders', 'kafka', '{sink}'),
                  tide.relay_set_inbox('in', 'far', '{source}', p_source => 'kafka'),
                  tide.relay_set_outbox('direct', 'orders', 'inbox', '{{"inbox": "near", "body": "bytes"}}')"#
    ))
    .await;
    let _relay = Relay::start(&db).await;
    let script = concat!(
        env!("CARGO_MANIFEST_DIR"),
        "/tests/it/debezium/confluent_avro.py"
    );
    let brokers = sink["brokers"].as_str().unwrap();
    let peer = Process::spawn(command("python").args([script, brokers, &kafka.topic]));

    let bodies: Vec<Option<String>> = serde_json::from_str(&peer.lines(1).await[0]).unwrap();
    let publish = r#"select tide.outbox_publish_bytes('orders', decode(body, 'hex'),
                                                      '{"key": "7", "content-type": "avro/binary"}')
                     from unnest($1::text[]) body"#;
    (db.client().await.execute(publish, &[&bodies]).await).unwrap();

    assert!(peer.exited().await.success(), "{}", peer.stderr());
    for inbox in ["tide.far_inbox", "tide.near_inbox"] {
        db.until(&format!("select count(*) = 4 from {inbox}")).await;
        let stored = format!(
            "select array_agg(encode(decode(payload ->> 'pg_tide_base64', 'base64'), 'hex') order by id)
             from {inbox} where headers ->> 'content-type' = 'avro/binary'"
        );
        assert_eq!(db.value::<Vec<Option<String>>>(&stored).await, bodies);
    }
}
