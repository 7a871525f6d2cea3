//! Stamping an attached table's rows once they are delivered.

use super::fixture::{Shop, run};

const STAMPED: &str =
    "select array(select id from events where dispatched_at is not null order by id)";

#[tokio::test]
async fn a_row_is_stamped_once_every_reader_has_it_and_not_while_it_is_a_dead_letter() {
    let shop = Shop::open().await;
    shop.sql(
        r#"create table events (id int, payload jsonb, dispatched_at timestamptz) partition by list ((dispatched_at is null));
           create table waiting partition of events for values in (true); create table done partition of events default;
           create index on events (id);
           select tide.outbox_create('rows', 0), tide.inbox_create('copies'), tide.create_consumer_group('slow', 'rows');
           alter table tide.copies_inbox add constraint picky check (payload <> '2');
           select tide.relay_set_outbox('copy', 'rows', 'inbox', '{"inbox": "copies"}');
           select tide.outbox_attach('rows', 'events', p_stamp_delivered => true);
           insert into events values (1, '1'), (2, '2'), (3, '3');
           select tide.outbox_publish('rows', '0', '{"event_source": "rows", "event_id": "no number"}')"#,
    )
    .await;
    shop.until("select position = 4 from tide.relay_pipeline_lag")
        .await;
    let step = "select tide._stamp_delivered(100)";
    assert_eq!(shop.value::<i64>(step).await, 0);

    // Retention would remove the messages at once, but for the stamps.
    shop.sql(
        "select tide.drop_consumer_group('slow'); select tide.outbox_truncate_delivered('rows')",
    )
    .await;
    shop.until("select count(*) = 2 from done").await;
    assert_eq!(shop.value::<Vec<i32>>(STAMPED).await, [1, 3]);

    shop.sql(
        "alter table tide.copies_inbox drop constraint picky; select tide.relay_dlq_retry_all()",
    )
    .await;
    shop.until("select not exists (select from tide.relay_dlq_list())")
        .await;
    shop.until("select tide._stamp_delivered(100) = 0 and not exists (table waiting)")
        .await;
    assert_eq!(shop.value::<Vec<i32>>(STAMPED).await, [1, 2, 3]);
    assert_eq!(
        shop.value::<i64>("select tide._head(tide._outbox_id('rows'))")
            .await,
        4
    );
}

#[tokio::test]
async fn another_roles_table_is_stamped_in_steps_with_that_roles_rights_and_a_failure_is_told() {
    let mut shop = Shop::without_relay().await;
    let owner = shop.admin("stamped_owner").await;
    run(&owner,
        "create table events (id int primary key, payload jsonb, dispatched_at timestamptz constraint never check (dispatched_at is null), who text);
         create function note() returns trigger language plpgsql as $$ begin new.who := current_user; return new; end $$;
         create trigger note before update on events for each row execute function note();
         select tide.outbox_attach('orders', 'events', p_stamp_delivered => true);
         insert into events select n, '1' from generate_series(1, 3) n; grant select on events to app").await;
    shop.start_relay().await;
    shop.sequenced().await;
    shop.stop_relay().await;
    let worker = shop.worker("a").await;
    worker.commit(*worker.poll(3).await.last().unwrap()).await;

    let step = "select tide._stamp_delivered(2)";
    assert_eq!(shop.value::<i64>(step).await, 0);
    let said = shop.cli(&["status"]).await.stdout;
    assert!(
        said.contains("cannot be stamped") && said.contains("never"),
        "{said}"
    );

    run(&owner, "alter table events drop constraint never").await;
    assert_eq!(shop.value::<i64>(step).await, 2);
    assert_eq!(shop.value::<Vec<i32>>(STAMPED).await, [1, 2]);
    assert_eq!(shop.value::<i64>(step).await, 1);
    assert!(
        shop.value::<bool>("select bool_and(who is not distinct from 'stamped_owner') from events")
            .await
    );
    assert!(!shop.cli(&["status"]).await.stdout.contains("stamped"));

    shop.until("select state = 'idle' and not exists (select from tide.advisory_locks) from tide.slot_status").await;
    let removal = shop.cli(&["uninstall", "--yes"]).await;
    assert!(removal.status.success(), "{removal:?}");
    assert!(
        shop.value::<bool>("select to_regproc('tide_stamp_1') is null")
            .await
    );
}

#[tokio::test]
async fn a_stamp_finds_a_row_by_its_whole_key_and_moves_it_without_publishing_it_again() {
    let shop = Shop::without_relay().await;
    shop.sql(
        r#"create table events (id int, tenant text, payload jsonb, dispatched_at timestamptz not null default '-infinity',
                                primary key (tenant, id));
           select tide.outbox_attach('orders', 'events', p_stamp_delivered => true);
           insert into events values (1, 'a:', '1'), (2, 'b', '2'), (2, 'a:', '3');

           create table moving (id serial, payload jsonb, sent boolean default false) partition by list (sent);
           create table unsent partition of moving for values in (false); create table sent partition of moving default;
           create index on moving (id);
           create function renumber() returns trigger language plpgsql as $$ begin new.id := new.id + 100; return new; end $$;
           create trigger renumber before insert on moving for each row execute function renumber();
           select tide.outbox_create('moves'); select tide.outbox_attach('moves', 'moving', p_stamp_delivered => true);
           insert into moving (payload) values ('1')"#,
    )
    .await;
    shop.sql(
        "set local tide.delivered_rows = '{a%3A:1,b:2,none}'; select tide._stamp_rows(tide._outbox_id('orders'));
         set local tide.delivered_rows = '{101}'; select tide._stamp_rows(tide._outbox_id('moves'))",
    )
    .await;
    let stamped =
        "select array(select payload::int from events where isfinite(dispatched_at) order by 1)";
    assert_eq!(shop.value::<Vec<i32>>(stamped).await, [1, 2]);
    assert_eq!(shop.value::<i32>("select id from sent").await, 201);
    assert_eq!(shop.messages("moves", "payload").await, [1]);
}
