//! Consuming and watching read as many pages whatever is retained.

use serde_json::Value;

use super::fixture::Shop;

const CALLS: [&str; 7] = [
    "select tide.commit_offset('billing', 'a', max(id)) from tide.poll_outbox('orders', 'billing')",
    "select tide.commit_offset('billing', 'a', id) from tide.poll_outbox('orders', 'billing', 5)",
    "select * from tide.consumer_lag",
    "select * from tide.outbox_pending",
    "select tide.outbox_status('orders')",
    "select tide.outbox_sweep('orders')",
    "select * from tide.tide_outbox_messages where id = 500",
];

/// The pages that each call touches, in a session that made its plans while the tables were small.
async fn pages(shop: &Shop, client: &tokio_postgres::Client) -> Vec<u64> {
    shop.until(
        "select announced = 0 and audited_id = (select max(id) from tide.messages)
                from tide._audit_step((select confirmed_lsn from tide.slot_status)), tide.audit",
    )
    .await;
    let mut pages = Vec::new();
    for call in CALLS {
        let explain = format!("explain (analyze, buffers, format json) {call}");
        let mut least = u64::MAX;
        for _ in 0..7 {
            let result: Value = client.query_one(&explain, &[]).await.unwrap().get(0);
            let blocks = |kind: &str| result[0]["Plan"][kind].as_u64().unwrap();
            least = least.min(blocks("Shared Hit Blocks") + blocks("Shared Read Blocks"));
        }
        pages.push(least);
    }
    pages
}

#[tokio::test]
async fn fifty_times_the_messages_cost_at_most_twice_the_pages() {
    let shop = Shop::open().await;
    let client = shop.client().await;
    shop.publish(2_000).await;
    let few = pages(&shop, &client).await;

    let ids = shop.publish(98_000).await;
    shop.sql(&format!(
        "select tide.seek_offset('billing', 'orders', {})",
        ids[50_000]
    ))
    .await;
    let many = pages(&shop, &client).await;
    for ((call, few), many) in CALLS.iter().zip(few).zip(many) {
        assert!(many <= 2 * few, "{few} pages became {many}: {call}");
    }
}
