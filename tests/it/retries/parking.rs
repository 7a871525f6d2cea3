//! A failing key waits alone.

use serde_json::{Value, json};

use super::{hook::Hook, *};
use crate::support::Relay;

const TEN_KEYS: &str = "'key', 'k' || n % 10";

#[tokio::test]
async fn a_failing_key_is_parked_and_shown_and_comes_in_order_after_a_kill_and_retention() {
    let hook = Hook::failing(&[13]).await;
    let db = with_pipeline("webhook", &hook.config(json!({"retry_schedule": ["1h"]}))).await;
    db.sql("update tide.outboxes set retention_hours = 0").await;
    publish(&db, 0..200, TEN_KEYS).await;
    let relay = Relay::start(&db).await;
    until_parked(&db, 1, 19).await;
    assert_eq!(hook.taken().len(), 181);

    let status = command(&db, "status").await;
    assert_has(
        &status,
        "has parked 1 key, with 19 messages: the webhook answered 500",
    );
    assert_has(&status, "(19 messages waiting)");
    let listed: Value = serde_json::from_str(&command(&db, "parked --output json").await).unwrap();
    let key = ["key", "message_id", "messages", "attempts"].map(|name| &listed[0][name]);
    assert_eq!(json!(key), json!(["k3", 14, 19, 1]));
    assert_eq!(relay.metric("pg_tide_relay_parked_keys").await, Some(1.0));
    assert_eq!(relay.metric("pg_tide_relay_consumer_lag").await, Some(19.0));
    assert_has(&relay.get("/status.json").await.1, r#""key":"k3""#);

    relay.kill().await;
    db.sql("select tide.outbox_truncate_delivered()").await;
    assert_eq!(
        db.value::<i64>("select count(*) from tide.messages").await,
        0
    );
    db.until("select not tide._sequencer_is_running()").await;
    let forget = db.error("select tide.relay_forget_group('default')").await;
    assert_has(forget.message(), "has parked messages");
    publish(&db, 200..300, TEN_KEYS).await;
    let _relay = Relay::start(&db).await;
    until_parked(&db, 1, 29).await;
    hook.answer(|_| 200);
    command(&db, "parked retry out").await;
    until_parked(&db, 0, 0).await;
    hook.assert_took(0..300, |n| n % 10);
    assert_eq!(db.value::<i64>("select count(*) from tide.parked").await, 0);
}

#[tokio::test]
async fn after_its_last_attempt_a_message_is_a_dead_letter_and_its_key_resumes() {
    let hook = Hook::failing(&[3, 23]).await;
    let config = json!({"retry_schedule": ["10ms"], "max_attempts": 3});
    let db = with_pipeline("webhook", &hook.config(config)).await;
    publish(&db, 0..100, TEN_KEYS).await;
    let _relay = Relay::start(&db).await;
    db.until(NO_LAG).await;
    hook.assert_took((0..100).filter(|n| ![3, 23].contains(n)), |n| n % 10);
    let letters = "select string_agg(concat(message_id, ' ', attempts, ' ', reason ~ '500'), ', ') from tide.relay_dlq_list()";
    assert_eq!(db.value::<String>(letters).await, "4 3 t, 24 3 t");

    // A retry that fails again holds up nothing.
    assert_has(
        &db.cli(&["dlq", "retry", "--all"]).await.stderr,
        "refused again",
    );
    hook.answer(|_| 200);
    assert_has(
        &command(&db, "dlq retry --all").await,
        "Delivered 2 dead letters",
    );
}

#[tokio::test]
async fn an_outage_uses_up_no_attempts_whatever_its_answer() {
    let hook = Hook::failing(&[0]).await;
    let config = json!({"retry_schedule": ["1h", "10ms"], "max_attempts": 2});
    let db = with_pipeline("webhook", &hook.config(config)).await;
    publish(&db, 0..50, TEN_KEYS).await;
    let _relay = Relay::start(&db).await;
    until_parked(&db, 1, 5).await;

    // With nothing else to send, and another answer.
    hook.answer(|_| 503);
    command(&db, "parked retry out").await;
    hook.fails_again(2, |n| n == 0).await;
    // With its own answer, which the others now get too.
    publish(&db, 50..100, TEN_KEYS).await;
    db.until("select state = 'retrying' from tide.relay_pipeline_lag")
        .await;
    hook.answer(|_| 500);
    command(&db, "parked retry out").await;
    hook.fails_again(2, |n| n == 0).await;

    hook.answer(|_| 200);
    command(&db, "parked retry out").await;
    db.until(NO_LAG).await;
    hook.assert_took(0..100, |n| n % 10);
}

#[tokio::test]
async fn strict_and_block_still_stop() {
    for config in [json!({"ordering": "strict"}), json!({"on_reject": "block"})] {
        let hook = Hook::failing(&[3]).await;
        let db = with_pipeline("webhook", &hook.config(config)).await;
        publish(&db, 0..40, TEN_KEYS).await;
        let _relay = Relay::start(&db).await;
        hook.fails_again(4, |n| n == 3).await;
        let stuck = "select (state, position, parked_keys) = ('retrying', 3::bigint, 0::bigint) from tide.relay_pipeline_lag";
        db.until(stuck).await;
    }
}

#[tokio::test]
async fn a_key_that_fails_first_and_fills_the_window_is_passed() {
    let hook = Hook::failing(&[0]).await;
    let db = with_pipeline("webhook", &hook.config(json!({"retry_schedule": ["50ms"]}))).await;
    publish(&db, 0..250, "'key', 'a', 'pad', repeat('x', 20000)").await;
    publish(&db, 250..260, "'key', 'b'").await;
    let _relay = Relay::start(&db).await;
    until_parked(&db, 1, 250).await;
    hook.answer(|_| 200);
    db.until(NO_LAG).await;
    hook.assert_took(0..260, |n| n / 250);
}

#[tokio::test]
async fn a_lone_failing_message_is_an_outage_until_another_gets_through() {
    let hook = Hook::start(|n| if n == 0 { 404 } else { 200 }).await;
    let db = with_pipeline("webhook", &hook.config(json!({}))).await;
    publish(&db, 0..1, "").await;
    let _relay = Relay::start(&db).await;
    db.until("select state = 'retrying' from tide.relay_pipeline_lag")
        .await;
    publish(&db, 1..3, "").await;
    until_parked(&db, 1, 1).await;
    db.until("select state = 'running' from tide.relay_pipeline_lag")
        .await;
    assert_eq!(hook.taken(), [1, 2]);
}

#[tokio::test]
async fn one_envelope_that_fails_its_array_and_one_key_that_is_throttled_are_parked_alone() {
    for (status, format) in [(500, "pg_tide"), (429, "native")] {
        let hook = Hook::start(move |n| if n == 3 { status } else { 200 }).await;
        let config = json!({"format": format, "concurrency": 1});
        let db = with_pipeline("webhook", &hook.config(config)).await;
        publish(&db, 0..50, TEN_KEYS).await;
        let _relay = Relay::start(&db).await;
        until_parked(&db, 1, 5).await;
        hook.assert_took((0..50).filter(|n| n % 10 != 3), |n| n % 10);
    }
}

#[tokio::test]
async fn an_operator_can_give_up_on_a_message_and_a_seek_back_reads_parked_ones_again() {
    let hook = Hook::failing(&[3, 23]).await;
    let db = with_pipeline("webhook", &hook.config(json!({"retry_schedule": ["1h"]}))).await;
    publish(&db, 0..50, TEN_KEYS).await;
    let _relay = Relay::start(&db).await;
    until_parked(&db, 1, 5).await;
    assert_has(
        &db.cli(&["parked", "give-up", "out", "5"]).await.stderr,
        "has not parked message 5",
    );
    command(&db, "parked give-up out 4").await;
    until_parked(&db, 1, 3).await;
    assert_eq!(
        db.value::<i64>("select message_id from tide.relay_dlq_list()")
            .await,
        4
    );

    db.sql("select tide.relay_disable('out'), tide.relay_seek('out', 30)")
        .await;
    let left =
        "select (parked_messages, lag) = (1::bigint, 21::bigint) from tide.relay_pipeline_lag";
    assert!(db.value::<bool>(left).await);
    hook.answer(|_| 200);
    db.sql("select tide.relay_enable('out'), tide.relay_parked_retry('out')")
        .await;
    db.until(NO_LAG).await;
    hook.assert_took((0..50).filter(|n| *n != 3), |n| n % 10);
}

#[tokio::test]
async fn with_more_parked_keys_than_a_relay_remembers_their_later_messages_still_wait() {
    let hook = Hook::failing(&[3]).await;
    let db = with_pipeline("webhook", &hook.config(json!({"retry_schedule": ["1h"]}))).await;
    publish(&db, 0..50, TEN_KEYS).await;
    let relay = Relay::start(&db).await;
    until_parked(&db, 1, 5).await;
    relay.terminate().await;
    let many = "set session_replication_role = replica;
                insert into tide.parked_keys (pipeline_id, relay_group, lane, key, retry_at)
                select 1, 'default', n, n, now() + interval '1 day' from generate_series(1, 100000) n";
    db.superuser().await.batch_execute(many).await.unwrap();
    publish(&db, 50..100, TEN_KEYS).await;
    let _relay = Relay::start(&db).await;
    until_parked(&db, 1, 10).await;
    hook.assert_took((0..100).filter(|n| n % 10 != 3), |n| n % 10);
}

#[tokio::test]
async fn an_outage_with_the_same_answer_does_not_empty_a_parked_key_into_dead_letters() {
    let hook = Hook::failing(&[0]).await;
    let config =
        json!({"retry_schedule": ["1h", "10ms"], "max_attempts": 2, "consumer_group": "follows"});
    let db = with_pipeline("webhook", &hook.config(config)).await;
    publish(&db, 0..50, TEN_KEYS).await;
    let _relay = Relay::start(&db).await;
    until_parked(&db, 1, 5).await;
    let pending = "select array[pending_count, (select count(*) from tide.tide_outbox_messages where consumed_at is null),
                                (select count(*) from tide.trace(11) where state = 'parked')]
                   from tide.outbox_pending where oldest_at is not null";
    assert_eq!(db.value::<Vec<i64>>(pending).await, [5, 5, 2]);

    hook.answer(|_| 500);
    command(&db, "parked retry out").await;
    hook.fails_again(3, |n| n == 10).await;
    hook.answer(|_| 200);
    db.until(NO_LAG).await;
    hook.assert_took(1..50, |n| n % 10);

    // Read again, it is no longer dead.
    db.sql("select tide.relay_seek('out', p_to => 'start')")
        .await;
    db.sql("call tide.wait_delivered(1, 'out', '1 minute')")
        .await;
    db.until(NO_LAG).await;
    db.sql("select tide.relay_seek('out', p_to => 'start'), tide.relay_seek('out', p_to => 'end')")
        .await;
    db.sql("call tide.wait_delivered(2, 'out', '0')").await;
}
