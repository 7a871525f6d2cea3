use super::{assert_refused, claim, in_transaction, values};
use crate::support::Database;

#[tokio::test]
async fn the_calls_work_over_the_applications_table_and_leave_it_as_it_is() {
    let db = Database::new().await;
    db.sql(
        r#"create type kind as enum ('placed', 'paid');
           create table "In" ("Msg" bigint primary key, done timestamp, type kind, tries smallint,
                              error varchar(40), account int, body json, created_at timestamptz);
           insert into "In" ("Msg", type, account, body, created_at)
           values (30, 'placed', 1, '{"n": 1}', '2020-01-01'), (20, 'paid', 1, null, '2020-01-02'),
                  (10, 'paid', 2, null, '2020-01-03');
           select tide.enable_inbox_tracking('orders', '"In"', p_id_column => 'Msg', p_processed_at_column => 'done',
                                             p_retry_count_column => 'tries', p_payload_column => 'body', p_max_retries => 1)"#,
    )
    .await;
    let client = db.client().await;
    assert_eq!(claim(&client, 9).await, ["30", "20", "10"]);
    let first = "select event_type || payload::text from tide.inbox_claim('orders', 1)";
    assert_eq!(values(&db, first).await, [r#"placed{"n": 1}"#]);

    db.sql(
        r#"select tide.enable_inbox_ordering('orders', 'account');
           select tide.enable_inbox_priority('orders', p_priority_map => '{"paid": 1}')"#,
    )
    .await;
    let worker = in_transaction(&db).await;
    assert_eq!(claim(&worker, 1).await, ["10"]);
    assert_eq!(claim(&client, 9).await, ["30"]);
    worker.batch_execute("rollback").await.unwrap();

    db.sql("select tide.inbox_mark_processed('orders', '30'), tide.inbox_mark_failed('orders', '10', 'no')").await;
    assert_eq!(
        values(&db, r#"select "Msg" from tide.next_orders"#).await,
        ["20"]
    );
    assert_eq!(
        values(&db, "select error from tide.orders_dlq").await,
        ["no"]
    );
    let calls = "select concat_ws(' ', tide.inbox_health('orders') -> 'dlq_count',
                                  tide.replay_inbox_messages('orders', '{10}'))";
    assert_eq!(values(&db, calls).await, ["1 1"]);

    db.sql("select tide.inbox_drop('orders')").await;
    let shape = r#"select concat_ws(' ', relnatts, (select count(*) from pg_index where indrelid = c.oid),
                                    (select count(*) from "In")) from pg_class c where relname = 'In'"#;
    assert_eq!(values(&db, shape).await, ["8 1 3"]);
}

#[tokio::test]
async fn a_table_that_cannot_serve_is_refused() {
    let db = Database::new().await;
    db.sql(
        "create table t (id int primary key, ref text, processed_at timestamptz, done boolean);
         create view v as table t; insert into t values (1);
         select tide.enable_inbox_tracking('orders', 't')",
    )
    .await;
    let calls = [
        ("enable_inbox_tracking('a', null)", "42809"),
        ("enable_inbox_tracking('a', 'v')", "42809"),
        ("enable_inbox_tracking('a', 't', 'ref')", "42P16"),
        ("enable_inbox_tracking('a', 't', 'id', 'done')", "42804"),
        (
            "enable_inbox_tracking('a', 't', p_event_type_column => 'x')",
            "42703",
        ),
        ("enable_inbox_tracking('orders', 't')", "42710"),
        (
            "inbox_mark_failed('orders', '1', 'nowhere to count it')",
            "42703",
        ),
    ];
    assert_refused(&db.client().await, &calls).await;
    let whole_row = "select payload ->> 'id' from tide.inbox_claim('orders')";
    assert_eq!(values(&db, whole_row).await, ["1"]);
}

#[tokio::test]
async fn rows_that_arrived_together_go_by_their_event_ids() {
    let db = Database::new().await;
    db.sql(
        "create table t (event_id text primary key, aggregate_id text, processed_at timestamptz,
                         created_at timestamptz default now());
         insert into t (event_id, aggregate_id) values ('c', 'x'), ('a', 'x'), ('b', 'x');
         select tide.enable_inbox_tracking('orders', 't');
         select tide.enable_inbox_ordering('orders')",
    )
    .await;
    assert_eq!(claim(&db.client().await, 9).await, ["a"]);
    let next = "select event_id from tide.next_orders";
    assert_eq!(values(&db, next).await, ["a"]);
}
