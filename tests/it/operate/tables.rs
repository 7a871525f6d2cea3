//! A table that stops feeding its outbox is named, with a fix that works.

use super::*;
use crate::sql::fixture::warnings;

const PARTITIONED: &str = "(id int, cart text, payload jsonb) partition by list (id)";

async fn faults(db: &Database) -> Vec<(String, String)> {
    let sql = "select problem, fix from tide._feed_health() where problem is not null";
    let rows = db.client().await.query(sql, &[]).await.unwrap();
    rows.iter().map(|row| (row.get(0), row.get(1))).collect()
}

#[tokio::test]
async fn status_doctor_the_page_and_a_metric_name_a_table_that_was_swapped() {
    let (db, relay) = running().await;
    db.sql("create table events (id int, payload jsonb); select tide.outbox_attach('orders', 'events')").await;
    let metric = r#"pg_tide_relay_table_feeding{outbox="orders",table="public.events"}"#;
    assert_eq!(relay.metric(metric).await, Some(1.0));

    db.sql("drop table events; create table events (id int, payload jsonb)")
        .await;
    assert_eq!(relay.metric(metric).await, Some(0.0));
    let fix = "SELECT tide.outbox_attach('orders', 'public.events');";
    assert_has(&run(&db, "status").await.stdout, fix);
    assert_has(&relay.get("/status.json").await.1, fix);
    let doctor = run(&db, "doctor").await;
    assert_has(&doctor.stdout, fix);
    assert!(!doctor.status.success());
}

#[tokio::test]
async fn each_way_to_stop_feeding_has_a_fix_that_keeps_the_settings() {
    let db = Database::new().await;
    db.sql(&format!(
        "{OUTBOX}; create table events {PARTITIONED}; create table rest partition of events default;
         select tide.outbox_attach('orders', 'events', p_key_column => 'cart', p_always => true)"
    ))
    .await;
    let anew =
        format!("create table events {PARTITIONED}; create table rest partition of events default");
    let damages = [
        (
            "alter table events disable trigger tide_publish_1".into(),
            "on public.events is disabled",
        ),
        (
            "alter table rest disable trigger tide_publish_1".into(),
            "on public.rest is disabled",
        ),
        (
            "alter table rest enable trigger tide_publish_1".into(),
            "does not fire for a replica",
        ),
        (
            "drop trigger tide_publish_1 on events".into(),
            "triggers were dropped",
        ),
        (format!("drop table events; {anew}"), "made anew"),
        (
            format!(
                "alter table events rename to old; alter table rest rename to old_rest; {anew}"
            ),
            "place of public.old",
        ),
    ];
    for (n, (damage, cause)) in damages.iter().enumerate() {
        db.sql(damage).await;
        let found = faults(&db).await;
        assert_has(&found[0].0, cause);
        db.sql(&format!(
            "{} insert into events values ({n}, 'c', '1')",
            found[0].1
        ))
        .await;
        assert_eq!(faults(&db).await, [], "{damage}");
    }
    let keyed = "select count(*) from tide.messages where headers ->> 'aggregate_id' = 'c'";
    assert_eq!(db.value::<i64>(keyed).await, 6);

    let again =
        "alter table rest disable trigger user; select tide.outbox_attach('orders', 'events')";
    assert_has(&warnings(&db, again).await, "were not published");

    db.sql("alter table events rename to renamed").await;
    assert_eq!(faults(&db).await, []);
    db.sql("create view events as table renamed").await;
    assert_eq!(faults(&db).await, []);
    db.sql("create or replace view events as table old").await;
    assert_has(&faults(&db).await[0].0, "is now a view");
    db.sql("drop view events; drop table renamed").await;
    assert_has(&faults(&db).await[0].1, "outbox_detach('orders')");
    db.sql("select tide.outbox_detach('orders')").await;
    assert_eq!(faults(&db).await, []);
    assert!(
        db.value::<bool>("select to_regproc('tide._publish_row_1') is null")
            .await
    );
}

#[tokio::test]
async fn a_table_that_publishes_its_changes_is_watched_until_that_is_ended_on_purpose() {
    let db = Database::new().await;
    db.sql(
        "create table stock (n int); select tide.create_stream_table('totals', 'select count(*) from pg_am');
         select tide.enable_outbox('stock'), tide.enable_outbox('totals'); select tide.drop_stream_table('totals')",
    )
    .await;
    for damage in [
        "alter table stock disable trigger tide_change_update",
        "drop trigger tide_change_delete on stock",
        "alter table stock rename to old; create table stock (n int)",
        "drop table stock; create table stock (n int)",
    ] {
        db.sql(damage).await;
        let found = faults(&db).await;
        assert_has(&found[0].0, "public.stock no longer publishes");
        db.sql(&found[0].1).await;
        assert_eq!(faults(&db).await, [], "{damage}");
    }
    db.sql("select tide.disable_outbox('stock'); drop table stock")
        .await;
    assert_eq!(faults(&db).await, []);
}
