//! Getting messages to where they should have gone, with the command line alone.

use serde_json::json;

use super::*;
use crate::{
    backends::servers::{Broker, Limited, Nats, Wire},
    support::eventually,
};

const TOO_LARGE: &str =
    "select tide.outbox_publish('orders', jsonb_build_object('n', 0, 'pad', repeat('x', 4000)))";

fn numbers(stored: &[Wire]) -> Vec<i64> {
    let number = |wire: &Wire| wire.json()["n"].as_i64().unwrap();
    stored.iter().map(number).collect()
}

#[tokio::test]
async fn a_stuck_pipeline_is_found_its_dead_letter_retried_and_its_last_hour_replayed() {
    let ((db, _relay), nats) = (running().await, Nats::new().await);
    let proxy = nats.proxy().await;
    nats.limit(1000).await;
    proxy.down();
    set_pipeline(&db, "out", "nats", &nats.sink_at(proxy.port)).await;
    db.sql(
        r#"insert into tide.tide_outbox_messages (outbox_name, payload, created_at)
           values ('orders', '{"n": 1}', now() - interval '2 hours')"#,
    )
    .await;
    db.sql(TOO_LARGE).await;
    publish(&db, 2, 3).await;
    let status_with = |wanted: &'static str| {
        let db = &db;
        eventually(wanted, move || async move {
            Some(text(db, "status").await).filter(|status| status.contains(wanted))
        })
    };

    let stuck = status_with("pipeline \"out\" is retrying").await;
    assert!(stuck.starts_with("Oldest undelivered  2h "), "{stuck}");
    assert_has(&stuck, "4 messages waiting");
    assert_has(&stuck, &proxy.port.to_string());
    assert_has(&stuck, "fix: ");
    proxy.up();
    assert_has(
        &status_with("Oldest undelivered  none").await,
        "`pg-tide dlq list`",
    );

    assert_has(&text(&db, "dlq list").await, "orders:2");
    let id = json(&db, "dlq list --pipeline out").await[0]["id"].clone();
    assert_has(&text(&db, &format!("dlq show {id}")).await, "xxxx");
    assert_eq!(json(&db, &format!("dlq show {id}")).await["message_id"], 2);
    let retry = format!("dlq retry {id} --wait 90s");
    assert_has(&refusal(&db, &retry).await, "1 dead letter refused again");
    nats.limit(100_000).await;
    assert_eq!(text(&db, &retry).await, "Delivered 1 dead letter.\n");
    assert_eq!(text(&db, "dlq").await, "No unresolved dead letters.\n");
    assert_eq!(numbers(&nats.stored().await), [1, 2, 3, 0]);

    let offsets = json(&db, "offsets").await;
    assert_has(
        &text(&db, "replay out --since 1h --dry-run").await,
        "3 messages (ids 2 to 4)",
    );
    assert_has(&refusal(&db, "replay out --since 1h").await, "--yes");
    text(&db, "replay out --since 1h --deduplicate --yes").await;
    assert_eq!(nats.stored().await.len(), 4);
    assert_eq!(
        text(&db, "replay out --since 1h --yes").await,
        "Sent 3 messages.\n"
    );
    let stored = nats.stored().await;
    assert_eq!(numbers(&stored), [1, 2, 3, 0, 0, 2, 3]);
    assert_eq!(stored[6].headers["event_id"], stored[2].headers["event_id"]);
    assert_eq!(json(&db, "offsets").await, offsets);
    assert_eq!(json(&db, "status").await["problems"], json!([]));
}

#[tokio::test]
async fn a_replay_reports_what_is_refused_and_a_dead_letter_can_be_given_up() {
    let ((db, _relay), nats) = (running().await, Nats::new().await);
    nats.limit(1000).await;
    set_pipeline(&db, "out", "nats", &nats.sink()).await;
    db.sql(TOO_LARGE).await;
    publish(&db, 1, 1).await;
    until_delivered(&db).await;

    let replayed = run(&db, "replay out --from-id 1 --yes --output json").await;
    assert_eq!(replayed.status.code(), Some(1));
    let outcome = &serde_json::from_str::<Value>(&replayed.stdout).unwrap()["outcome"];
    assert_eq!(
        (&outcome["sent"], &outcome["refusals"][0]["id"]),
        (&json!(1), &json!(1))
    );

    let again = run(&db, "dlq retry --all --wait 90s --output json").await;
    assert_has(&again.stdout, "\"refused\": 1");
    assert_has(
        &refusal(&db, "dlq resolve --all").await,
        "gives up on 1 dead letter",
    );
    assert_has(&refusal(&db, "dlq resolve 1 99 --yes").await, "with id 99");
    assert_has(
        &refusal(&db, "dlq retry --all --pipeline typo").await,
        "does not exist",
    );
    assert_eq!(
        json(&db, "dlq resolve --all --yes").await,
        json!({"resolved": [1]})
    );
    assert_eq!(json(&db, "dlq list").await, json!([]));
}

#[tokio::test]
async fn a_replay_by_id_sends_exactly_those_ids_in_commit_order() {
    let (db, relay) = running().await;
    set_pipeline(&db, "out", "stdout", &json!({})).await;
    let slow = db.client().await;
    publish(&db, 1, 1).await;
    slow.batch_execute("begin; select tide.outbox_publish('orders', '2')")
        .await
        .unwrap();
    publish(&db, 3, 4).await;
    slow.batch_execute("commit").await.unwrap();
    publish(&db, 5, 5000).await;
    until_delivered(&db).await;
    let delivered = relay.lines(5000).await;
    db.sql("select tide.relay_disable('out')").await;
    db.until("select owner is null from tide.relay_pipeline_lag")
        .await;
    publish(&db, 5001, 5002).await;
    db.until("select count(*) = 1 from tide.locate(5002)").await;

    let some = text(&db, "replay out --from-id 2 --to-id 3 --yes").await;
    assert_eq!(some, format!("{}\n{}\n", delivered[1], delivered[3]));
    let all = run(&db, "replay out --until 0s --yes").await;
    assert!(all.stdout.lines().eq(&delivered), "{}", all.stderr);
    assert_has(
        &all.stderr,
        "leaves out 2 messages that the pipeline has yet to deliver",
    );

    assert_has(
        &text(&db, "replay out --until 2020-01-01T00:00:00Z").await,
        "no retained message",
    );
    assert_has(
        &refusal(&db, "replay typo --since 1h").await,
        "does not exist",
    );
    assert_has(
        &refusal(&db, "replay out --since 1h --relay-group-id b").await,
        "never run",
    );
    assert_has(
        &run(&db, "replay out --since 01/02/2025").await.stderr,
        "with its offset",
    );
}

#[tokio::test]
async fn traceparent_passes_through_in_both_directions() {
    const PARENT: &str = "00-4bf92f3577b34da6a3ce929d0e0e4736-00f067aa0ba902b7-01";
    let ((db, _relay), nats) = (running().await, Nats::new().await);
    let formats = ["native", "cloudevents", "debezium", "pg_tide"];
    for format in formats {
        let mut config = nats.sink();
        config["format"] = format.into();
        config["id_prefix"] = format.into();
        set_pipeline(&db, format, "nats", &config).await;
    }
    let (source, headers) = (nats.source(), json!({"traceparent": PARENT}));
    db.sql(&format!(
        "select tide.inbox_create('back');
         select tide.relay_set_inbox('in', 'back', '{source}', p_source => 'nats');
         select tide.outbox_publish('orders', '{{}}', '{headers}')"
    ))
    .await;

    for wire in nats.arrived(formats.len()).await {
        let in_envelope = wire.json()["headers"]["traceparent"].clone();
        let header = wire.headers.get("traceparent").map(String::as_str);
        assert_eq!(header.or(in_envelope.as_str()), Some(PARENT), "{wire:?}");
    }
    db.until("select count(*) = 4 from tide.back_inbox").await;
    let kept = "select array_agg(headers ->> 'traceparent') from tide.back_inbox";
    assert_eq!(db.value::<Vec<String>>(kept).await, [PARENT; 4]);
}
