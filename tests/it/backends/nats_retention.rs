//! Messages that a NATS stream deletes before the source has read them.

use async_nats::jetstream::stream::Config;
use serde_json::json;

use super::{
    direct::{Direct, assert_names, said, with},
    redelivery::numbered,
    servers::{Broker, Nats},
    shop,
};
use crate::support::Relay;

async fn keeping_three() -> Nats {
    let nats = Nats::bare().await;
    let config = Config {
        max_messages: 3,
        ..nats.stream_config()
    };
    nats.jetstream.create_stream(config).await.unwrap();
    nats
}

#[tokio::test]
async fn what_went_after_the_consumer_was_made_is_named() {
    for (subject, words) in [(">", "unread:"), ("in", "unread, and some may")] {
        let nats = keeping_three().await;
        let subject = json!({"subject": format!("{}.{subject}", nats.name)});
        let origin = Direct::new().origin("nats", &with(nats.source(), subject));
        let origin = origin.unwrap();
        nats.put(&numbered(0..5)).await;
        drop(origin.connect().await.unwrap());
        let before = said(origin.risks().await);
        assert!(!before.contains("unread"), "{before}");
        nats.put(&numbered(5..7)).await;
        assert_names(&said(origin.risks().await), &["sequences 3 to 4", words]);
    }
}

#[tokio::test]
async fn the_log_names_what_went_while_the_relay_was_down_or_held_up() {
    let (nats, db) = (keeping_three().await, shop::open().await);
    let origin = Direct::new().origin("nats", &nats.source()).unwrap();
    drop(origin.connect().await.unwrap());
    nats.put(&numbered(0..5)).await;
    shop::read_from(&db, "nats", &nats.source()).await;
    let relay = Relay::start(&db).await;
    shop::inbox_reaches(&db, 3).await;
    relay.wait_log("sequences 1 to 2 of stream").await;

    // The pause stands in for an inbox that is too slow.
    let pause = async |until: &str| {
        let call = format!("CONSUMER.PAUSE.{}.pg-tide-in", nats.name);
        let until = json!({"pause_until": until});
        let _: serde_json::Value = nats.jetstream.request(call, &until).await.unwrap();
    };
    pause("2999-01-01T00:00:00Z").await;
    assert_names(&said(origin.risks().await), &["is paused until"]);
    nats.put(&numbered(5..10)).await;
    pause("2000-01-01T00:00:00Z").await;
    shop::inbox_reaches(&db, 6).await;
    relay.wait_log("sequences 6 to 7 of stream").await;
    db.until("select hint like 'sequences 6 to 7%' from tide.pipeline_notices where kind = 'loss'")
        .await;
}

#[tokio::test]
async fn the_messages_of_a_subject_that_the_stream_has_gained_are_no_loss() {
    let (nats, db) = (Nats::new().await, shop::open().await);
    let (own, other) = (format!("{}.in", nats.name), format!("{}.other", nats.name));
    let store = async |subjects: &[&String]| {
        let config = Config {
            subjects: Vec::from_iter(subjects.iter().copied().cloned()),
            ..nats.stream_config()
        };
        nats.jetstream.update_stream(config).await.unwrap();
    };
    store(&[&own]).await;
    shop::read_from(&db, "nats", &with(nats.source(), json!({"subject": own}))).await;
    let relay = Relay::start(&db).await;
    nats.put(&numbered(0..1)).await;
    shop::inbox_reaches(&db, 1).await;

    store(&[&own, &other]).await;
    let stored = nats.jetstream.publish(other.clone(), "1".into()).await;
    stored.unwrap().await.unwrap();
    nats.put(&numbered(1..2)).await;
    shop::inbox_reaches(&db, 2).await;
    assert!(!relay.stderr().contains("unread"), "{}", relay.stderr());
}
