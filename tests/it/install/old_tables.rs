//! Tables that release 0.1.0 attached go on sending what they sent.

use serde_json::json;

use super::*;
use crate::sql::fixture::{Shop, run};

/// With the trigger that the release made, which passed over the key and sent bytes as hex digits.
const ATTACHED: &str = r#"
    create table events (id int, "aggregateId" text, kind text, body bytea, headers jsonb);
    create trigger tide_publish_1 after insert on events for each row
    execute function tide._publish_row('1', 'id', '', '', '', 'body')"#;
const INSERT: &str = r#"insert into events values (1, 'a', 'paid', '\xff', '{"a": 1}')"#;
const ATTACH: &str = "select tide.outbox_attach('orders', 'events', p_payload_column => 'body')";
const FUNCTION: &str =
    "select tgfoid::regproc::text from pg_trigger where tgname = 'tide_publish_1'";

async fn assert_unchanged(shop: &Shop, count: usize) {
    let message = json!(["\\xff", {"event_id": "1", "event_source": "orders"}]);
    let both = "jsonb_build_array(payload, headers)";
    assert_eq!(shop.messages("orders", both).await, vec![message; count]);
    assert_eq!(shop.value::<String>(FUNCTION).await, "tide._publish_row_1");
}

#[tokio::test]
async fn init_replaces_the_trigger_and_attaching_again_keeps_the_columns() {
    let shop = Shop::without_relay().await;
    shop.sql(&format!("{ATTACHED}; {INSERT}")).await;
    assert_eq!(mend(&shop).await, "");
    shop.sql(&format!("{INSERT}; {ATTACH}; {INSERT}")).await;
    assert_unchanged(&shop, 3).await;

    shop.sql(&format!(
        "select tide.outbox_detach('orders'); {ATTACH}; {INSERT}"
    ))
    .await;
    assert_eq!(
        shop.messages("orders", "headers").await[3]["aggregate_id"],
        "a"
    );
}

#[tokio::test]
async fn init_leaves_a_table_that_is_in_use_and_says_how_to_finish() {
    let shop = Shop::without_relay().await;
    shop.sql(ATTACHED).await;
    let writer = shop.client().await;
    run(&writer, &format!("begin; {INSERT}")).await;
    let said = mend(&shop).await;
    run(&writer, "commit").await;

    let (_, call) = said.split_once("as its owner: ").expect(&said);
    shop.sql(&format!("{INSERT}; {call} {INSERT}")).await;
    assert_unchanged(&shop, 3).await;
}
