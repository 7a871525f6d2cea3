use serde_json::json;

use crate::{
    inbox::values,
    retries::{hook::Hook, *},
    sql::fixture::{Shop, refusal, run},
    support::{Database, Relay},
};

async fn states(db: &Database, what: &str) -> String {
    let sql = format!("select reader || ' ' || state from tide.trace({what})");
    values(db, &sql).await.join(", ")
}

#[tokio::test]
async fn each_reader_says_whether_a_message_is_waiting_parked_delivered_filtered_or_dead() {
    let hook = Hook::start(|n| match n {
        1 => 500,
        2 => 400,
        _ => 200,
    })
    .await;
    let config = hook.config(json!({"event_types": "order.?_*", "retry_schedule": "1h"}));
    let db = with_pipeline("webhook", &config).await;
    db.sql("select tide.create_consumer_group('billing', 'orders')")
        .await;
    let headers = "'key', n % 5, 'event_type', case n when 3 then 'order.aXb' else 'order.a_b' end, 'event_id', case n when 4 then 'pay 4' end, 'event_source', case n when 4 then 'till' end";
    publish(&db, 1..31, headers).await;
    assert_has(&command(&db, "trace 1").await, "no relay is running");
    let relay = Relay::start(&db).await;
    until_parked(&db, 1, 6).await;
    db.sql(
        r#"select tide.poll_outbox('orders', 'billing', 3, 600, 'a'); select tide.reject_message('billing', 'a', 2, 'later', '1 hour');
           select tide.commit_offset('billing', 'a', 1), tide.relay_set_outbox('late', 'orders', 'stdout', '{"start": "latest"}')"#,
    )
    .await;
    for (what, expected) in [
        ("1", "late filtered, out parked, billing delivered"),
        ("'orders:2'", "late filtered, out dead, billing parked"),
        ("'3'", "late filtered, out filtered, billing waiting"),
        ("'pay 4'", "late filtered, out delivered, billing waiting"),
        (
            "'till:pay 4'",
            "late filtered, out delivered, billing waiting",
        ),
    ] {
        assert_eq!(states(&db, what).await, expected, "{what}");
    }
    let said = command(&db, "trace orders:6").await;
    for part in [
        "position    6",
        "transaction ",
        "behind message 1 of its key",
        "500",
        "no consumer has polled it",
    ] {
        assert_has(&said, part);
    }
    let (code, found) = relay.get("/trace.json?id=pay+4").await;
    assert!(
        code == 200 && found.contains(r#""state":"delivered""#),
        "{found}"
    );
    assert_eq!(relay.get("/trace.json?id=%00%27").await.0, 404);

    // What a filter left out stays so, and a retry delivers a dead letter.
    hook.answer(|n| if n == 1 { 500 } else { 200 });
    set_pipeline(&db, "webhook", &hook.config(json!({}))).await;
    command(&db, "dlq retry --all").await;
    db.sql("select tide.drop_consumer_group('billing'), tide.relay_delete('late')")
        .await;
    assert_eq!(states(&db, "3").await, "out filtered");
    assert_eq!(states(&db, "2").await, "out delivered");

    db.sql("update tide.outboxes set retention_hours = 0").await;
    db.until(
        "select tide.outbox_truncate_delivered() >= 0 and not exists (select from tide.messages)",
    )
    .await;
    assert_eq!(states(&db, "'orders:6'").await, "out parked");
    for (what, message) in [
        ("5", "message 5 has been removed by retention"),
        ("orders:5", "message 5 has been removed by retention"),
        ("99", "no committed message has the id 99"),
        ("pay 4", "no retained message has the event id \"pay 4\""),
    ] {
        let output = db.cli(&["trace", what]).await;
        assert!(!output.status.success());
        assert_has(&output.stderr, message);
    }
}

#[tokio::test]
async fn a_publisher_can_wait_for_delivery_and_hears_why_not() {
    let hook = Hook::start(|n| if n == 2 { 400 } else { 200 }).await;
    let shop = Shop::open().await;
    set_pipeline(&shop, "webhook", &hook.config(json!({}))).await;
    shop.sql("select tide.outbox_create('other'), tide.create_consumer_group('others', 'other')")
        .await;
    let app = shop
        .role("waiter", "select tide.grant_publish('{role}', 'orders')")
        .await;
    run(&app, "select tide.outbox_publish_batch('orders', '{1,2}')").await;
    run(&app, "call tide.wait_delivered(1, 'out', '1 minute')").await;
    assert_eq!(hook.taken(), [1]);

    for (call, code, message) in [
        ("2, 'out', '1 minute'", "55000", "it is dead"),
        (
            "1, 'billing', '20 ms'",
            "55P03",
            "no consumer has polled it",
        ),
        ("1, 'nobody'", "42704", "there is no reader \"nobody\""),
        ("1, 'others'", "42501", "may not publish"),
        ("9, 'out'", "P0002", "no committed message"),
        ("1, 'out', '-1 s'", "22023", "p_timeout"),
        (
            "tide.outbox_publish('orders', '3'), 'out'",
            "25000",
            "has not committed",
        ),
    ] {
        let error = refusal(&app, &format!("call tide.wait_delivered({call})")).await;
        assert_eq!(error.code().code(), code, "{call}: {error}");
        assert_has(error.message(), message);
    }
    assert_eq!(
        refusal(&app, "select tide.trace(1)").await.code().code(),
        "42501"
    );

    let worker = shop.worker("a").await;
    let work = async { worker.commit(*worker.poll(1).await.last().unwrap()).await };
    assert!(
        tokio::join!(
            run(&app, "call tide.wait_delivered(1, 'billing', '1 minute')"),
            work
        )
        .1
    );
}
