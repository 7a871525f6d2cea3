//! Outbox → broker or webhook → inbox, with the real relay.

use pg_tide::format::Format;
use serde_json::json;

use super::{
    direct::with,
    ends::{Link, inbox_rows},
    shop,
};
use crate::support::Relay;

const SKIPPED: &str = "pg_tide_relay_dedup_skipped_total";

pub async fn kills_and_cuts_leave_each_message_once_and_in_order<L: Link>() {
    let (db, link) = (shop::open().await, L::open().await);
    let route = link.route().await;
    shop::send_to(&db, "out", L::SOURCE, &route.sink).await;
    shop::read_from(&db, L::SOURCE, &route.source).await;

    // The relay dies in full flow, and then its connections do.
    shop::publish(&db, 0..3000).await;
    let relay = Relay::start(&db).await;
    shop::inbox_reaches(&db, 300).await;
    relay.kill().await;
    let relay = Relay::start(&db).await;
    shop::inbox_reaches(&db, 1500).await;
    route.forward.cut();
    route.reverse.cut();
    shop::inbox_reaches(&db, 3000).await;

    // Messages get through, and the sink never hears of it.
    shop::publish(&db, 3000..3001).await;
    shop::inbox_reaches(&db, 3001).await;
    route.forward.drop_replies();
    shop::publish(&db, 3001..4000).await;
    shop::inbox_reaches(&db, 3002).await;
    route.forward.cut();
    shop::inbox_reaches(&db, 4000).await;

    // The inbox commits, and the relay dies before it can say so.
    let gate = db.client().await;
    gate.batch_execute("begin; lock tide.orders_inbox in share mode")
        .await
        .unwrap();
    shop::publish(&db, 4000..5000).await;
    db.until(
        "select bool_or(not granted) from pg_locks where relation = 'tide.orders_inbox'::regclass",
    )
    .await;
    route.reverse.stall();
    gate.batch_execute("commit").await.unwrap();
    shop::inbox_reaches(&db, 4001).await;
    relay.kill().await;
    route.reverse.cut();
    route.reverse.resume();

    let relay = Relay::start(&db).await;
    shop::inbox_reaches(&db, 5000).await;
    let duplicates = || async { relay.metric(SKIPPED).await.filter(|count| *count > 0.0) };
    relay.wait_for("duplicates to be counted", duplicates).await;
    shop::assert_whole_and_in_order(&inbox_rows(&db).await, 5000);
    assert_eq!(shop::dead_letters(&db).await, 0);
}

pub async fn every_format_gives_the_same_rows<L: Link>() {
    let (db, link) = (shop::open().await, L::open().await);
    let route = link.route().await;
    shop::read_from(&db, L::SOURCE, &route.source).await;
    let relay = Relay::start(&db).await;
    for (index, (format, _)) in (0..).zip(Format::NAMES) {
        let config = with(
            route.sink.clone(),
            json!({"format": format, "start": "latest"}),
        );
        shop::send_to(&db, format, L::SOURCE, &config).await;
        shop::publish(&db, index..index + 1).await;
        // Two tables' rows with one id.
        for table in ["a", "b"] {
            let headers = json!({"event_id": format, "event_source": table});
            db.sql(&format!(
                "select tide.outbox_publish('orders', '0', '{headers}')"
            ))
            .await;
        }
        shop::inbox_reaches(&db, 3 * (index + 1)).await;
        db.sql(&format!("select tide.relay_delete('{format}')"))
            .await;
    }
    drop(relay);

    let (from_tables, orders): (Vec<_>, Vec<_>) = inbox_rows(&db)
        .await
        .into_iter()
        .partition(|row| row.body == "0");
    shop::assert_whole_and_in_order(&orders, 4);
    assert!(
        orders
            .iter()
            .all(|row| row.headers["event_id"].starts_with("orders:"))
    );
    let mut ids = Vec::from_iter(from_tables.iter().map(|row| &*row.headers["event_id"]));
    ids.sort();
    let expected =
        "a:cloudevents a:debezium a:native a:pg_tide b:cloudevents b:debezium b:native b:pg_tide";
    assert_eq!(ids.join(" "), expected);
}
