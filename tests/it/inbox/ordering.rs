use futures_util::future::join_all;

use super::{claim, column, in_transaction, values, with_inbox};
use crate::support::Database;

/// `events` selects the aggregate and the sequence number, which together make the event id.
async fn ordered(events: &str) -> Database {
    let db = with_inbox().await;
    db.sql(&format!(
        "alter table tide.orders_inbox add seq bigint;
         select tide.enable_inbox_ordering('orders', p_sequence_column => 'seq');
         insert into tide.orders_inbox (event_id, aggregate_id, seq)
         select concat(a, n), a, n from ({events}) events(a, n)"
    ))
    .await;
    db
}

#[tokio::test]
async fn eight_workers_handle_each_aggregate_in_sequence_and_each_event_once() {
    let shuffled =
        "select 'a' || a || '-', n from generate_series(1, 20) a, generate_series(1, 40) n
                    order by md5(a || '/' || n)";
    let db = ordered(shuffled).await;
    db.sql(
        "select tide.inbox_configure('orders', p_max_retries => 1000);
         create table handled (turn serial, worker int, aggregate text, seq bigint)",
    )
    .await;
    let work = async |worker: u64| {
        let (client, mut random) = (db.client().await, fastrand::Rng::with_seed(worker));
        while !column(&client, "select 1 from tide.orders_pending limit 1")
            .await
            .is_empty()
        {
            client.batch_execute("begin").await.unwrap();
            for id in claim(&client, random.usize(1..5)).await {
                let sql = match random.u8(..10) {
                    0 => format!("select tide.inbox_mark_failed('orders', '{id}', 'again')"),
                    _ => format!(
                        "insert into handled (worker, aggregate, seq)
                         select {worker}, aggregate_id, seq from tide.orders_inbox where event_id = '{id}';
                         select tide.inbox_mark_processed('orders', '{id}')"
                    ),
                };
                client.batch_execute(&sql).await.unwrap();
            }
            let end = if random.u8(..10) == 0 {
                "rollback"
            } else {
                "commit"
            };
            client.batch_execute(end).await.unwrap();
        }
    };
    join_all((0..8).map(work)).await;

    let turns = "select string_agg(seq::text, ' ' order by turn) from handled group by aggregate";
    let in_sequence: Vec<_> = (1..=40).map(|n| n.to_string()).collect();
    assert_eq!(values(&db, turns).await, vec![in_sequence.join(" "); 20]);
    assert_eq!(
        db.value::<i64>("select count(distinct worker) from handled")
            .await,
        8
    );
}

#[tokio::test]
async fn a_dead_letter_blocks_its_aggregate_unless_told_otherwise() {
    let db =
        ordered("values ('a', 2), ('a', 1), ('b', null), ('b', 1), (null, 8), (null, 7)").await;
    let client = db.client().await;
    let next = async || {
        let claimed = claim(&client, 9).await;
        assert_eq!(
            column(&client, "select event_id from tide.next_orders").await,
            claimed
        );
        claimed
    };
    assert_eq!(next().await, ["a1", "b1", "8", "7"]);
    db.sql(&"select tide.inbox_mark_failed('orders', 'a1', 'no');".repeat(3))
        .await;
    assert_eq!(next().await, ["b1", "8", "7"]);
    db.sql(
        "select tide.enable_inbox_ordering('orders', null, 'seq', p_dead_letters_block => false)",
    )
    .await;
    assert_eq!(next().await, ["a2", "b1", "8", "7"]);
}

#[tokio::test]
async fn times_order_an_aggregate_and_ties_go_by_arrival() {
    let db = ordered("values ('a', 3), ('a', 1), ('b', 1), ('b', 2)").await;
    db.sql(
        "update tide.orders_inbox set received_at = '2020-01-01' where event_id = 'b2';
         select tide.enable_inbox_ordering('orders', 'aggregate_id', 'received_at')",
    )
    .await;
    assert_eq!(claim(&db.client().await, 9).await, ["a3", "b2"]);
    let gaps = "select g.event_id || ' ' || problem from tide.inbox_ordering_gaps('orders') g";
    assert_eq!(values(&db, gaps).await, ["b2 out_of_order"]);
}

#[tokio::test]
async fn a_long_queue_of_one_aggregate_hides_no_other() {
    // Few aggregates behind it, and more than a first look takes in.
    for others in [3, 900] {
        let db = ordered(&format!(
            "select 'busy', n from generate_series(1, 1000) n
             union all select 'z' || 1000 - a || '-', 1 from generate_series(1, {others}) a"
        ))
        .await;
        let (first, second) = (in_transaction(&db).await, in_transaction(&db).await);
        assert_eq!(claim(&first, 2).await, ["busy1", "z999-1"]);
        assert_eq!(claim(&second, 2).await, ["z998-1", "z997-1"]);
    }
}

#[tokio::test]
async fn priority_chooses_between_aggregates_and_never_within_one() {
    let db = ordered("values ('a', 1), ('a', 2), ('b', 1)").await;
    db.sql(r#"select tide.enable_inbox_priority('orders', 'event_id', '{"a2": 1, "b1": 2}')"#)
        .await;
    assert_eq!(claim(&db.client().await, 9).await, ["b1", "a1"]);
}

#[tokio::test]
async fn the_gap_report_names_holes_and_late_arrivals() {
    let db = ordered("values ('a', 1), ('a', 4), ('b', 2), ('b', 1), ('c', 7), ('c', 8)").await;
    let gaps = "select g from tide.inbox_ordering_gaps('orders') g";
    let expected = ["(a,missing,a4,4,1)", "(b,out_of_order,b1,1,2)"];
    assert_eq!(values(&db, gaps).await, expected);
}
