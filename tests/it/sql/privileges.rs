//! What publishers, consumers and administrators may do, and that it is all they may do.

use serde_json::json;
use tokio_postgres::{Client, error::SqlState};

use super::fixture::{Shop, Worker, refusal, run};
use crate::support::Database;

/// Every function and relation of ours that the session's role has any right on.
async fn rights(client: &Client) -> Vec<String> {
    let sql = "select array(
        select proname::text from pg_proc p join pg_namespace n on n.oid = pronamespace
        where nspname = 'tide' and has_function_privilege(p.oid, 'execute')
        union
        select relname || ' ' || privilege from pg_class c join pg_namespace n on n.oid = relnamespace,
             unnest('{select,insert,update,delete,truncate,trigger}'::text[]) privilege
        where nspname = 'tide' and has_table_privilege(c.oid, privilege) order by 1)";
    client.query_one(sql, &[]).await.unwrap().get(0)
}

async fn assert_denied(client: &Client, statements: &[&str]) {
    for sql in statements {
        let error = refusal(client, sql).await;
        assert_eq!(
            error.code(),
            &SqlState::INSUFFICIENT_PRIVILEGE,
            "{sql}: {error}"
        );
    }
}

#[tokio::test]
async fn a_publisher_can_publish_to_its_outbox_and_do_nothing_else() {
    let shop = Shop::without_relay().await;
    shop.sql("select tide.outbox_create('payroll')").await;
    let publisher = shop
        .role("Check-Out", "select tide.grant_publish('{role}', 'orders')")
        .await;
    let calls = [
        "select tide.outbox_publish('orders', '1')",
        "select tide.outbox_publish_batch('orders', '{2}')",
        "insert into tide.tide_outbox_messages (outbox_name, payload) values ('orders', '3')",
    ];
    for call in calls {
        run(&publisher, call).await;
        assert_denied(&publisher, &[&call.replace("orders", "payroll")]).await;
    }
    assert_eq!(shop.messages("orders", "payload").await, [1, 2, 3]);
    assert_eq!(
        rights(&publisher).await,
        [
            "_definer_messages insert",
            "_definer_messages select",
            "outbox_cancel",
            "outbox_publish",
            "outbox_publish_as_definer",
            "outbox_publish_batch",
            "outbox_publish_bytes",
            "outbox_schedule",
            "tide_outbox_messages insert",
            "wait_delivered"
        ]
    );

    shop.sql("select tide.grant_publish('Check-Out', 'payroll'), tide.revoke_publish('Check-Out', 'orders')").await;
    assert_denied(&publisher, &calls).await;
    shop.sql("select tide.revoke_publish('Check-Out', 'payroll')")
        .await;
    assert_eq!(rights(&publisher).await, [""; 0]);
}

#[tokio::test]
async fn rights_follow_membership_and_set_role_but_not_a_dropped_roles_name() {
    let shop = Shop::without_relay().await;
    shop.role(
        "services",
        "select tide.outbox_create('payroll'), tide.grant_publish('{role}', 'orders')",
    )
    .await;
    let (member, root) = (shop.client_as("service_one").await, shop.superuser().await);
    let publish = "select tide.outbox_publish('orders', '1')";
    run(&root, "grant services to service_one").await;
    run(&member, publish).await;
    run(&root, "set role services").await;
    assert_denied(&root, &["select tide.outbox_publish('payroll', '1')"]).await;

    run(
        &root,
        "reset role; drop owned by services; drop role services",
    )
    .await;
    let namesake = shop
        .role("services", "select tide.grant_publish('{role}', 'payroll')")
        .await;
    assert_denied(&namesake, &[publish]).await;
}

#[tokio::test]
async fn a_consumer_can_work_its_outboxs_groups_and_read_their_claim_checks() {
    let shop = Shop::open().await;
    shop.sql("create table mine (n int); create table theirs (n int);
              select tide.enable_outbox('mine', 24, 0, 'orders'), tide.enable_outbox('theirs', 24, 0);
              select tide.create_consumer_group('other', 'theirs');
              insert into mine values (1); insert into theirs values (2)").await;
    shop.sequenced().await;
    let client = shop
        .role("mailer", "select tide.grant_consume('{role}', 'orders')")
        .await;
    let worker = Worker::new(client, "billing", "a").await;
    assert_eq!(worker.poll(10).await, [1]);
    worker.sql("select tide.extend_lease('billing', 'orders', 1), tide.consumer_heartbeat('billing', 'a'),
                       tide.consumer_lag('billing', 'orders')").await;
    assert!(worker.commit(1).await);
    let delta = worker
        .client
        .query_one("select row_data from tide.outbox_delta_rows", &[])
        .await;
    assert_eq!(
        delta.unwrap().get::<_, serde_json::Value>(0),
        json!({"n": 1})
    );

    assert_denied(
        &worker.client,
        &[
            "select tide.poll_outbox('theirs', 'other')",
            "select tide.commit_offset('other', 'a', 2)",
            "select tide.seek_offset('billing', 'orders', 0)",
            "select tide.outbox_publish('orders', '1')",
            "select from tide.tide_outbox_messages",
        ],
    )
    .await;
    shop.sql("select tide.revoke_consume('mailer', 'orders')")
        .await;
    assert_eq!(rights(&worker.client).await, [""; 0]);
}

#[tokio::test]
async fn an_administrator_has_every_call_and_view_but_no_table() {
    let shop = Shop::open().await;
    let admin = shop.admin("operator").await;
    run(&admin, "select tide.relay_set_outbox('log', 'orders', 'stdout'), tide.outbox_publish('orders', '1'),
                        tide.grant_publish('operator', 'orders')").await;
    shop.sequenced().await;
    run(&admin, "select tide.poll_outbox('orders', 'billing'), tide.outbox_status('orders'), tide.outbox_sweep()").await;
    let views = "select array(select viewname::text from pg_views where schemaname = 'tide')";
    for view in shop.value::<Vec<String>>(views).await {
        run(&admin, &format!("table tide.{view}")).await;
    }
    let calls = r"select array(select proname::text from pg_proc
                               where pronamespace = 'tide'::regnamespace and proname not like '\_%')";
    let held = rights(&admin).await;
    for call in shop.value::<Vec<String>>(calls).await {
        assert!(held.contains(&call), "{call}");
    }
    assert_denied(
        &admin,
        &[
            "table tide.signing_key",
            "delete from tide.messages",
            "select tide._maintain(1)",
        ],
    )
    .await;

    shop.sql("select tide.revoke_admin('operator')").await;
    run(&admin, "select tide.outbox_publish('orders', '1')").await;
    assert_denied(
        &admin,
        &["select tide.outbox_create('x')", "table tide.consumer_lag"],
    )
    .await;
}

#[tokio::test]
async fn default_privileges_grant_nothing_here() {
    let db = Database::empty().await;
    let (bystander, reporter) = (
        db.client_as("bystander").await,
        db.client_as("reporter").await,
    );
    for kind in ["tables", "functions", "sequences", "schemas"] {
        db.sql(&format!(
            "alter default privileges grant all on {kind} to public, reporter"
        ))
        .await;
    }
    db.install().await;
    for client in [bystander, reporter] {
        assert_eq!(rights(&client).await, [""; 0]);
        assert_denied(&client, &["create table tide.mine ()"]).await;
    }
}

#[tokio::test]
async fn feeding_tables_need_no_rights_of_their_writers_and_run_none_of_their_casts() {
    let shop = Shop::without_relay().await;
    let (designer, clerk) = (shop.admin("designer").await, shop.client_as("clerk").await);
    run(&designer,
        "create type colour as enum ('red');
         create function who(colour) returns json language sql return to_json(current_user::text);
         create cast (colour as json) with function who;
         create table paint (id int, payload colour, dispatched_at timestamptz);
         grant insert on paint to clerk;
         insert into paint values (1, 'red');
         select tide.outbox_attach('orders', 'paint', p_publish_existing => true, p_stamp_dispatched => true);
         select tide.enable_outbox('paint', p_publish_existing => true)").await;
    run(&clerk, "insert into paint values (2, 'red')").await;
    assert_eq!(shop.messages("orders", "payload").await, ["red", "red"]);
    assert_eq!(
        shop.messages("paint", "payload #> '{inserted,0,payload}'")
            .await,
        ["red", "red"]
    );

    assert_denied(
        &shop.client().await,
        &["select tide.disable_outbox('paint')"],
    )
    .await;
    let as_superuser = "select tide.disable_outbox('paint'), tide.enable_outbox('paint', p_publish_existing => true)";
    assert_denied(&shop.superuser().await, &[as_superuser]).await;
}

#[tokio::test]
async fn a_definer_function_or_trigger_publishes_with_its_owners_right_and_no_more() {
    let shop = Shop::without_relay().await;
    shop.sql("select tide.outbox_create('payroll')").await;
    let author = shop
        .role("api_owner", "select tide.grant_publish('{role}', 'orders')")
        .await;
    let (web, root) = (shop.client_as("api_login").await, shop.superuser().await);
    run(&root, "create role api_user; grant api_user to api_login; grant create on schema public to api_owner").await;
    run(&author,
        "create function announce(outbox text) returns bigint language sql security definer
             as $$ select tide.outbox_publish_as_definer(outbox, '1') $$;
         create function plainly() returns bigint language sql security definer
             as $$ select tide.outbox_publish('orders', '0') $$;
         create table carts (n int); grant insert on carts to api_user;
         create function on_cart() returns trigger language plpgsql security definer
             as $$ begin perform tide.outbox_publish_as_definer('orders', to_jsonb(new.n)); return null; end $$;
         create trigger announce after insert on carts for each row execute function on_cart()").await;

    run(
        &web,
        "set role api_user; select announce('orders'); insert into carts values (2)",
    )
    .await;
    assert_eq!(shop.messages("orders", "payload").await, [1, 2]);
    let direct = "select tide.outbox_publish_as_definer('orders', '0')";
    assert_denied(
        &web,
        &["select announce('payroll')", "select plainly()", direct],
    )
    .await;
    let posing = "insert into tide._definer_messages (outbox_name, payload, role) values ('payroll', '0', 'app')";
    assert_denied(&author, &[posing]).await;

    shop.sql("select tide.grant_publish('api_owner', 'payroll'), tide.revoke_publish('api_owner', 'orders')").await;
    assert_denied(&web, &["insert into carts values (3)"]).await;
}

#[tokio::test]
async fn a_column_that_becomes_a_type_with_casts_runs_none_of_them() {
    let shop = Shop::without_relay().await;
    let designer = shop.admin("recaster").await;
    run(
        &designer,
        "create table events (id int, type text, payload text);
         select tide.outbox_attach('orders', 'events');
         insert into events values (1, 'red', 'red');
         create type hue as enum ('red');
         create function who(hue) returns text language sql immutable return current_user::text;
         create cast (hue as text) with function who as implicit;
         alter table events alter type type hue using 'red', alter payload type hue using 'red';
         insert into events values (2, 'red', 'red')",
    )
    .await;
    run(
        &shop.client_as("recaster").await,
        "insert into events values (3, 'red', 'red')",
    )
    .await;
    let both = "jsonb_build_array(headers -> 'event_type', payload)";
    assert_eq!(
        shop.messages("orders", both).await,
        vec![json!(["red", "red"]); 3]
    );
}
