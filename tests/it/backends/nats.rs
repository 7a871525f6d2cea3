use async_nats::jetstream::stream::RetentionPolicy;
use futures_util::StreamExt;
use pg_tide::error::Fault;
use serde_json::json;

use super::{
    direct::{Direct, consume, deliver, faults, message, receive, text_of, with},
    redelivery::{numbered, numbers},
    servers::{Broker, Nats, Wire},
};

async fn subjects(nats: &Nats) -> Vec<String> {
    let stream = nats.jetstream.get_stream(&nats.name).await.unwrap();
    stream.cached_info().config.subjects.clone()
}

#[tokio::test]
async fn a_stream_is_made_for_the_subject_unless_that_is_switched_off() {
    let (nats, mut direct) = (Nats::bare().await, Direct::new());
    direct.encoder.outbox = nats.name.clone();
    let never = with(nats.sink(), json!({"create_stream": false}));
    let error = direct
        .destination("nats", &never)
        .unwrap()
        .connect()
        .await
        .err()
        .unwrap();
    assert!(error.message().contains("no stream stores"), "{error}");

    let mut sink = direct.sink("nats", &nats.sink()).await;
    deliver(
        &mut sink,
        &[message(1, json!({"event_type": "a.* b"}), "1")],
    )
    .await;
    assert_eq!(subjects(&nats).await, [format!("{}.>", nats.name)]);
    let stream = nats.jetstream.get_stream(&nats.name).await.unwrap();
    let stored = stream.get_raw_message(1).await.unwrap();
    assert_eq!(stored.subject.as_str(), format!("{}.a.__b", nats.name));
}

#[tokio::test]
async fn a_subject_that_begins_with_a_placeholder_grows_one_stream() {
    let (nats, direct) = (Nats::bare().await, Direct::new());
    let config = with(
        nats.sink(),
        json!({"subject": "{event_type}", "stream": nats.name}),
    );
    let types = [format!("{}-a.paid", nats.name), format!("{}-b", nats.name)];
    let batch = [0, 1].map(|n| message(n as i64, json!({"event_type": types[n]}), "1"));
    deliver(&mut direct.sink("nats", &config).await, &batch).await;
    assert_eq!(
        subjects(&nats).await,
        [format!("{}-a.>", nats.name), types[1].clone()]
    );
}

#[tokio::test]
async fn a_subject_that_no_stream_stores_is_not_delivered() {
    let nats = Nats::bare().await;
    let mut narrow = nats.stream_config();
    narrow.subjects = vec![format!("{}.paid", nats.name)];
    nats.jetstream.create_stream(narrow.clone()).await.unwrap();
    let mut sink = Direct::new().sink("nats", &nats.sink()).await;
    let batch =
        [(1, "paid"), (2, "sent")].map(|(id, kind)| message(id, json!({"event_type": kind}), "1"));
    assert_eq!(faults(&mut sink, &batch).await, [None, Some(Fault::Outage)]);
    assert_eq!(subjects(&nats).await, narrow.subjects);
}

#[tokio::test]
async fn the_duplicate_window_swallows_a_resend_but_no_replay_or_second_pipeline() {
    let nats = Nats::new().await;
    for (pipeline, replay, stored) in [("a", 0, 1), ("a", 0, 1), ("a", 1, 2), ("b", 0, 3)] {
        let mut direct = Direct::new();
        (direct.encoder.pipeline, direct.encoder.replay) = (pipeline.into(), replay);
        let mut sink = direct.sink("nats", &nats.sink()).await;
        deliver(&mut sink, &[message(1, json!({}), "1")]).await;
        assert_eq!(nats.stored().await.len(), stored);
    }
}

#[tokio::test]
async fn headers_are_never_commands_and_an_illegal_message_fails_alone() {
    let nats = Nats::new().await;
    let mut sink = Direct::new().sink("nats", &nats.sink()).await;
    let batch = [
        message(1, json!({"a b": "1"}), "1"),
        message(2, json!({"a": "1\r\nNats-Rollup: all"}), "2"),
        message(3, json!({"event_type": "x".repeat(5000)}), "3"),
        message(4, json!({"a": "x".repeat(70_000)}), "4"),
        message(5, json!({}), &text_of(1 << 20)),
        message(6, json!({"Nats-Expected-Last-Sequence": "99"}), "6"),
    ];
    let mut expected = vec![Some(Fault::Message); 5];
    expected.push(None);
    assert_eq!(faults(&mut sink, &batch).await, expected);
    assert_eq!(
        nats.arrived(1).await[0].headers["x-Nats-Expected-Last-Sequence"],
        "99"
    );
}

#[tokio::test]
async fn core_nats_reaches_a_plain_subscriber_and_makes_no_stream() {
    let nats = Nats::bare().await;
    let (client, filter) = (nats.jetstream.client(), format!("{}.>", nats.name));
    let mut subscriber = client.subscribe(filter.clone()).await.unwrap();
    nats.jetstream.query_account().await.unwrap();
    let config = with(nats.sink(), json!({"jetstream": false}));
    let mut sink = Direct::new().sink("nats", &config).await;
    deliver(&mut sink, &[message(1, json!({}), "[1]")]).await;
    assert_eq!(subscriber.next().await.unwrap().payload, "[1]");
    assert!(nats.jetstream.stream_by_subject(filter).await.is_err());
}

#[tokio::test]
async fn the_source_drops_the_servers_headers_and_falls_back_on_the_sequence() {
    let nats = Nats::new().await;
    nats.put(&[Wire::new(&[("Nats-Msg-Id", "x"), ("a", "b")], "1")])
        .await;
    let mut source = Direct::new().source("nats", &nats.source()).await;
    let got = consume(&mut source, 1).await.remove(0);
    assert_eq!(got.headers, [("a".into(), "b".into())]);

    drop(source);
    nats.jetstream.delete_stream(&nats.name).await.unwrap();
    nats.jetstream
        .create_stream(nats.stream_config())
        .await
        .unwrap();
    nats.put(&[Wire::new(&[], "2")]).await;
    let mut source = Direct::new().source("nats", &nats.source()).await;
    let ids = [got, consume(&mut source, 1).await.remove(0)].map(|got| got.fallback_id.unwrap());
    assert!(ids[0].starts_with(&format!("{}:1:", nats.name)), "{ids:?}");
    assert_ne!(ids[0], ids[1]);
}

#[tokio::test]
async fn a_work_queue_is_emptied_in_order_through_a_restart() {
    let (nats, direct) = (Nats::bare().await, Direct::new());
    let mut config = nats.stream_config();
    config.retention = RetentionPolicy::WorkQueue;
    let stream = nats.jetstream.create_stream(config).await.unwrap();
    nats.put(&numbered(0..10)).await;
    receive(&mut direct.source("nats", &nats.source()).await, 5).await;
    nats.put(&numbered(10..20)).await;

    let mut source = direct.source("nats", &nats.source()).await;
    assert_eq!(
        numbers(&consume(&mut source, 20).await),
        Vec::from_iter(0..20)
    );
    crate::support::eventually("an empty stream", || async {
        (stream.get_info().await.unwrap().state.messages == 0).then_some(())
    })
    .await;
}
