use super::{column, in_transaction, stored, values, with_inbox};

const SWEEP: &str = "select tide._sweep_inboxes(2)";

#[tokio::test]
async fn only_rows_past_their_retention_go() {
    let db = with_inbox().await;
    db.sql(
        "insert into tide.orders_inbox (event_id, received_at, processed_at, retry_count)
         values ('old', '2020-01-01', '2020-01-01', 0), ('recent', '2020-01-01', now(), 0),
                ('pending', '2020-01-01', null, 2), ('dead', '2020-01-01', null, 3), ('new dead', now(), null, 3)",
    )
    .await;
    let truncate = "select tide.inbox_truncate_processed('orders')";
    assert_eq!(db.value::<i64>(truncate).await, 1);
    db.sql("select tide.inbox_configure('orders', p_dlq_retention_hours => 1)")
        .await;
    assert_eq!(db.value::<i64>(truncate).await, 1);
    assert_eq!(stored(&db).await, ["recent", "pending", "new dead"]);

    let idle = in_transaction(&db).await;
    assert_eq!(column(&idle, SWEEP).await, ["0"]);
    let wrote = "select pg_current_xact_id_if_assigned() is not null";
    assert_eq!(column(&idle, wrote).await, ["false"]);
}

#[tokio::test]
async fn a_sweep_is_bounded_and_passes_over_what_is_locked_broken_or_tracked() {
    let db = with_inbox().await;
    db.sql(
        "select tide.inbox_create('broken'), tide.inbox_create('locked');
         drop table tide.broken_inbox cascade;
         insert into tide.orders_inbox (event_id, processed_at) select n, '2020-01-01' from generate_series(1, 4) n;
         insert into tide.locked_inbox (event_id, processed_at) values ('a', '2020-01-01');
         create table own (id int primary key, processed_at timestamptz); insert into own values (1, '2020-01-01');
         select tide.enable_inbox_tracking('own', 'own')",
    )
    .await;
    let holder = in_transaction(&db).await;
    let hold = "lock tide.locked_inbox in share mode; select from tide.orders_inbox where id = 1 for update";
    holder.batch_execute(hold).await.unwrap();
    for removed in [2, 1, 0] {
        assert_eq!(db.value::<i64>(SWEEP).await, removed);
    }
    holder.batch_execute("commit").await.unwrap();
    assert_eq!(db.value::<i64>(SWEEP).await, 2);
    assert_eq!(values(&db, "select id from own").await, ["1"]);

    db.sql("select tide.inbox_configure('own', p_processed_retention_hours => 1)")
        .await;
    assert_eq!(db.value::<i64>(SWEEP).await, 1);
}
