use lapin::{
    BasicProperties,
    types::{AMQPValue, FieldTable},
};
use pg_tide::error::Fault;
use serde_json::json;

use super::{
    direct::{Direct, consume, deliver, faults, message, text_of, with},
    redelivery::numbers,
    servers::{Broker, RabbitMq},
};

#[tokio::test]
async fn exactly_the_unroutable_messages_of_a_batch_are_not_delivered() {
    let rabbit = RabbitMq::new().await;
    let config = with(rabbit.sink(), json!({"routing_key": "{header.to}"}));
    let mut sink = Direct::new().sink("rabbitmq", &config).await;
    let to = |id| {
        if id % 3 == 1 {
            "nowhere"
        } else {
            &rabbit.queue
        }
    };
    let batch =
        Vec::from_iter((0..90).map(|id| message(id, json!({"to": to(id)}), &id.to_string())));

    let expected = (0..90).map(|id| (id % 3 == 1).then_some(Fault::Outage));
    assert_eq!(faults(&mut sink, &batch).await, Vec::from_iter(expected));
    let stored = rabbit
        .stored()
        .await
        .into_iter()
        .map(|wire| wire.json().as_i64().unwrap());
    assert_eq!(
        Vec::from_iter(stored),
        Vec::from_iter((0..90).filter(|id| id % 3 != 1))
    );
}

#[tokio::test]
async fn a_full_queue_is_an_outage() {
    let rabbit = RabbitMq::bare().await;
    let mut full = FieldTable::default();
    full.insert("x-max-length".into(), AMQPValue::LongInt(1));
    full.insert(
        "x-overflow".into(),
        AMQPValue::LongString("reject-publish".into()),
    );
    rabbit.declare(full).await;
    let mut sink = Direct::new().sink("rabbitmq", &rabbit.sink()).await;
    let batch = [1, 2].map(|id| message(id, json!({}), "1"));
    assert_eq!(faults(&mut sink, &batch).await, [None, Some(Fault::Outage)]);
}

#[tokio::test]
async fn what_amqp_cannot_carry_fails_alone_and_the_rest_is_persistent() {
    let rabbit = RabbitMq::new().await;
    let mut sink = Direct::new().sink("rabbitmq", &rabbit.sink()).await;
    let batch = [
        message(1, json!({"x".repeat(256): "1"}), "1"),
        message(2, json!({"a": "x".repeat(200_000)}), "2"),
        message(3, json!({"CC": "someone"}), "3"),
        message(4, json!({"event_id": "x".repeat(300)}), "4"),
    ];
    let rejected = Some(Fault::Message);
    assert_eq!(
        faults(&mut sink, &batch).await,
        [rejected, rejected, None, None]
    );
    let properties = rabbit.take().await.unwrap().properties;
    assert_eq!(*properties.message_id(), Some("orders:3".into()));
    assert_eq!(*properties.delivery_mode(), Some(2));

    let too_large = [message(5, json!({}), &text_of(RabbitMq::MAX_MESSAGE + 1))];
    assert_eq!(faults(&mut sink, &too_large).await, [Some(Fault::Batch)]);
}

#[tokio::test]
async fn the_source_declares_and_binds_its_queue() {
    let (rabbit, direct) = (RabbitMq::bare().await, Direct::new());
    let exchange = json!({"exchange": rabbit.queue});
    let mut source = direct
        .source("rabbitmq", &with(rabbit.source(), exchange.clone()))
        .await;
    let mut sink = direct
        .sink("rabbitmq", &with(rabbit.sink(), exchange))
        .await;
    deliver(&mut sink, &[message(1, json!({}), "1")]).await;
    assert_eq!(numbers(&consume(&mut source, 1).await), [1]);
}

#[tokio::test]
async fn the_source_drops_the_brokers_history_and_falls_back_on_the_message_id() {
    let rabbit = RabbitMq::new().await;
    let mut headers = FieldTable::default();
    headers.insert(
        "x-first-death-queue".into(),
        AMQPValue::LongString("q".into()),
    );
    headers.insert("attempt".into(), AMQPValue::LongInt(2));
    let properties = BasicProperties::default().with_message_id("m".into());
    rabbit.publish(properties.with_headers(headers), "1").await;
    let mut source = Direct::new().source("rabbitmq", &rabbit.source()).await;
    let got = consume(&mut source, 1).await.remove(0);
    assert_eq!(got.headers, [("attempt".into(), "2".into())]);
    assert_eq!(got.fallback_id.unwrap(), "m");
}
