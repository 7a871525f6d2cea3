//! Rights fail closed, whatever happens to roles and privileges.

use tokio_postgres::{Client, error::SqlState};

use super::*;
use crate::sql::fixture::{Shop, refusal, run};

const PUBLISH: &str = "select tide.outbox_publish('orders', '1')";
const POLL: &str = "select tide.poll_outbox('orders', 'billing')";

async fn assert_denied(client: &Client, sql: &str) -> String {
    let error = refusal(client, sql).await;
    assert_eq!(
        error.code(),
        &SqlState::INSUFFICIENT_PRIVILEGE,
        "{sql}: {error}"
    );
    error.message().to_owned()
}

#[tokio::test]
async fn a_right_stays_with_its_role_and_never_with_the_name() {
    let shop = Shop::without_relay().await;
    let both =
        "select tide.grant_publish('{role}', 'orders'), tide.grant_consume('{role}', 'orders')";
    shop.sql("select tide.outbox_create('other')").await;
    let renamed = shop.role("first_name", both).await;
    let successor = shop
        .role("successor", &both.replace("orders", "other"))
        .await;
    shop.role("doomed", both).await;
    run(
        &shop.superuser().await,
        "alter role first_name rename to second_name; alter role successor rename to first_name;
         drop owned by doomed; drop role doomed; create role doomed login in role first_name",
    )
    .await;

    for _ in 0..2 {
        for sql in [PUBLISH, POLL] {
            run(&renamed, sql).await;
            assert_denied(&successor, sql).await;
            assert_denied(&shop.client_as("doomed").await, sql).await;
        }
        mend(&shop).await;
    }
    assert_eq!(
        shop.status().await["publishers"],
        serde_json::json!(["second_name"])
    );
}

#[tokio::test]
async fn execute_for_public_lets_nobody_make_an_administrators_call() {
    let shop = Shop::without_relay().await;
    let stranger = shop.client_as("stranger").await;
    shop.sql("grant usage on schema tide to public; grant execute on all routines in schema tide to public").await;

    // Every call that runs with the owner's rights, and every private function that writes with them.
    let calls = r"select array(
        select format('select tide.%s(%s)', proname, (select string_agg(format('%L::%s',
                   case when n = 1 and proname ~ 'publish|consumer_lag|poll_outbox' and t = 'text'::regtype then 'orders' end,
                   t::regtype), ', ') from unnest(proargtypes) with ordinality u(t, n)))
        from pg_proc where pronamespace = 'tide'::regnamespace and prosecdef and prokind = 'f' and prorettype <> 'trigger'::regtype
          and (proname not like '\_%' or provolatile = 'v')
          and proname not in ('_sequencer_is_running', 'schema_version'))";
    let calls: Vec<String> = shop.value(calls).await;
    assert!(calls.len() > 60);
    let guard = "select prosrc ~ '(BEGIN|^)\\s+(PERFORM|SELECT) tide._refuse_public' from pg_proc
                 where pronamespace = 'tide'::regnamespace and $1 like 'select tide.' || proname || '(%'";
    let owner = shop.client().await;
    let mut unguarded = Vec::new();
    for call in calls {
        refusal(&stranger, &call).await;
        let rows = owner.query(guard, &[&call]).await.unwrap();
        if !rows.iter().all(|row| row.get(0)) {
            unguarded.push(call["select tide.".len()..call.find('(').unwrap()].to_owned());
        }
    }
    unguarded.sort();
    // These check a right on one outbox, or tell nothing.
    assert_eq!(
        unguarded,
        [
            "commit_offset",
            "consumer_heartbeat",
            "consumer_lag",
            "extend_lease",
            "inbox_is_my_partition",
            "outbox_cancel",
            "outbox_publish",
            "outbox_publish_batch",
            "outbox_publish_bytes",
            "outbox_schedule",
            "poll_outbox",
            "poll_outbox_bytes",
            "reject_message"
        ]
    );
    for sql in [PUBLISH, POLL, "call tide.wait_delivered(1, 'billing')", "select tide.grant_admin('stranger')", "select tide.outbox_drop('orders')",
                "create temp table mine (id int, payload jsonb);
                 create trigger t after insert on mine for each row execute function tide._publish_row(1, id, '', '', '', payload);
                 insert into mine values (1, '1')"] {
        assert_has(&assert_denied(&stranger, sql).await, "has lost its privileges");
    }
}

/// Has a publisher, a consumer, an inbox's worker and an administrator.
async fn with_grants(postgres: &Postgres) -> Database {
    postgres.sql("create role shop login; create role mailer login; create role clerk login; create role boss login").await;
    let db = postgres.database().await;
    db.sql(EVERYTHING).await;
    db.sql(
        "select tide.grant_publish('shop', 'orders'), tide.grant_consume('mailer', 'orders'),
                   tide.grant_inbox('clerk', 'copies'), tide.grant_admin('boss')",
    )
    .await;
    db
}

#[tokio::test]
async fn after_a_restore_without_privileges_init_gives_each_role_its_own_again() {
    let postgres = Postgres::start_default().await;
    let original = with_grants(&postgres).await;
    let db = copy(&original, &postgres, &["--no-acl", "--no-owner"]).await;
    assert_has(
        &doctor(&db).await,
        "failed: the schema has lost its privileges",
    );

    let said = mend(&db).await;
    assert_has(&said, "Gave back tide.grant_publish('shop', 'orders').");
    assert_has(&said, "Restored the privileges of stream table \"totals\".");
    assert_same_catalog(&db, &original).await;
}

#[tokio::test]
async fn on_another_cluster_a_name_is_no_proof_unless_the_dump_brings_its_privileges() {
    let (postgres, other) = (
        Postgres::start_default().await,
        Postgres::start_default().await,
    );
    let original = with_grants(&postgres).await;
    other.sql("create role boss login; create role clerk login; create role mailer login; create role shop login").await;
    run(
        &copy(&original, &other, &[]).await.client_as("shop").await,
        PUBLISH,
    )
    .await;

    let db = copy(&original, &other, &["--no-acl"]).await;
    assert_has(
        &mend(&db).await,
        "To give it: SELECT tide.grant_publish('shop', 'orders');",
    );
    assert_denied(&db.client_as("shop").await, PUBLISH).await;

    // A grant that comes before init closes the schema first.
    let db = copy(&original, &other, &["--no-acl"]).await;
    db.sql("select tide.grant_publish('shop', 'orders')").await;
    let shop = db.client_as("shop").await;
    run(&shop, PUBLISH).await;
    assert_has(
        &assert_denied(&shop, "select tide.relay_delete('out')").await,
        "permission denied for function",
    );
}

#[tokio::test]
async fn default_privileges_are_taken_back_from_new_objects_only() {
    let db = Database::new().await;
    let analyst = db.client_as("analyst").await;
    db.sql("alter default privileges grant select on tables to analyst;
            grant usage on schema tide to analyst; grant select on tide.tide_consumer_groups, tide.signing_key to analyst;
            drop view tide.stream_table_status").await;
    assert_has(
        &mend(&db).await,
        "Took back TABLE tide.signing_key from analyst",
    );
    run(&analyst, "table tide.tide_consumer_groups").await;
    assert_denied(&analyst, "table tide.stream_table_status").await;
}

#[tokio::test]
async fn a_restore_under_default_privileges_makes_no_administrator_and_forgets_none() {
    let postgres = Postgres::start_default().await;
    let original = with_grants(&postgres).await;
    postgres.sql("create role reader login").await;
    let folder = scratch();
    let dump = folder.path().join("dump");
    let dump = dump.to_str().unwrap();
    client_program(&original, "pg_dump", &["-Fc", "-f", dump]).await;
    for options in [&[dump][..], &["--no-acl", dump]] {
        let db = postgres.empty_database().await;
        db.sql(
            "alter default privileges revoke execute on functions from public;
                alter default privileges grant execute on functions to reader;
                alter default privileges grant usage on schemas to reader;
                alter default privileges grant all on tables to public",
        )
        .await;
        client_program(&db, "pg_restore", options).await;
        assert_has(
            &doctor(&db).await,
            "failed: the schema has lost its privileges",
        );
        mend(&db).await;

        let reader = db.client_as("reader").await;
        assert_denied(&reader, "select tide.relay_delete('out')").await;
        assert_denied(&reader, "delete from mail.letters_pending").await;
        run(
            &db.client_as("boss").await,
            "select tide.relay_delete('out')",
        )
        .await;
        run(
            &db.client_as("clerk").await,
            "select tide.inbox_claim('copies')",
        )
        .await;
    }
}

#[tokio::test]
async fn a_right_that_was_taken_away_by_hand_does_not_come_back_with_a_restore() {
    let postgres = Postgres::start_default().await;
    let original = with_grants(&postgres).await;
    run(&original.superuser().await, "drop owned by boss").await;
    let with_privileges = copy(&original, &postgres, &[]).await;
    let said = doctor(&with_privileges).await;
    assert!(!said.contains("not as init left it"), "{said}");
    original.sql("select tide._maintain(1)").await;
    for db in [
        with_privileges,
        copy(&original, &postgres, &["--no-acl"]).await,
    ] {
        mend(&db).await;
        assert_denied(&db.client_as("boss").await, PUBLISH).await;
    }
}
