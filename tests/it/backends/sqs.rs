use pg_tide::error::Fault;
use serde_json::{Value, json};

use super::{
    direct::{Direct, consume, deliver, faults, message, text_of, with},
    servers::{Broker, Limited, Sqs},
};

#[tokio::test]
async fn a_failed_entry_in_a_successful_call_is_not_delivered() {
    let sqs = Sqs::new().await;
    sqs.limit(2000).await;
    let mut sink = Direct::new().sink("sqs", &sqs.sink()).await;
    let batch =
        [(1, "1"), (2, &text_of(3000)), (3, "3")].map(|(id, body)| message(id, json!({}), body));
    assert_eq!(
        faults(&mut sink, &batch).await,
        [None, Some(Fault::Message), None]
    );
    assert_eq!(sqs.stored().await.len(), 2);
}

#[tokio::test]
async fn large_messages_are_spread_over_requests() {
    let sqs = Sqs::new().await;
    let mut sink = Direct::new().sink("sqs", &sqs.sink()).await;
    let size = |id| if id == 2 { 1_100_000 } else { 200_000 };
    let batch = Vec::from_iter((0..8).map(|id| message(id, json!({}), &text_of(size(id)))));
    let expected = (0..8).map(|id| (id == 2).then_some(Fault::Message));
    assert_eq!(faults(&mut sink, &batch).await, Vec::from_iter(expected));
    assert_eq!(sqs.stored().await.len(), 7);
}

#[tokio::test]
async fn headers_ids_and_text_beyond_the_limits_of_sqs_get_through() {
    for suffix in ["", ".fifo"] {
        let (sqs, direct) = (Sqs::bare(suffix).await, Direct::new());
        let mut source = direct.source("sqs", &sqs.source()).await;
        let many = Value::from_iter((0..15).map(|n| (format!("h{n}"), "v")));
        let odd = json!({"event_id": "é".repeat(200), "key": "a b", "no good": "", "AWS.x": "1"});
        let headers = with(many, odd);
        let batch = [message(1, headers.clone(), "\"\u{ffff}\"")];
        deliver(&mut direct.sink("sqs", &sqs.sink()).await, &batch).await;

        let got = consume(&mut source, 1).await.remove(0);
        assert_eq!(Value::from_iter(got.headers), headers);
        assert_eq!(got.body, r#""\uffff""#);
    }
}

#[tokio::test]
async fn a_missing_queue_is_an_outage_that_names_it() {
    let sqs = Sqs::bare("").await;
    let destination = Direct::new().destination("sqs", &sqs.sink()).unwrap();
    let error = destination.connect().await.err().unwrap();
    assert_eq!(error.fault(), Fault::Outage);
    assert!(error.message().contains(&sqs.name), "{error}");
}
