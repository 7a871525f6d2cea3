use super::{Orders, all_output, ids};
use crate::backends::servers::{Broker, Limited, Nats};

#[tokio::test]
async fn pipelines_are_added_disabled_enabled_and_deleted_without_a_restart() {
    let orders = Orders::new().await;
    let relay = orders.relay().await;
    let unowned = "select bool_and(owner is null) from tide.relay_pipeline_lag";
    let first = orders.publish("1").await;
    relay.lines(1).await;

    orders.sql("select tide.relay_disable('out')").await;
    orders.until(unowned).await;
    let second = orders.publish("2").await;
    orders.until("select tide._head(1) = 2").await;
    assert_eq!(ids(&relay.output()), [first]);

    orders.sql("select tide.relay_enable('out')").await;
    assert_eq!(ids(&relay.lines(2).await), [first, second]);

    orders.sql("select tide.relay_delete('out'); select tide.relay_set_outbox('out', 'orders', 'stdout')").await;
    assert_eq!(
        ids(&all_output(&orders, relay).await),
        [first, second, first, second]
    );
}

#[tokio::test]
async fn latest_means_what_commits_after_the_pipeline_is_made_even_with_no_relay_running() {
    let orders = Orders::new().await;
    let slow = orders.client().await;
    slow.batch_execute("begin; select tide.outbox_publish('orders', '1')")
        .await
        .unwrap();
    orders.publish("2").await;
    orders
        .sql(r#"select tide.relay_delete('out'); select tide.relay_set_outbox('out', 'orders', 'stdout', '{"start": "latest"}')"#)
        .await;
    slow.batch_execute("commit").await.unwrap();
    orders.publish("3").await;

    let relay = orders.relay().await;
    relay.lines(2).await;
    assert_eq!(ids(&all_output(&orders, relay).await), [1, 3]);
}

#[tokio::test]
async fn a_running_pipeline_follows_a_seek_to_an_id_a_time_or_the_end() {
    let orders = Orders::new().await;
    let relay = orders.relay().await;
    for payload in ["1", "2", "3"] {
        orders.publish(payload).await;
    }
    orders.caught_up("out").await;

    orders.sql("select tide.relay_seek('out', 2)").await;
    orders.caught_up("out").await;
    orders
        .sql("select tide.relay_seek('out', p_time => created_at) from tide.messages where id = 2")
        .await;
    orders.caught_up("out").await;
    orders.sql("select tide.relay_disable('out')").await;
    orders
        .until("select owner is null from tide.relay_pipeline_lag")
        .await;
    orders.publish("4").await;
    orders
        .sql("select tide.relay_seek('out', p_to => 'end')")
        .await;
    orders.sql("select tide.relay_enable('out')").await;
    orders.publish("5").await;

    let printed = ids(&all_output(&orders, relay).await);
    assert_eq!(printed, [1, 2, 3, 3, 2, 3, 5]);
    let error = orders.error("select tide.relay_seek('out', 99)").await;
    assert_eq!(
        error.message(),
        "outbox \"orders\" has no sequenced message with id 99"
    );
}

#[tokio::test]
async fn event_types_filter_and_id_prefix_names_the_shard() {
    let orders = Orders::new().await;
    let config =
        r#"{"event_types": ["order.*", "refund"], "id_prefix": "eu-", "rate_limit": "1000"}"#;
    orders
        .sql(&format!(
            "select tide.relay_set_outbox('out', 'orders', 'stdout', '{config}')"
        ))
        .await;
    orders
        .sql(
            "select tide.outbox_publish('orders', '1', jsonb_build_object('event_type', type))
             from unnest(array['order.made', 'refunded', null, 'refund', 'user.made']) type",
        )
        .await;

    let lines = all_output(&orders, orders.relay().await).await;

    assert_eq!(ids(&lines), [1, 4]);
    assert!(
        lines[0].contains(r#""event_id":"eu-orders:1""#),
        "{}",
        lines[0]
    );
}

#[tokio::test]
async fn a_bad_pipeline_says_how_to_fix_it_and_stops_no_other() {
    let orders = Orders::new().await;
    let cases = [
        (
            "natz",
            "{}",
            r#"unknown sink type "natz" (fix: did you mean "nats"?)"#,
        ),
        (
            "stdout",
            r#"{"fromat": "native"}"#,
            r#"unknown config key "fromat" (fix: did you mean "format"?)"#,
        ),
        (
            "stdout",
            r#"{"ordering": "fifo"}"#,
            "(fix: set it to one of: key, strict)",
        ),
        (
            "stdout",
            r#"{"id_prefix": "${env:UNSET}"}"#,
            r#"variable "UNSET" is not set"#,
        ),
    ];
    for (n, (sink, config, _)) in cases.iter().enumerate() {
        orders
            .sql(&format!(
                "select tide.relay_set_outbox('bad{n}', 'orders', '{sink}', '{config}')"
            ))
            .await;
    }
    let relay = orders.relay().await;
    let id = orders.publish("1").await;

    assert_eq!(ids(&relay.lines(1).await), [id]);
    for (n, (_, _, expected)) in cases.iter().enumerate() {
        let row = format!("from tide.relay_pipeline_lag where pipeline_name = 'bad{n}'");
        orders
            .until(&format!("select state = 'misconfigured' {row}"))
            .await;
        let error: String = orders.value(&format!("select last_error {row}")).await;
        assert!(error.contains(expected), "{error}");
        assert_eq!(relay.log().matches(expected).count(), 1);
    }
    let healthy = r#"pg_tide_relay_pipeline_healthy{pipeline="bad1"}"#;
    assert_eq!(relay.metric(healthy).await, Some(0.0));

    orders
        .sql("select tide.relay_set_outbox('bad1', 'orders', 'stdout')")
        .await;
    assert_eq!(ids(&relay.lines(2).await), [id, id]);
}

#[tokio::test]
async fn on_reject_block_holds_the_pipeline_visibly_until_the_sink_takes_the_message() {
    let orders = Orders::new().await;
    let nats = Nats::new().await;
    nats.limit(1000).await;
    let mut config = nats.sink();
    config["on_reject"] = "block".into();
    orders
        .sql(&format!(
            "select tide.relay_set_outbox('out', 'orders', 'nats', '{config}')"
        ))
        .await;
    let large = format!("\"{}\"", "x".repeat(2000));
    for payload in ["1", &large, "3"] {
        orders.publish(payload).await;
    }
    let _relay = orders.relay().await;

    let blocked = "state = 'blocked' and position = 1 and last_error like 'message 2 was refused%'";
    orders
        .until(&format!("select {blocked} from tide.relay_pipeline_lag"))
        .await;
    assert_eq!(nats.stored().await.len(), 1);

    nats.limit(10_000).await;
    let arrived = nats.arrived(3).await;
    assert!(arrived.iter().map(|wire| &wire.body).eq(["1", &large, "3"]));
    assert_eq!(
        orders
            .value::<i64>("select count(*) from tide.relay_dlq_list()")
            .await,
        0
    );
}
