use std::process::Command;

use serde_json::{Value, json};

use super::{assert_refused, claim, values, with_inbox};
use crate::support::{Database, Output, Postgres, scratch};

#[tokio::test]
async fn any_name_works_in_every_call() {
    let db = Database::new().await;
    db.sql(r#"create schema "My %s Schema""#).await;
    let client = db.client().await;
    for name in ["a-b.c", "Ünï'cödé \"x\"", "%1$s $1 \\", &"n".repeat(55)] {
        let table = pg_tide::pg::quote_ident(&format!("{name}_inbox"));
        let literal = pg_tide::pg::quote_literal(name);
        let sql = format!(
            r#"select tide.create_inbox({literal}, 'My %s Schema');
               select tide.enable_inbox_ordering({literal});
               select tide.enable_inbox_priority({literal}, p_priority_map => '{{"it''s %s": 1}}');
               insert into "My %s Schema".{table} (event_id) values ('it''s'), ('b');
               select tide.inbox_mark_processed({literal}, 'it''s'), tide.inbox_mark_failed({literal}, 'b', '%s');
               select tide.replay_inbox_messages({literal}, '{{b}}'), tide.inbox_truncate_processed({literal});
               select tide.inbox_ordering_gaps({literal}), tide.inbox_status({literal})"#
        );
        db.sql(&sql).await;
        let sql = "select event_id from tide.inbox_claim($1)";
        let claimed = client.query_one(sql, &[&name]).await;
        assert_eq!(claimed.unwrap().get::<_, &str>(0), "b");
        db.sql(&format!("select tide.inbox_drop({literal})")).await;
    }
    let left =
        r#"select relname from pg_class where relnamespace = '"My %s Schema"'::regnamespace"#;
    assert_eq!(values(&db, left).await, [""; 0]);
}

#[tokio::test]
async fn bad_input_raises_with_a_hint_and_changes_nothing() {
    let db = with_inbox().await;
    db.sql(
        "create table tide.taken_dlq (); create view tide.next_orders as select 1;
         select tide.outbox_create('out'), tide.relay_set_outbox('forward', 'out', 'stdout')",
    )
    .await;
    let calls = [
        ("inbox_create(null)", "22004"),
        ("inbox_create('orders')", "42710"),
        ("inbox_create(repeat('é', 28))", "42622"),
        ("inbox_create('taken')", "42P07"),
        ("inbox_create('a', 'nowhere')", "3F000"),
        ("inbox_create('a', 'pg_catalog')", "3F000"),
        ("inbox_create('a', p_max_retries => 0)", "22023"),
        ("inbox_create('a', p_dlq_retention_hours => -1)", "22023"),
        (
            "inbox_configure('orders', p_degraded_age_seconds => -1)",
            "22023",
        ),
        ("inbox_drop('nothing')", "42704"),
        ("inbox_drop(null, true)", "22004"),
        ("drop_inbox('nothing')", "42704"),
        ("inbox_claim('nothing')", "42704"),
        ("inbox_claim('orders', null)", "22023"),
        ("inbox_mark_processed('orders', 'nothing')", "P0002"),
        ("inbox_mark_failed('orders', null, 'e')", "P0002"),
        (
            "replay_inbox_messages('orders', p_processed => true)",
            "22023",
        ),
        ("inbox_health(null)", "22004"),
        ("inbox_status('nothing')", "42704"),
        ("inbox_truncate_processed('nothing')", "42704"),
        ("inbox_is_my_partition('orders', 'a', 4, 4)", "22023"),
        ("inbox_is_my_partition('nothing', 'a', 0, 4)", "42704"),
        ("inbox_ordering_gaps('orders')", "55000"),
        ("enable_inbox_ordering('orders')", "42P07"),
        ("enable_inbox_ordering('orders', 'nothing')", "42703"),
        (
            "enable_inbox_ordering('orders', 'source', 'payload')",
            "42804",
        ),
        ("enable_inbox_priority('orders')", "42804"),
        ("enable_inbox_priority('orders', 'source', '[1]')", "22023"),
        (
            r#"enable_inbox_priority('orders', 'source', '{"a": 1.5}')"#,
            "22023",
        ),
        ("grant_inbox('nobody at all', 'orders')", "42704"),
        ("relay_set_inbox('p', 'nothing')", "42704"),
        ("relay_set_inbox('forward', 'orders')", "42710"),
        ("relay_set_inbox('p', 'orders', '[]')", "22023"),
        (
            "relay_set_inbox('p', 'orders', p_idempotent => null)",
            "22004",
        ),
        (
            r#"relay_set_inbox_v2('{"name": "p", "inbx": "orders"}')"#,
            "22023",
        ),
    ];
    assert_refused(&db.client().await, &calls).await;
    assert_eq!(
        values(&db, "select name from tide.inboxes").await,
        ["orders"]
    );
}

#[tokio::test]
async fn dropping_waits_for_pipelines_and_keeps_the_table_if_asked() {
    let db = with_inbox().await;
    db.sql("select tide.relay_set_inbox('in', 'orders')").await;
    assert_refused(&db.client().await, &[("inbox_drop('orders')", "2BP01")]).await;

    db.sql(
        "select tide.relay_delete('in'), tide.drop_inbox('orders'), tide.inbox_drop('orders', true);
         select tide.inbox_create('a'), tide.inbox_create('b'), tide.inbox_create('c');
         select tide.inbox_drop('a'), tide.drop_inbox('b', p_cascade => true);
         drop table tide.c_inbox cascade",
    )
    .await;
    assert_refused(&db.client().await, &[("inbox_claim('c')", "42P01")]).await;
    db.sql("select tide.inbox_drop('c')").await;
    let left = "select relname from pg_class
                where relname ~ '^(orders|[abc]|_inbox)_' and relkind in ('r', 'v')";
    assert_eq!(values(&db, left).await, ["orders_inbox"]);
}

#[tokio::test]
async fn a_pipelines_config_can_be_read_and_set_again_without_a_restart() {
    let db = with_inbox().await;
    let config = json!({
        "name": "in", "inbox": "orders", "source": "webhook", "config": {"port": 1},
        "batch_size": 5, "enabled": false, "max_retries": 0, "idempotent": false,
    });
    let set = format!("select tide.relay_set_inbox_v2('{config}');");
    db.sql(&set.repeat(2)).await;
    let read: Value = db.value("select tide.relay_get_config('in')").await;
    assert_eq!(read, config);
    assert_eq!(
        db.value::<i64>("select revision from tide.pipelines").await,
        0
    );
}

#[tokio::test]
async fn inboxes_survive_a_dump_and_restore() {
    // Only the default build comes with a pg_dump of its own version.
    let postgres = Postgres::start_default().await;
    let db = postgres.database().await;
    db.sql("select tide.inbox_create('orders')").await;
    db.client_as("dumped worker").await;
    db.sql(
        "select tide.enable_inbox_ordering('orders'), tide.relay_set_inbox('in', 'orders');
         select tide.grant_inbox('dumped worker', 'orders');
         insert into tide.orders_inbox (event_id, aggregate_id) values ('1', 'a'), ('2', 'a');
         create table own (id uuid primary key, processed_at timestamptz);
         select tide.enable_inbox_tracking('own', 'own')",
    )
    .await;
    let (copy, folder) = (postgres.empty_database().await, scratch());
    let file = folder.path().join("dump.sql");
    for (program, url) in [("pg_dump", db.url()), ("psql", copy.url())] {
        let mut command = Command::new(db.postgres.bin(program));
        let output = Output::of(command.arg("-f").arg(&file).args(["-d", &url])).await;
        assert!(
            output.status.success() && output.stderr.is_empty(),
            "{output:?}"
        );
    }

    copy.sql("select tide.inbox_configure('orders', 5), tide.inbox_create('later')")
        .await;
    assert_eq!(
        claim(&copy.client_as("dumped worker").await, 9).await,
        ["1"]
    );
    let tables = "select jsonb_array_elements(tide.inbox_status()) ->> 'table'";
    let expected = ["tide.later_inbox", "tide.orders_inbox", "public.own"];
    assert_eq!(values(&copy, tables).await, expected);
}
