//! An independent library reads our CloudEvents.

use std::process::Command;

use pg_tide::format::Format;
use serde_json::{Value, json};

use super::{
    direct::{Direct, deliver, message},
    ends::{Endpoint, Receiver},
    servers::{Broker, Kafka, Nats, Redis, Wire},
};
use crate::support::{Output, tool};

async fn send(kind: &str, config: &Value) {
    let mut direct = Direct::new();
    direct.encoder.format = Format::CloudEvents;
    let headers = json!({"event_type": "café \"100%\"", "key": "k 1", "event_source": "shop"});
    deliver(
        &mut direct.sink(kind, config).await,
        &[message(7, headers, r#"{"a": [1]}"#)],
    )
    .await;
}

async fn assert_understood(binding: &str, wire: &Wire) {
    let mut python = Command::new(tool("python"));
    python.args(["-c", include_str!("read_cloud_event.py"), binding]);
    let read = Output::of(python.arg(json!(wire.headers).to_string()).arg(&wire.body)).await;
    assert!(read.status.success(), "{}", read.stderr);
    let expected = json!({
        "specversion": "1.0", "id": "orders:7", "source": "/pg-tide/orders", "type": "café \"100%\"",
        "time": "2023-11-14 22:13:20.000123+00:00", "subject": "k 1", "partitionkey": "k 1",
        "eventsource": "shop", "datacontenttype": "application/json", "data": {"a": [1]},
    });
    assert_eq!(
        serde_json::from_str::<Value>(&read.stdout).unwrap(),
        expected
    );
}

async fn through<B: Broker>(binding: &str) {
    let broker = B::new().await;
    send(B::KIND, &broker.sink()).await;
    assert_understood(binding, &broker.arrived(1).await[0]).await;
}

#[tokio::test]
async fn binary_mode_on_kafka() {
    through::<Kafka>("kafka").await
}

#[tokio::test]
async fn binary_mode_on_nats_whose_headers_are_those_of_http() {
    through::<Nats>("http").await
}

#[tokio::test]
async fn binary_mode_on_http() {
    let endpoint = Endpoint::open().await;
    let (config, _proxy) = endpoint.address().await;
    send("webhook", &config).await;
    assert_understood("http", &endpoint.requests()[0]).await;
}

#[tokio::test]
async fn structured_mode_on_redis() {
    through::<Redis>("http").await
}
