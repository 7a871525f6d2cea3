//! The names that pg_tide has and that are others here.

use nix::sys::signal::Signal;
use serde_json::json;

use super::*;
use crate::{
    backends::servers::{Broker, Nats},
    sql::fixture::{refusal, run, warnings},
    support::{Output, Relay, free_port, pg_tide, scratch},
};

#[tokio::test]
async fn its_calls_and_views_work() {
    let shop = Shop::open().await;
    let publisher = shop
        .role(
            "old_publisher",
            "select tide.outbox_grant_publish('orders', '{role}')",
        )
        .await;
    let publish = "select tide.outbox_publish('orders', '\"bad\"')";
    run(&publisher, publish).await;
    shop.sql("select tide.outbox_revoke_publish('orders', 'old_publisher')")
        .await;
    refusal(&publisher, publish).await;
    shop.sql(r#"select tide.outbox_create_if_not_exists('other', 48, 5000, 'none'), tide.outbox_create('third', 1, 1, 'daily');
                select tide.inbox_create('copies'); alter table tide.copies_inbox add constraint good check (payload <> '"bad"');
                select tide.relay_set_inbox('typed', 'copies', p_enabled => false);
                select tide.relay_set_outbox_v2('{"name": "copy", "outbox": "orders", "sink_type": "pg_outbox", "config": {"inbox": "copies"}}');
                select tide.outbox_publish_batch('orders', array['"bad"', '3']::jsonb[])"#).await;
    shop.until("select last_change_id = 3 from tide.relay_consumer_offsets where (relay_group_id, pipeline_id) = ('default', 'copy')").await;
    let dead = "select relay_mode, dedup_key, payload, error_kind, attempt_count from tide.relay_dlq where not resolved order by id limit 1";
    assert_eq!(
        rows(&shop, dead).await,
        json!([["forward", "orders:1", "bad", "sink_permanent", 1]])
    );
    let relay = shop.relay.as_ref().unwrap();
    assert_eq!(
        relay
            .metric("pg_tide_relay_dlq_entries_written_total{pipeline=\"copy\"}")
            .await,
        Some(2.0)
    );
    assert_eq!(
        relay.metric("pg_tide_relay_dlq_write_errors_total").await,
        Some(0.0)
    );
    assert!(relay.metric("pg_tide_relay_pool_connections").await >= Some(1.0));
    shop.sql("alter table tide.copies_inbox drop constraint good;
              select tide.dlq_resolve('copy', 'orders:1'), tide.dlq_requeue('copy', 'outbox_orders:2:0')").await;
    shop.until("select bool_and(resolved) from tide.relay_dlq")
        .await;
    let stored = "select event_id = tide.event_id_from_pg_tide('outbox_orders:2:0') from tide.copies_inbox order by 1";
    assert_eq!(rows(&shop, stored).await, json!([[false], [true]]));

    shop.sql("select tide.commit_offset('billing', 'a', 3); select tide.consumer_offset_rewind('billing', 'a', 1)").await;
    assert_eq!(shop.progress().await, (1, 2));
    assert_has(
        shop.error("select tide.consumer_offset_rewind('billing', 'a', 2)")
            .await
            .message(),
        "no rewind",
    );
    for (query, expected) in [
        ("select retention_hours, inline_threshold, enabled from tide.tide_outbox_config where outbox_name = 'other'", json!([48, 5000, true])),
        ("select inbox_name, inbox_schema, max_retries from tide.tide_inbox_config", json!(["copies", "tide", 3])),
        ("select name, enabled, config #> '{source,outbox}' as o, config #> '{sink,inbox}' as i from tide.relay_outbox_config", json!(["copy", true, "orders", "copies"])),
        ("select name, enabled, config -> 'source_type' as s from tide.relay_inbox_config", json!(["typed", false, "stdin"])),
        ("select retained_rows, pending_messages, participant_count, safe_offset, eligible_rows from tide.outbox_retention_status
          where outbox_name = 'orders'", json!([3, 2, 2, 1, 0])),
    ] {
        assert_eq!(rows(&shop, query).await, json!([expected]), "{query}");
    }
    shop.error("delete from tide.tide_outbox_config").await;

    shop.sql("alter table tide.copies_inbox add check (payload <> '4'); alter table tide.dead_letters add check (resolved_at is not null);
              select tide.outbox_publish('orders', '4')").await;
    let counted = || async {
        relay
            .metric("pg_tide_relay_dlq_write_errors_total")
            .await
            .filter(|errors| *errors > 0.0)
    };
    relay.wait_for("the failure to be counted", counted).await;
}

#[tokio::test]
async fn an_inbox_that_has_the_name_of_one_of_its_views_keeps_it() {
    let db = Database::new().await;
    db.sql("select tide.inbox_create('relay')").await;
    db.sql(&schema::script()).await;
    db.sql("select event_id, retry_count from tide.relay_dlq")
        .await;
}

#[tokio::test]
async fn its_config_file_signal_route_and_pipeline_keys_work() {
    let (shop, nats, folder) = (Shop::without_relay().await, Nats::bare().await, scratch());
    let (name, url) = (&nats.name, &nats.sink()["url"]);
    let sink = json!({"url": url, "stream": name, "subject_template": format!("{name}.{{stream_table}}.{{op}}"), "allow_insecure": true});
    let source = json!({"url": url, "stream": name, "subject": format!("{name}.orders.insert"), "queue_group": "relays", "create_stream": false});
    shop.sql(&format!("select tide.inbox_create('back'), tide.relay_set_outbox('out', 'orders', 'nats', '{sink}'), tide.outbox_publish('orders', '1')")).await;
    let file = folder.path().join("relay.toml");
    let keys = "postgres_url = \"${ENV:SHOP_DATABASE}\"\ndiscovery_interval_secs = 30\ndefault_batch_size = 100\nsink_max_inflight = 1000";
    std::fs::write(&file, keys).unwrap();
    let unset = Output::of(pg_tide().arg("--self-test").arg("--config").arg(&file)).await;
    assert_has(&unset.stderr, "\"SHOP_DATABASE\", which postgres_url names");
    let tested = Output::of(
        pg_tide()
            .arg("--self-test")
            .arg("--config")
            .arg(&file)
            .env("SHOP_DATABASE", shop.url()),
    )
    .await;
    assert!(tested.status.success(), "{tested:?}");
    assert_has(&tested.stderr, "\"sink_max_inflight\" is pg_tide's");
    assert!(
        !Database::empty()
            .await
            .cli(&["--self-test"])
            .await
            .status
            .success()
    );

    let relay = Relay::start(&shop).await;
    shop.until("select lag = 0 from tide.relay_pipeline_lag")
        .await;
    relay.signal(Signal::SIGHUP);
    relay.wait_log("SIGHUP").await;
    shop.sql(&format!(
        "select tide.relay_set_inbox('in', 'back', '{source}', p_source => 'nats')"
    ))
    .await;
    shop.until("select count(*) = 1 from tide.back_inbox").await;
    crate::support::eventually("the relay to be healthy", || async {
        (relay.get("/healthz").await.0 == 200).then_some(())
    })
    .await;
}

#[tokio::test]
async fn a_config_that_can_never_run_is_reported_by_its_call_and_by_validate() {
    let shop = Shop::without_relay().await;
    shop.sql("select tide.inbox_create('in')").await;
    let guarded =
        json!({"url": format!("http://127.0.0.1:{}/", free_port()), "ssrf_protection": true});
    let forward = |sink: &str, config: &str| {
        format!("select tide.relay_set_outbox('p', 'orders', '{sink}', '{config}')")
    };
    for (call, sql_says, validate_says) in [
        (
            forward("kafak", "{}"),
            "no sink type \"kafak\"",
            "did you mean \"kafka\"",
        ),
        (
            forward("stdout", r#"{"format": "avro"}"#),
            "\"format\" has a wrong value",
            "\"format\" has a wrong value",
        ),
        (
            forward("stdout", r#"{"ordring": "key"}"#),
            "",
            "did you mean \"ordering\"",
        ),
        (
            forward("webhook", &guarded.to_string()),
            "",
            "is not public",
        ),
    ] {
        assert_has(&warnings(&shop, &call).await, sql_says);
        let checked = shop.cli(&["config", "validate", "--pipeline", "p"]).await;
        assert_eq!(checked.status.code(), Some(1));
        assert_has(&checked.stdout, validate_says);
    }

    // SQL's list of backends and of what they need says what the relay's code says.
    shop.sql("select tide.relay_delete('p');
              select tide.relay_set_outbox('to ' || name, 'orders', name) from jsonb_object_keys(tide._backends('forward')) name;
              select tide.relay_set_inbox('from ' || name, 'in', p_source => name) from jsonb_object_keys(tide._backends('reverse')) name").await;
    let needs: Vec<bool> = shop.value("select array(select tide._backends(direction) -> backend <> '[]' from tide.pipelines order by id)").await;
    let checked: Value = serde_json::from_str(
        &shop
            .cli(&["config", "validate", "--output", "json"])
            .await
            .stdout,
    )
    .unwrap();
    let findings = checked["findings"].as_array().unwrap();
    let lacking = findings
        .iter()
        .map(|it| it["message"].as_str().unwrap().ends_with("is missing"));
    assert_eq!(Vec::from_iter(lacking), needs, "{checked}");
    shop.sql("select tide.relay_set_outbox('unknown', 'orders', 'qqqq')")
        .await;
    let listed = shop
        .cli(&["config", "validate", "--pipeline", "unknown"])
        .await
        .stdout;
    let known: Value = shop.value("select tide._backends('forward')").await;
    let sinks = listed
        .split_once("this build has: ")
        .unwrap()
        .1
        .trim()
        .split(", ");
    assert!(
        sinks.map(str::trim).all(|sink| known.get(sink).is_some()),
        "{listed}"
    );
}

#[tokio::test]
async fn a_sweep_removes_what_is_due() {
    let mut shop = Shop::open().await;
    shop.publish(5).await;
    shop.sql("select tide.commit_offset('billing', 'a', 4)")
        .await;
    shop.stop_relay().await;
    shop.sql("update tide.outboxes set retention_hours = 0")
        .await;
    for (flags, said) in [
        (&["--dry-run"][..], "Would remove 4 messages"),
        (
            &["--batch-size=1", "--max-batches=1"],
            "Removed 1 message from outbox \"orders\"; more are due",
        ),
        (
            &["--batch-size=2", "--outbox=orders"],
            "Removed 3 messages from outbox \"orders\"; \"billing\" has yet",
        ),
    ] {
        assert_has(
            &shop
                .cli(&[&["maintenance", "sweep"], flags].concat())
                .await
                .stdout,
            said,
        );
    }
}
