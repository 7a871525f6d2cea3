//! Leaving takes all of ours and nothing of the application's.

use super::*;

const LEFT_BEHIND: &str = "
    select (select count(*) from pg_namespace where nspname = 'tide')
         + (select count(*) from pg_publication)
         + (select count(*) from pg_replication_slots where database = current_database())
         + (select count(*) from pg_trigger where not tgisinternal)";

#[tokio::test]
async fn uninstall_keeps_the_applications_data_and_leaves_nothing_of_its_own() {
    let (db, relay) = running().await;
    db.sql(
        "create table events (id int primary key, aggregate_id text, type text, payload jsonb);
         create table stock (item text);
         select tide.outbox_attach('orders', 'events'), tide.enable_outbox('stock'),
                tide.create_stream_table('totals', 'select count(*) from stock'),
                tide.inbox_create('mail'), tide.inbox_create('own', 'public'), tide.inbox_create('old');
         select tide.enable_inbox_ordering('own'), tide.relay_set_inbox('in', 'mail'),
                tide.enable_inbox_priority('own', p_priority_column => 'event_type', p_priority_map => '{\"a\": 1}');
         insert into tide.mail_inbox (event_id) values ('a');
         insert into tide.old_inbox (event_id) values ('a'), ('b');
         insert into own_inbox (event_id) values ('a');
         select tide.drop_inbox('old');
         insert into events values (1, 'a', 'placed', '{}');
         create view lags as select * from tide.consumer_lag",
    )
    .await;
    assert_has(&refusal(&db, "uninstall --yes").await, "stop every relay");
    relay.terminate().await;
    db.until("select state = 'idle' and not exists (select from tide.advisory_locks) from tide.slot_status").await;

    assert_has(
        &refusal(&db, "uninstall --yes").await,
        "\"mail_inbox\" holds 1 row",
    );
    let moving = "uninstall --move-inboxes public";
    assert_has(
        &refusal(&db, &format!("{moving} --yes")).await,
        "tide: view public.lags\n",
    );
    db.sql("drop view lags").await;
    let plan = refusal(&db, moving).await;
    for part in [
        "1 undelivered message",
        "triggers off public.events",
        "public.old_inbox (2 rows)",
        "keeps table public.own_inbox",
        "--yes",
    ] {
        assert_has(&plan, part);
    }
    assert_eq!(
        db.value::<i64>("select count(*) from tide.mail_pending")
            .await,
        1
    );

    assert_has(
        &text(&db, &format!("{moving} --yes")).await,
        "Removed pg-tide",
    );
    assert_eq!(db.value::<i64>(LEFT_BEHIND).await, 0);
    db.sql("insert into events values (2, 'a', 'placed', '{}'); insert into stock values ('tea')")
        .await;
    let rows = "select count(*) from (table mail_inbox union all table old_inbox union all table own_inbox) kept, totals";
    assert_eq!(db.value::<i64>(rows).await, 4);
    assert_has(&text(&db, "uninstall").await, "Nothing of pg-tide");
    db.init().await;
}

#[tokio::test]
async fn inboxes_are_dropped_only_when_that_is_asked_for() {
    let db = Database::new().await;
    db.sql("select tide.inbox_create('mail'); insert into tide.mail_inbox (event_id) values ('a')")
        .await;
    let removed = json(&db, "uninstall --drop-inboxes --yes").await;
    assert_eq!(
        removed["tables_dropped"],
        serde_json::json!(["tide.mail_inbox (1 row)"])
    );
    assert_eq!(db.value::<i64>(LEFT_BEHIND).await, 0);
}

#[tokio::test]
async fn a_schema_dropped_by_hand_is_cleared_up_after_and_a_foreign_one_is_left_alone() {
    let db = Database::new().await;
    db.init().await;
    db.sql("drop schema tide cascade").await;
    db.until(
        "select not bool_or(active) from pg_replication_slots where database = current_database()",
    )
    .await;
    assert!(json(&db, "uninstall --yes").await["slot"].is_string());
    assert_eq!(db.value::<i64>(LEFT_BEHIND).await, 0);

    db.sql("create schema tide; create table tide.heights (metres int)")
        .await;
    assert_has(&refusal(&db, "uninstall --yes").await, "did not install");
}
