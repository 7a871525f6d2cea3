use super::{assert_refused, claim, column, values, with_inbox};

#[tokio::test]
async fn a_worker_can_use_its_inbox_and_nothing_else_until_revoked() {
    let db = with_inbox().await;
    let worker = db.client_as("Inbox Worker").await;
    db.sql(
        "select tide.inbox_create('other'), tide.grant_inbox('Inbox Worker', 'orders');
         select tide.enable_inbox_ordering('orders')",
    )
    .await;
    let allowed = "insert into tide.orders_inbox (event_id) values ('a'), ('b'), ('c') on conflict do nothing;
                   select from tide.next_orders for update skip locked;
                   select from tide.orders_pending, tide.orders_dlq, tide.orders_stats;
                   update tide.orders_inbox set processed_at = now() where event_id = 'a';
                   select tide.inbox_mark_processed('orders', 'b'), tide.inbox_mark_failed('orders', 'c', 'no');
                   select tide.replay_inbox_messages('orders'), tide.inbox_ordering_gaps('orders');
                   select tide.inbox_is_my_partition('orders', 'a', 0, 1)";
    worker.batch_execute(allowed).await.unwrap();
    assert_eq!(claim(&worker, 9).await, ["c"]);
    let listed = "select jsonb_array_elements(tide.inbox_status()) ->> 'inbox_name'";
    assert_eq!(column(&worker, listed).await, ["orders"]);

    assert_refused(&worker, &[("inbox_claim('other')", "42501")]).await;
    for sql in [
        "select from tide.other_inbox",
        "delete from tide.orders_inbox",
        "update tide.orders_inbox set payload = '1'",
        "select tide.inbox_drop('orders')",
        "select tide.grant_inbox('Inbox Worker', 'other')",
    ] {
        let error = worker.batch_execute(sql).await.unwrap_err();
        assert_eq!(error.code().unwrap().code(), "42501", "{sql}");
    }

    db.sql("select tide.revoke_inbox('Inbox Worker', 'orders')")
        .await;
    // PostgreSQL refuses this while any privilege is left.
    db.postgres.sql(r#"drop role "Inbox Worker""#).await;
}

#[tokio::test]
async fn an_administrator_has_every_inbox_and_keeps_only_what_it_had_as_a_worker() {
    let db = with_inbox().await;
    let admin = db.client_as("inbox_admin").await;
    db.sql("create schema private; select tide.grant_admin('inbox_admin')")
        .await;
    let calls = "select tide.inbox_create('later'), tide.grant_inbox('inbox_admin', 'orders');
                 select tide.inbox_truncate_processed('orders'), tide.inbox_claim('later')";
    admin.batch_execute(calls).await.unwrap();
    assert_refused(&admin, &[("inbox_create('a', 'private')", "42501")]).await;

    db.sql("select tide.revoke_admin('inbox_admin')").await;
    assert_eq!(claim(&admin, 1).await, [""; 0]);
    assert_refused(&admin, &[("inbox_health('later')", "42501")]).await;
}

#[tokio::test]
async fn another_roles_trigger_never_runs_as_the_owner() {
    let db = with_inbox().await;
    let tenant = db.client_as("inbox_tenant").await;
    let schema = "create schema theirs authorization inbox_tenant";
    db.superuser().await.batch_execute(schema).await.unwrap();
    db.sql("select tide.grant_admin('inbox_tenant')").await;
    let set_up = "grant usage, create on schema theirs to app;
         set search_path = theirs;
         create table events (id int primary key, processed_at timestamptz, payload jsonb);
         insert into events values (1, '2020-01-01'), (2, null);
         create table ran (who name);
         create function note() returns trigger language plpgsql
             as 'begin insert into ran values (current_user); return null; end';
         create trigger note after insert or update or delete on events for each row execute function note();
         grant all on events, ran to app;
         select tide.enable_inbox_tracking('theirs', 'events', p_processed_retention_hours => 1);
         select tide.inbox_mark_processed('theirs', '2');
         select tide.inbox_create('made', 'theirs');
         drop table made_inbox cascade;
         create view made_inbox as table events";
    tenant.batch_execute(set_up).await.unwrap();
    let calls = [
        ("relay_set_inbox('in', 'theirs')", "42501"),
        ("relay_set_inbox('in', 'made')", "42P01"),
        ("enable_inbox_tracking('a', 'tide.orders_inbox')", "42501"),
    ];
    assert_refused(&tenant, &calls).await;

    assert_eq!(db.value::<i64>("select tide._sweep_inboxes(9)").await, 0);
    let statuses = "select jsonb_array_elements(tide.inbox_status()) ->> 'status'";
    assert_eq!(
        values(&db, statuses).await,
        ["unknown", "healthy", "unknown"]
    );
    assert_eq!(column(&tenant, "table ran").await, ["inbox_tenant"]);
}

#[tokio::test]
async fn default_privileges_give_public_nothing_and_nobody_a_trigger() {
    let db = with_inbox().await;
    db.client_as("inbox_bystander").await;
    db.sql(
        "alter default privileges grant all on tables to public, inbox_bystander;
         select tide.inbox_create('later')",
    )
    .await;
    let granted = "select relname from pg_class, aclexplode(relacl)
                   where relname ~ '^(later|_inbox)_' and grantee <> relowner
                     and (grantee = 0 or (privilege_type = 'TRIGGER' and relname ~ 'inbox'))";
    assert_eq!(values(&db, granted).await, [""; 0]);
}
