//! However a row gets into an attached table it is published once, and attaching is in nobody's way.

use serde_json::json;

use super::fixture::{Shop, client_program, refusal, run};

#[tokio::test]
async fn a_row_that_moves_between_partitions_is_not_published_again() {
    let shop = Shop::without_relay().await;
    shop.sql(
        "create table events (id int, payload jsonb, sent boolean default false) partition by list (sent);
         create table unsent partition of events for values in (false) partition by range (id);
         create table low partition of unsent for values from (0) to (100);
         create table high partition of unsent default;
         create table sent (sent boolean, payload jsonb, id int);
         alter table events attach partition sent for values in (true);
         select tide.outbox_attach('orders', 'events');
         insert into events values (1, '1'), (2, '2'), (3, '3'), (4, '4');
         insert into sent values (true, '5', 5);
         update events set sent = true where id < 3;
         update unsent set id = 103 where id = 3;
         with moved as (update events set sent = false where id = 5 returning id) insert into events select id + 1, '6' from moved;
         update events set payload = '0' where id = 4; delete from events where id = 4; insert into events values (4, '7');
         select set_config('tide.moves_1', 'on', true); insert into events values (1, '8')",
    )
    .await;
    assert_eq!(
        shop.messages("orders", "payload").await,
        [1, 2, 3, 4, 5, 6, 7, 8]
    );
    assert_eq!(
        shop.value::<i64>("select count(*) from tide.moving_rows")
            .await,
        0
    );
}

#[tokio::test]
async fn a_skipped_update_and_a_delete_are_no_move() {
    let shop = Shop::without_relay().await;
    shop.sql(
        "create table events (id int, payload jsonb, tries int) partition by list (id);
         create table rest partition of events default;
         create function skip() returns trigger language plpgsql as $$ begin return null; end $$;
         create trigger zz_skip before update on events for each row execute function skip();
         select tide.outbox_attach('orders', 'events');
         insert into events values (1, '1');
         update events set id = 1; delete from events; insert into events values (1, '1');
         update events set tries = 1; delete from events; insert into events values (1, '2')",
    )
    .await;
    assert_eq!(shop.messages("orders", "payload").await, [1, 1, 2]);
}

#[tokio::test]
async fn upserts_copy_merge_triggers_and_row_security_publish_just_the_rows_that_were_stored() {
    let shop = Shop::without_relay().await;
    let writer = shop.client_as("tenant_writer").await;
    shop.sql(
        "create table events (id int primary key, payload jsonb);
         create function edit() returns trigger language plpgsql as
             $$ begin new.payload := to_jsonb(new.id); return case when new.id <> 13 then new end; end $$;
         create trigger zz_edit before insert on events for each row execute function edit();
         alter table events enable row level security;
         create policy unseen on events for insert with check (id < 100);
         grant insert on events to tenant_writer;
         select tide.outbox_attach('orders', 'events');
         insert into events values (1), (13);
         insert into events values (1), (2) on conflict do nothing;
         insert into events values (2), (3) on conflict (id) do update set payload = '0'",
    )
    .await;
    client_program(
        &shop,
        "psql",
        &["-Xc", r"\copy events (id) from program 'seq 4 5'"],
    )
    .await;
    run(&writer, "insert into events values (6)").await;
    refusal(&writer, "insert into events values (100)").await;
    shop.sql(match shop.postgres.major_version() {
        14 => "insert into events values (7)",
        _ => {
            "merge into events using (values (6), (7)) given(n) on id = n
              when matched then update set payload = '0' when not matched then insert values (n)"
        }
    })
    .await;
    assert_eq!(
        shop.messages("orders", "payload").await,
        [1, 2, 3, 4, 5, 6, 7]
    );
}

#[tokio::test]
async fn the_writers_settings_change_no_message() {
    let shop = Shop::without_relay().await;
    shop.sql(
        r"create table events (id timestamptz, aggregate_id bytea, type text, payload text, ratio float8, span interval, days daterange);
          select tide.outbox_attach('orders', 'events', p_header_columns => '{ratio,span,days}');
          create function public.jsonb_strip_nulls(jsonb) returns jsonb return '{}'::jsonb;
          create domain public.jsonb as int; create domain public.bytea as int; create domain public.regtype as int;
          set timezone = 'Asia/Tokyo'; set datestyle = 'German'; set intervalstyle = 'iso_8601'; set bytea_output = 'escape';
          set extra_float_digits = -10; set search_path = public, pg_catalog;
          insert into events values ('2030-01-02 03:04Z', '\x41', 'a', '1', 0.1234567890123, '1 day', '[2030-01-02,)')",
    )
    .await;
    assert_eq!(
        shop.messages("orders", "headers").await,
        [
            json!({"event_id": "2030-01-02T03:04:00+00:00", "event_source": "orders", "aggregate_id": "\\x41",
            "event_type": "a", "ratio": "0.1234567890123", "span": "1 day", "days": "[2030-01-02,)"})
        ]
    );
}

#[tokio::test]
async fn as_a_replica_the_view_publishes_and_so_does_a_table_attached_always() {
    let shop = Shop::without_relay().await;
    shop.sql(
        "create table events (id int, payload jsonb) partition by list (id);
         create table early partition of events for values in (0, 1);
         select tide.outbox_attach('orders', 'events')",
    )
    .await;
    let loader = shop.superuser().await;
    run(
        &loader,
        "set session_replication_role = replica; insert into events values (0, '0')",
    )
    .await;
    shop.sql(
        "select tide.outbox_attach('orders', 'events', p_always => true);
         create table late partition of events default",
    )
    .await;
    run(&loader, "begin; insert into events values (1, '1'), (2, '2');
                  insert into tide.tide_outbox_messages (outbox_name, payload) values ('orders', '3'), ('orders', '4')").await;
    let role = loader.query_one("show session_replication_role", &[]).await;
    assert_eq!(role.unwrap().get::<_, &str>(0), "replica");
    run(&loader, "commit").await;
    assert_eq!(shop.messages("orders", "payload").await, [1, 2, 3, 4]);
}

#[tokio::test]
async fn attaching_again_with_no_change_locks_and_writes_nothing() {
    let shop = Shop::without_relay().await;
    let attach = "select tide.outbox_attach('orders', 'events', p_always => true, p_stamp_dispatched => true, p_publish_existing => true)";
    shop.sql(&format!(
        "create table events (id int, payload jsonb, sent boolean) partition by list (id);
         create table rest partition of events default; {attach}"
    ))
    .await;
    let (migration, starting) = (shop.client().await, shop.client().await);
    run(
        &migration,
        "begin; insert into events values (1, '1'); lock events",
    )
    .await;
    run(
        &starting,
        &format!("begin read only; set lock_timeout = '1s'; {attach}"),
    )
    .await;
    run(&migration, "commit").await;
    assert!(shop.value::<bool>("select sent from events").await);
}

#[tokio::test]
async fn the_owner_of_a_table_that_somebody_else_attached_can_add_partitions() {
    let shop = Shop::without_relay().await;
    let (owner, heir) = (
        shop.client_as("table_owner").await,
        shop.client_as("table_heir").await,
    );
    let root = shop.superuser().await;
    run(
        &root,
        "grant create on schema public to table_owner, table_heir",
    )
    .await;
    run(
        &owner,
        "create table events (id int, payload jsonb, sent_at timestamptz) partition by list (id)",
    )
    .await;
    run(
        &root,
        "select tide.outbox_attach('orders', 'events', p_stamp_dispatched => true)",
    )
    .await;
    let add = |n: i32| {
        format!(
            "create table part_{n} partition of events for values in ({n}); insert into events values ({n}, '{n}')"
        )
    };
    run(&owner, &add(1)).await;

    run(&root, "alter table events owner to table_heir").await;
    shop.init().await;
    run(&heir, &add(2)).await;
    assert_eq!(shop.messages("orders", "payload").await, [1, 2]);
    let kept = "select has_function_privilege('table_owner', 'tide._publish_row_1()', 'execute')";
    assert!(!shop.value::<bool>(kept).await);
}

#[tokio::test]
async fn a_session_goes_on_inserting_and_updating_after_columns_change_their_types() {
    let shop = Shop::without_relay().await;
    shop.sql(
        "create table events (id int, aggregate_id varchar(9), payload jsonb, sent boolean) partition by list (sent);
         create table sent partition of events for values in (true); create table unsent partition of events default;
         select tide.outbox_attach('orders', 'events');
         insert into events values (1, 'a', '1'); update events set sent = true;
         alter table events alter id type bigint, alter aggregate_id type text, alter payload type text;
         insert into events values (2, 'a', '2'); update events set sent = true",
    )
    .await;
    assert_eq!(shop.messages("orders", "payload").await, [1, 2]);
}

#[tokio::test]
async fn an_insert_meets_the_outboxs_limits() {
    let shop = Shop::without_relay().await;
    shop.sql(
        "create table events (id int, payload jsonb, headers jsonb);
         select tide.outbox_create('narrow', 1, 1), tide.outbox_attach('narrow', 'events')",
    )
    .await;
    for (sql, cause) in [
        (
            "insert into events values (1, to_jsonb(repeat('x', 16777216)))",
            "the limit is",
        ),
        (
            "insert into events select 1, '1', jsonb_object_agg(n, n) from generate_series(1, 128) n",
            "128 headers",
        ),
        (
            "set tide.backpressure_timeout = '0'; insert into events select n from generate_series(1, 3) n",
            "threshold",
        ),
        (
            "select tide.outbox_disable('narrow'); insert into events values (1)",
            "is disabled",
        ),
    ] {
        let error = shop.error(sql).await;
        assert!(error.message().contains(cause), "{sql}: {error}");
    }
}
