//! Tables that hold a query's result.

use serde_json::json;

use super::{
    changes::assert_replay_rebuilds,
    fixture::{Shop, refusal, run},
};

const SALES: &str = "create table sales (region text, amount int);
                     insert into sales values ('north', 1), ('south', 2), (null, 3)";
const TOTALS: &str = "'select region, sum(amount) as total from sales group by region;'";

#[tokio::test]
async fn a_refresh_is_one_message_with_only_the_difference() {
    let shop = Shop::open().await;
    shop.sql(&format!(
        "{SALES}; select tide.create_stream_table('totals', {TOTALS});
         create unique index on totals (region);
         select tide.enable_outbox('totals', p_inline_rows => 10, p_publish_existing => true)"
    ))
    .await;
    let refresh = "select tide.refresh_stream_table('totals')";
    assert_eq!(shop.value::<i64>(refresh).await, 0);
    shop.sql("insert into sales values ('north', 10)").await;
    assert_eq!(shop.value::<i64>(refresh).await, 2);
    let change = "jsonb_build_array(payload -> 'deleted', payload -> 'inserted')";
    assert_eq!(
        shop.messages("totals", change).await[1..],
        [json!([[{"region": "north", "total": 1}], [{"region": "north", "total": 11}]])]
    );

    for change in [
        "insert into sales select 'r' || i % 30, i from generate_series(1, 200) i",
        "delete from sales where amount % 3 = 0",
        "update sales set region = 'south' where amount > 150",
    ] {
        shop.sql(&format!("{change}; {refresh}")).await;
    }
    assert_eq!(shop.messages("totals", "payload").await.len(), 5);
    assert_replay_rebuilds(&shop, "totals").await;
    let stale = "select count(*) from ((table totals except all table totals_query)
                                       union all (table totals_query except all table totals)) d";
    assert_eq!(shop.value::<i64>(stale).await, 0);
}

#[tokio::test]
async fn duplicate_rows_and_types_without_equality_are_kept() {
    let shop = Shop::without_relay().await;
    shop.sql("create schema reports; create table t (n int); insert into t values (1), (1), (1);
              select tide.create_stream_table('reports.same', 'select to_json(n) as q, null::int as t from t -- all');
              delete from t where ctid = '(0,1)'").await;
    assert_eq!(
        shop.value::<i64>("select tide.refresh_stream_table('reports.same')")
            .await,
        1
    );
    assert_eq!(
        shop.value::<i64>("select count(*) from reports.same").await,
        2
    );
    shop.sql("select tide.drop_stream_table('reports.same'); drop schema reports")
        .await;
}

#[tokio::test]
async fn the_relay_refreshes_on_schedule_and_records_a_failure() {
    let shop = Shop::open().await;
    shop.sql(&format!(
        "{SALES}; select tide.create_stream_table('shares', 'select 6 / amount as share from sales', '1s');
         insert into sales values ('west', 0)"
    ))
    .await;
    shop.until("select last_error = 'division by zero' and due_at > last_error_at from tide.stream_table_status").await;
    shop.sql("update sales set amount = 6 where amount = 0")
        .await;
    shop.until("select count(*) = 4 from shares").await;
    shop.until("select last_error is null from tide.stream_table_status")
        .await;
}

#[tokio::test]
async fn the_query_runs_as_its_creator_whoever_refreshes() {
    let shop = Shop::open().await;
    let analyst = shop.admin("analyst").await;
    shop.sql("create table salaries (amount int)").await;
    let peek = "select tide.create_stream_table('peek', 'table salaries')";
    assert!(
        refusal(&analyst, peek)
            .await
            .message()
            .contains("permission denied")
    );

    run(&analyst, "select tide.create_stream_table('who', 'select current_user::text as who, session_user::text as via', '1s');
                   grant select on who to app").await;
    shop.until("select (who, via) = ('analyst', 'app') from who")
        .await;

    shop.sql("select tide.revoke_admin('analyst')").await;
    shop.until("select last_error like '%of an administrator%' from tide.stream_table_status")
        .await;
}

#[tokio::test]
async fn a_refresh_refuses_whatever_would_run_later_or_with_the_owners_rights() {
    let shop = Shop::without_relay().await;
    let author = shop.admin("author").await;
    run(&author, "select tide.create_stream_table('ticks', 'select clock_timestamp()');
                  create function noop() returns trigger language plpgsql as 'begin return null; end'").await;
    let refresh = "select tide.refresh_stream_table('ticks')";
    for (change, undo, reason) in [
        (
            "alter function ticks_refresh security invoker",
            "alter function ticks_refresh security definer",
            "is not a SECURITY DEFINER function",
        ),
        (
            "create constraint trigger later after insert on ticks initially deferred for each row execute function noop()",
            "drop trigger later on ticks",
            "security-restricted operation",
        ),
    ] {
        run(&author, change).await;
        let error = shop.error(refresh).await;
        assert!(error.message().contains(reason), "{error}");
        run(&author, undo).await;
    }
    assert_eq!(shop.value::<i64>(refresh).await, 2);
}
