//! Standbys: promoted, synchronous, and away.

use super::{
    rig::{Evidence, Rig},
    steps::*,
};
use crate::support::{Database, OWNER, Postgres, Relay, eventually};

async fn make_synchronous(primary: &Postgres, names: &str) {
    let set = format!("alter system set synchronous_standby_names = '{names}'");
    primary.sql(&set).await;
    primary.sql("select pg_reload_conf()").await;
}

async fn until_standby_is_synchronous(db: &Database) {
    let client = db.superuser().await;
    let sql = "select from pg_stat_replication where sync_state = 'sync'";
    let find = || async { client.query_opt(sql, &[]).await.unwrap() };
    eventually("a synchronous standby", find).await;
}

/// From version 17 it has a copy of our slot.
async fn standby_of(db: &Database) -> Postgres {
    let primary = &db.postgres;
    if primary.major_version() < 17 {
        return primary.standby().await;
    }
    primary
        .sql("select pg_create_physical_replication_slot('standby', true)")
        .await;
    let settings = [
        "primary_slot_name = 'standby'",
        "hot_standby_feedback = on",
        "sync_replication_slots = on",
    ];
    let standby = primary.standby_with(&settings).await;
    // Only now: a standby that had copied this would wait for itself once it is promoted.
    primary
        .sql("alter system set synchronized_standby_slots = 'standby'")
        .await;
    primary.sql("select pg_reload_conf()").await;
    standby
}

/// The copy is usable once the slot has passed the point at which the standby began.
async fn until_slot_is_synced(primary: &Postgres, standby: &Postgres) {
    let client = standby.superuser().await;
    let sql = "select from pg_replication_slots where synced and not temporary";
    eventually("the slot to be synced", || async {
        primary.sql("select pg_log_standby_snapshot()").await;
        client.query_opt(sql, &[]).await.unwrap()
    })
    .await;
}

async fn promote_under_load(is_synchronous: bool) -> Evidence {
    let primary = Postgres::start().await;
    let mut rig = Rig::start(primary.database().await).await;
    let standby = standby_of(&rig.db).await;
    if is_synchronous {
        make_synchronous(&primary, "standby").await;
        until_standby_is_synchronous(&rig.db).await;
    }
    // The standby comes first, so the relay has to look for the primary both times.
    let hosts = format!("127.0.0.1:{},127.0.0.1:{}", standby.port, primary.port);
    let url = format!("postgres://{OWNER}@{hosts}/{}", rig.db.name);
    let relay = Relay::builder(&rig.db).url(url).start().await;
    relay.ready().await;
    let keeps_slot = primary.major_version() >= 17;
    if keeps_slot {
        until_slot_is_synced(&primary, &standby).await;
    }
    rig.load.raise_quota(rig.load.committed() + 5000);
    rig.flows().await;

    primary.crash().await;
    standby.promote().await;
    rig.load.fail_over(&standby);
    rig.db = rig.db.on(&standby);
    relay.wait_log("promoted or restored").await;
    rig.flows().await;
    let slots_lost = usize::from(!keeps_slot);
    let evidence = rig.finish(slots_lost, &[]).await;
    assert_eq!(evidence.history.repairs, slots_lost);
    evidence
}

#[tokio::test]
async fn after_a_promotion_under_load_all_that_the_new_primary_holds_is_delivered() {
    let evidence = promote_under_load(false).await;
    evidence.verdict().assert_sound("after the promotion");
}

#[tokio::test]
async fn with_a_synchronous_standby_a_promotion_erases_nothing_that_was_delivered() {
    let mut evidence = promote_under_load(true).await;
    evidence.history.erased.clear();
    evidence.verdict().assert_sound("after the promotion");
}

/// The payloads that the pipeline with this `id_prefix` has delivered, once it has reached `last`.
async fn delivered(relay: &Relay, prefix: &str, last: Option<i64>) -> Vec<i64> {
    relay
        .wait_for("a delivery", || async {
            let lines = parse(&relay.output()).into_iter();
            let own = lines.filter(|line| line["event_id"].as_str().unwrap().starts_with(prefix));
            let payloads: Vec<i64> = own.map(|line| line["payload"].as_i64().unwrap()).collect();
            last.is_none_or(|last| payloads.contains(&last))
                .then_some(payloads)
        })
        .await
}

#[tokio::test]
async fn while_a_synchronous_standby_is_away_nothing_it_lacks_is_delivered_or_skipped() {
    let primary = Postgres::start().await;
    let db = orders_to_stdout(primary.database().await).await;
    // This one does not wait, which shows that the relay has had each message in hand.
    let eager = r#"{"wait_visible": false, "id_prefix": "eager-"}"#;
    db.sql(&format!(
        "select tide.relay_set_outbox('eager', 'orders', 'stdout', '{eager}')"
    ))
    .await;
    let standby = primary.standby().await;
    make_synchronous(&primary, "standby").await;
    until_standby_is_synchronous(&db).await;
    let relay = Relay::start(&db).await;
    publish(&db, 1).await;
    until_checkpointed(&db).await;

    standby.stop_fast().await;
    let visible_at_once = format!("set synchronous_commit = local; {}", publishing(2));
    db.sql(&visible_at_once).await;
    let client = db.client().await;
    let waiting = tokio::spawn(async move { client.batch_execute(&publishing(3)).await });
    assert_eq!(delivered(&relay, "eager-", Some(3)).await, [1, 2, 3]);
    let flush_is_waiting = "select true from pg_stat_activity
                            where application_name = 'pg-tide ledger' and wait_event = 'SyncRep'";
    db.until(flush_is_waiting).await;
    relay.kill().await;
    assert_eq!(delivered(&relay, "orders", None).await, [1]);

    // A takeover cancels that wait, which makes the ledger's commit visible but not replicated.
    let relay = Relay::start(&db).await;
    relay.ready().await;
    db.until(flush_is_waiting).await;
    assert_eq!(delivered(&relay, "orders", None).await, [0; 0]);

    standby.restart().await;
    waiting.await.unwrap().unwrap();
    assert_eq!(delivered(&relay, "orders", Some(3)).await, [2, 3]);
    let dead_letters = "select count(*) from tide.dead_letters";
    assert_eq!(db.value::<i64>(dead_letters).await, 0);
}

#[tokio::test]
async fn a_wildcard_for_the_synchronous_standby_is_refused_with_the_fix() {
    let db = orders_to_stdout(Postgres::start().await.database().await).await;
    make_synchronous(&db.postgres, "*").await;
    let is_set = "select current_setting('synchronous_standby_names') = '*'";
    db.until(is_set).await;

    let relay = Relay::start(&db).await;
    assert!(!relay.exited().await.success());
    let log = relay.log();
    assert!(log.contains("can pick pg-tide as a standby"), "{log}");
    assert!(log.contains("ALTER SYSTEM SET synchronous_standby_names"));
}
