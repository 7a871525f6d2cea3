use serde_json::{Value, json};

use super::{Orders, all_output, parse};

async fn json_of(orders: &Orders, args: &[&str]) -> Value {
    let output = orders.cli(&[&["--output", "json"], args].concat()).await;
    serde_json::from_str(&output.stdout).unwrap_or_else(|_| panic!("{output:?}"))
}

#[tokio::test]
async fn slot_shows_its_state_and_holder() {
    let orders = Orders::new().await;
    orders.slot_is_free().await;
    assert_eq!(json_of(&orders, &["slot"]).await["state"], "idle");

    let relay = orders.relay().await;
    let slot = json_of(&orders, &["slot"]).await;
    assert_eq!(slot["state"], "streaming");
    assert!(
        slot["holder"]
            .as_str()
            .unwrap()
            .ends_with(&format!(":{}", relay.id()))
    );
    assert!(slot["retained_bytes"].is_u64());
    let table = orders.cli(&["slot"]).await.stdout;
    assert!(
        table.contains("confirmed lsn") && table.contains("streaming"),
        "{table}"
    );
}

#[tokio::test]
async fn offsets_show_lag_and_locate_maps_ids_and_lsns_both_ways() {
    let orders = Orders::new().await;
    orders.publish_many(2, 1).await;
    orders.publish("3").await;
    let lines = parse(&all_output(&orders, orders.relay().await).await);
    orders.publish("4").await;

    let offsets = &json_of(&orders, &["offsets"]).await[0];
    let expected = json!(["out", 3, 3, lines[2].lsn, 1]);
    assert_eq!(
        json!(["name", "offset", "position", "lsn", "lag"].map(|key| &offsets[key])),
        expected
    );
    assert!(offsets["lag_seconds"].as_f64().unwrap() > 0.0);
    assert!(orders.cli(&["offsets"]).await.stdout.starts_with("KIND "));

    let second = json!([{"outbox": "orders", "id": 2, "position": 2, "lsn": lines[1].lsn}]);
    assert_eq!(json_of(&orders, &["offsets", "locate", "2"]).await, second);
    assert_eq!(
        json_of(&orders, &["offsets", "locate", &lines[0].lsn]).await,
        second
    );
    for (place, complaint) in [
        ("4", "no sequenced message"),
        ("0/1", "no sequenced"),
        ("x", "expected"),
    ] {
        let output = orders.cli(&["offsets", "locate", place]).await;
        assert!(
            !output.status.success() && output.stderr.contains(complaint),
            "{output:?}"
        );
    }
}

#[tokio::test]
async fn forgetting_a_pipelines_only_relay_group_does_not_rewind_it() {
    let orders = Orders::new().await;
    orders.publish_many(3, 1).await;
    all_output(&orders, orders.relay().await).await;
    orders
        .until("select count(*) = 0 from tide.advisory_locks")
        .await;

    orders
        .sql("select tide.relay_forget_group('default')")
        .await;

    assert_eq!(json_of(&orders, &["offsets"]).await[0]["position"], 3);
}

#[tokio::test]
async fn a_group_that_is_reset_to_the_end_also_skips_what_is_not_sequenced_yet() {
    let orders = Orders::new().await;
    orders
        .sql("select tide.create_consumer_group('workers', 'orders')")
        .await;
    orders.publish("1").await;

    json_of(
        &orders,
        &["offsets", "reset", "workers", "--to", "end", "--yes"],
    )
    .await;
    let next = orders.publish("2").await;
    all_output(&orders, orders.relay().await).await;

    let polled = "select array_agg(id) from tide.poll_outbox('orders', 'workers')";
    assert_eq!(orders.value::<Vec<i64>>(polled).await, [next]);
}

#[tokio::test]
async fn metrics_count_what_was_delivered() {
    let orders = Orders::new().await;
    let relay = orders.relay().await;
    orders.publish_many(5, 1).await;
    orders.caught_up("out").await;

    for (name, expected) in [
        ("messages_published_total", 5.0),
        ("messages_consumed_total", 5.0),
        ("delivery_latency_seconds_count", 5.0),
        ("publish_errors_total", 0.0),
        ("dedup_skipped_total", 0.0),
        ("pipeline_healthy", 1.0),
        ("consumer_lag", 0.0),
        ("dlq_depth", 0.0),
    ] {
        let series = format!(r#"pg_tide_relay_{name}{{pipeline="out",direction="forward"}}"#);
        assert_eq!(relay.metric(&series).await, Some(expected), "{name}");
    }
    assert_eq!(relay.get("/health").await.0, 200);
}
