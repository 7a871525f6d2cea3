//! What every broker's source and sink must do when a connection ends.

use pg_tide::{backend::Incoming, error::Fault};
use serde_json::json;

use super::{
    direct::{Direct, consume, deliver, faults, message, receive},
    servers::{Broker, Wire},
};

pub fn numbered(numbers: std::ops::Range<u32>) -> Vec<Wire> {
    numbers.map(|n| Wire::new(&[], &n.to_string())).collect()
}

pub fn numbers(messages: &[Incoming]) -> Vec<u32> {
    let number = |message: &Incoming| serde_json::from_slice::<u32>(&message.body).unwrap();
    messages.iter().map(number).collect()
}

pub async fn unacknowledged_messages_come_first_after_a_restart<B: Broker>() {
    let (broker, direct) = (B::new().await, Direct::new());
    broker.put(&numbered(0..30)).await;
    let mut source = direct.source(B::KIND, &broker.source()).await;
    assert_eq!(
        numbers(&consume(&mut source, 10).await),
        Vec::from_iter(0..10)
    );
    let unacknowledged = receive(&mut source, 5).await.messages;
    // Also gives the broker time to apply the acknowledgements, which some do not confirm.
    broker.put(&numbered(30..40)).await;
    drop(source);

    let mut source = direct.source(B::KIND, &broker.source()).await;
    let again = consume(&mut source, 30).await;
    assert_eq!(numbers(&again), Vec::from_iter(10..40));
    assert_eq!(again[0].fallback_id, unacknowledged[0].fallback_id);
    broker.put(&numbered(40..41)).await;
    drop(source);

    let mut source = direct.source(B::KIND, &broker.source()).await;
    assert_eq!(numbers(&consume(&mut source, 1).await), [40]);
}

pub async fn a_lost_broker_is_an_outage_in_both_directions<B: Broker>() {
    let (broker, direct) = (B::new().await, Direct::new());
    let proxy = broker.proxy().await;
    let (to, from) = (broker.sink_at(proxy.port), broker.source_at(proxy.port));
    let destination = direct.destination(B::KIND, &to).unwrap();
    let origin = direct.origin(B::KIND, &from).unwrap();
    destination.probe().await.unwrap();
    origin.probe().await.unwrap();
    let mut sink = destination.connect().await.unwrap();
    let mut source = origin.connect().await.unwrap();
    deliver(&mut sink, &[message(1, json!({}), "1")]).await;
    consume(&mut source, 1).await;

    proxy.down();
    let second = [message(2, json!({}), "2")];
    let (sent, received, probed, sink_again, source_again) = tokio::join!(
        faults(&mut sink, &second),
        source.receive(1),
        origin.probe(),
        destination.connect(),
        origin.connect(),
    );
    assert_eq!(sent, [Some(Fault::Outage)]);
    for error in [
        received.err(),
        probed.err(),
        sink_again.err(),
        source_again.err(),
    ] {
        assert_eq!(error.unwrap().fault(), Fault::Outage);
    }
}
