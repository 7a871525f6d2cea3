//! What every source must do, shown with the real relay.

use super::{
    ends::{Sender, inbox_rows},
    servers::Wire,
    shop,
};
use crate::support::{Database, Relay};

async fn feed<S: Sender>(messages: &[Wire]) -> (Database, Relay, S) {
    let (db, sender) = (shop::open().await, S::open().await);
    shop::read_from(&db, S::SOURCE, &sender.config()).await;
    let relay = Relay::start(&db).await;
    sender.send(&relay, messages).await;
    (db, relay, sender)
}

pub async fn each_event_id_is_stored_once_unchanged_and_in_order<S: Sender>() {
    let event = |n| {
        let mut wire = shop::order(n);
        wire.headers.insert("event_id".into(), format!("e{n}"));
        wire
    };
    let messages = Vec::from_iter((0..80).chain(60..120).map(event));
    let (db, _relay, _sender) = feed::<S>(&messages).await;

    shop::inbox_reaches(&db, 120).await;
    shop::assert_whole_and_in_order(&inbox_rows(&db).await, 120);
    let columns =
        "select event_type || ' ' || aggregate_id from tide.orders_inbox where event_id = 'e7'";
    assert_eq!(db.value::<String>(columns).await, "order.paid k7");
}

pub async fn a_bad_body_is_dead_lettered_alone_and_twins_without_ids_stay_two<S: Sender>() {
    let messages = ["[1]", "{not json", "[1]"].map(|body| Wire::new(&[], body));
    let (db, _relay, _sender) = feed::<S>(&messages).await;

    shop::inbox_reaches(&db, 2).await;
    db.until("select array_agg(body) = array['{not json'::bytea] from tide.relay_dlq_list()")
        .await;
    let rows = inbox_rows(&db).await;
    assert_eq!(
        Vec::from_iter(rows.iter().map(|row| &*row.body)),
        ["[1]", "[1]"]
    );
}
