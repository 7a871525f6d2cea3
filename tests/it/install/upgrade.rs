//! From the previous release's own binary to this one, under load.

use std::{
    collections::BTreeMap,
    process::Command,
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering::SeqCst},
    },
    time::{Duration, Instant},
};

use serde_json::{Value, json};
use tokio::task::JoinHandle;
use tokio_util::sync::CancellationToken;

use super::*;
use crate::{
    retries::{hook::Hook, publish, set_pipeline},
    sql::fixture::{refusal, run},
    support::{Process, eventually, tool},
};

const ROLES: &str =
    "create role shop login; create role branch login in role shop; create role mailer login;
                     create role clerk login; create role boss login; create role analyst login";

const GRANTS_AND_VIEWS: &str = "
    select tide.grant_publish('shop', 'orders'), tide.grant_consume('mailer', 'orders'),
           tide.grant_inbox('clerk', 'copies'), tide.grant_admin('boss');
    alter default privileges grant select on tables to analyst;
    grant usage on schema tide to analyst; grant select on tide.tide_consumer_groups to analyst;
    create view backlog as select pending_count, state, position from tide.outbox_pending, tide.slot_status, tide.locate(1);
    create view unread as table tide.copies_pending;
    alter table tide.copies_inbox add check (payload <> '\"refused\"')";

/// Who publishes, and how. `$1` is the payload.
#[rustfmt::skip]
const PUBLISHERS: [(&str, &str); 4] = [
    ("app", "insert into events_outbox (payload) values ($1)"),
    ("shop", "insert into tide.tide_outbox_messages (outbox_name, payload) values ('orders', $1)"),
    ("branch", "select tide.outbox_publish('orders', $1)"),
    ("boss", "select tide.outbox_publish_batch('orders', array[$1::jsonb])"),
];

fn previous(db: &Database, command: &str) -> Command {
    let release = std::env::var("PG_TIDE_TEST_RELEASE").expect("run `make test-upgrade`");
    let mut binary = Command::new(tool(&format!("pg-tide-{release}")));
    binary.env_clear().args([
        command,
        "--metrics-addr",
        "127.0.0.1:0",
        "--postgres-url",
        &db.url(),
    ]);
    binary
}

fn current(db: &Database, command: &str) -> Command {
    let mut binary = db.command();
    binary.args([command, "--metrics-addr", "127.0.0.1:0"]);
    binary
}

async fn made_by_the_previous_release(postgres: &Postgres) -> Database {
    postgres.sql(ROLES).await;
    let db = postgres.empty_database().await;
    let init = Output::of(&mut previous(&db, "init")).await;
    assert!(init.status.success(), "{init:?}");
    db.sql(&format!("{EVERYTHING}{GRANTS_AND_VIEWS}")).await;
    db
}

/// The catalog without what an upgrade keeps as it was: the columns of an inbox's views, and how an
/// attached table's payload is read.
async fn as_if_new(db: &Database) -> Vec<String> {
    let mut lines = catalog(db).await;
    lines.retain(|line| !line.ends_with(".retry_at") && line.trim() != "retry_at");
    for line in &mut lines {
        *line = line.trim_end_matches(',').replace("''value''", "''usual''");
    }
    lines.sort();
    lines
}

/// Each publisher sends `[role, 1]`, `[role, 2]` and so on, and fails on any error.
struct Load {
    stop: CancellationToken,
    total: Arc<AtomicU64>,
    publishers: Vec<JoinHandle<(String, u64, Duration)>>,
}

impl Load {
    async fn start(db: &Database) -> Self {
        let (stop, total) = (CancellationToken::new(), Arc::<AtomicU64>::default());
        let mut publishers = Vec::new();
        for (role, sql) in PUBLISHERS {
            let (client, stop, total) = (db.client_as(role).await, stop.clone(), total.clone());
            publishers.push(tokio::spawn(async move {
                let statement = client.prepare(sql).await.unwrap();
                let (mut sent, mut longest) = (0, Duration::ZERO);
                while !stop.is_cancelled() {
                    sent += 1;
                    let (payload, began) = (serde_json::json!([role, sent]), Instant::now());
                    client.execute(&statement, &[&payload]).await.unwrap();
                    longest = longest.max(began.elapsed());
                    total.fetch_add(1, SeqCst);
                    // A pace that a debug relay keeps up with.
                    tokio::time::sleep(Duration::from_millis(2)).await;
                }
                (role.to_owned(), sent, longest)
            }));
        }
        Self {
            stop,
            total,
            publishers,
        }
    }

    async fn publish_more(&self) {
        let goal = self.total.load(SeqCst) + 200;
        eventually("more messages", || async {
            (self.total.load(SeqCst) >= goal).then_some(())
        })
        .await;
    }

    /// What each publisher sent.
    async fn end(self) -> BTreeMap<String, Vec<u64>> {
        self.stop.cancel();
        let mut sent = BTreeMap::new();
        for publisher in self.publishers {
            let (role, count, longest) = publisher.await.unwrap();
            println!("{role} published {count}, and waited {longest:?} at most");
            assert!(
                longest < Duration::from_secs(1),
                "{role} waited {longest:?}"
            );
            sent.insert(role, (1..=count).collect());
        }
        sent
    }
}

fn by_publisher(payloads: impl Iterator<Item = Value>) -> BTreeMap<String, Vec<u64>> {
    let mut arrived = BTreeMap::<_, Vec<_>>::new();
    for (role, number) in payloads.filter_map(|it| serde_json::from_value::<(String, u64)>(it).ok())
    {
        arrived.entry(role).or_default().push(number);
    }
    arrived
}

/// Stops the last of the relays once it has caught up.
async fn delivered(db: &Database, relays: &[&Process]) -> BTreeMap<String, Vec<u64>> {
    db.until("select bool_and(lag = 0) from tide.relay_pipeline_lag where enabled")
        .await;
    relays.last().unwrap().terminate().await;
    let lines = relays.iter().flat_map(|relay| relay.output());
    by_publisher(lines.map(|line| serde_json::from_str::<Value>(&line).unwrap()["payload"].take()))
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "make test-upgrade"]
async fn an_upgrade_beside_publishers_and_a_dump_loses_nothing_and_ends_as_a_fresh_install() {
    let postgres = Postgres::start_default().await;
    let db = made_by_the_previous_release(&postgres).await;
    let (old, mailer) = (
        Process::spawn(&mut previous(&db, "stream")),
        db.client_as("mailer").await,
    );
    db.sql(
        "select tide.outbox_publish_batch('orders', array['\"refused\"', '2', '3']::jsonb[]);
            insert into sales values (1, 'north', 1), (2, 'north', 2)",
    )
    .await;
    db.until("select true from tide.relay_dlq_list()").await;
    db.until("select true from tide.locate(3)").await;
    run(&mailer, "select tide.poll_outbox('orders', 'billing', 2, 600, 'a'); select tide.commit_offset('billing', 'a', 1)").await;
    let load = Load::start(&db).await;
    old.lines(200).await;
    old.terminate().await;
    load.publish_more().await;

    // What pg_dump holds, for as long as it runs.
    let dump = db.client().await;
    let tables: String = db.value("select string_agg('tide.' || tablename, ', ') from pg_tables where schemaname = 'tide'").await;
    run(&dump, &format!("begin; lock {tables} in access share mode")).await;
    let init = Process::spawn(&mut current(&db, "init"));
    init.wait_log("is in use by backend").await;
    load.publish_more().await;
    run(&dump, "commit").await;
    assert!(init.exited().await.success(), "{}", init.log());
    assert!(
        init.stdout().contains("Upgraded schema tide from 0.1.0"),
        "{}",
        init.stdout()
    );
    let new = Process::spawn(&mut current(&db, "stream"));
    load.publish_more().await;

    let mut sent = load.end().await;
    db.sql("insert into sales values (3, 'north', 4)").await;
    db.until("select sum = 7 from totals").await;
    assert!(delivered(&db, &[&old, &new]).await == sent);
    assert_eq!(
        db.value::<i64>("select repairs from tide.slot_status")
            .await,
        0
    );

    // The lease, the dead letter and the claim check came through, and each role has what it had.
    sent.remove("app");
    run(
        &mailer,
        "select 1 / tide.commit_offset('billing', 'a', 2)::int",
    )
    .await;
    let mut polled = Vec::new();
    let poll = "select payload from tide.poll_outbox('orders', 'billing', 100000)";
    while let rows = mailer.query(poll, &[]).await.unwrap()
        && !rows.is_empty()
    {
        polled.extend(rows.iter().map(|row| row.get::<_, Value>(0)));
    }
    assert!(polled[0] == 3 && by_publisher(polled.into_iter()) == sent);
    let claimed = db
        .client_as("clerk")
        .await
        .query(
            "select payload from tide.inbox_claim('copies', 100000)",
            &[],
        )
        .await;
    assert!(by_publisher(claimed.unwrap().iter().map(|row| row.get(0))) == sent);
    let kept = "select (select count(*) from tide.relay_dlq_list()) = 1 and (select count(*) from tide.outbox_delta_rows) = 2";
    assert!(db.value::<bool>(kept).await);

    let fresh = postgres.database().await;
    fresh.sql(&format!("{EVERYTHING}{GRANTS_AND_VIEWS}")).await;
    assert_same_lines(as_if_new(&db).await, as_if_new(&fresh).await);
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "make test-upgrade"]
async fn the_previous_relay_runs_through_the_printed_upgrade_and_can_be_gone_back_to() {
    let postgres = Postgres::start_default().await;
    let db = made_by_the_previous_release(&postgres).await;
    let (old, load) = (
        Process::spawn(&mut previous(&db, "stream")),
        Load::start(&db).await,
    );
    old.lines(100).await;
    db.sql(&db.cli(&["init", "--print"]).await.stdout).await;
    let upgraded_at: i64 = db.value("select max(id) from tide.messages").await;
    old.lines(old.output().len() + 200).await;
    db.until(&format!(
        "select audited_id >= {upgraded_at} from tide.audit"
    ))
    .await;
    // An audit that waited for the upgrade's lock goes on with its old text, once.
    let log = old.stderr();
    let repeated = log.matches("WARN the audit failed").count().min(1);
    assert_eq!(log.matches("WARN").count(), repeated, "{log}");
    old.terminate().await;

    let new = Process::spawn(&mut current(&db, "stream"));
    new.lines(200).await;
    new.terminate().await;
    assert!(
        Output::of(&mut previous(&db, "init"))
            .await
            .status
            .success()
    );
    let again = Process::spawn(&mut previous(&db, "stream"));
    again.lines(200).await;
    let sent = load.end().await;
    for command in ["status", "doctor", "dlq", "offsets"] {
        let output = Output::of(&mut previous(&db, command)).await;
        assert!(output.status.success(), "{command}: {output:?}");
    }
    assert!(delivered(&db, &[&old, &new, &again]).await == sent);
}

#[tokio::test]
#[ignore = "make test-upgrade"]
async fn an_old_pipeline_stays_parallel_and_the_previous_relay_does_not_pass_its_parked_key() {
    let postgres = Postgres::start_default().await;
    let db = made_by_the_previous_release(&postgres).await;
    let hook = Hook::failing(&[13]).await;
    set_pipeline(&db, "webhook", &hook.config(json!({}))).await;
    assert!(db.cli(&["init"]).await.status.success());
    db.sql("select tide.relay_set_outbox('new', 'orders', 'stdout', p_enabled => false)")
        .await;
    let ordered = "select array_agg(name::text) from tide.pipelines where not keyless_is_parallel";
    assert_eq!(db.value::<Vec<String>>(ordered).await, ["new"]);

    let lag = "from tide.relay_pipeline_lag where pipeline_name = 'out'";
    let new = Process::spawn(&mut current(&db, "stream"));
    publish(&db, 0..50, "'key', 'k' || n % 10").await;
    db.until(&format!("select parked_messages = 4 and lag = 4 {lag}"))
        .await;
    new.terminate().await;

    set_pipeline(&db, "stdout", &json!({})).await;
    publish(&db, 50..100, "'key', 'k' || n % 10").await;
    let old = Process::spawn(&mut previous(&db, "stream"));
    eventually("the old relay to say why it stops", || async {
        old.stderr().contains("has parked keys").then_some(())
    })
    .await;
    old.terminate().await;
    let new = Process::spawn(&mut current(&db, "stream"));
    let lines = new.lines(54).await;
    let of_the_key = lines
        .iter()
        .filter_map(|line| serde_json::from_str::<Value>(line).unwrap()["payload"].as_i64())
        .filter(|n| n % 10 == 3);
    assert_eq!(
        Vec::from_iter(of_the_key),
        Vec::from_iter((13..100).step_by(10))
    );
}

#[tokio::test]
#[ignore = "make test-upgrade"]
async fn the_previous_releases_dumps_and_stale_names_upgrade_too() {
    let postgres = Postgres::start_default().await;
    let db = made_by_the_previous_release(&postgres).await;
    run(&db.superuser().await,
        "create role svc; select tide.grant_publish('svc', 'slow'); drop owned by svc; drop role svc;
         create role svc login in role shop").await;
    let schema_only = copy(&db, &postgres, &["--schema-only"]).await;
    let without_privileges = copy(&db, &postgres, &["--no-acl"]).await;

    assert_has(&mend(&db).await, "Gave role \"svc\" no right");
    let publish = "select tide.outbox_publish('slow', '1')";
    assert_has(
        refusal(&db.client_as("svc").await, publish).await.message(),
        "may not publish",
    );
    assert_has(&mend(&schema_only).await, "Restored the rows");
    schema_only
        .sql(&format!("select tide.outbox_create('slow'); {publish}"))
        .await;
    assert_has(
        &mend(&without_privileges).await,
        "SELECT tide.grant_publish('shop', 'orders');",
    );
    assert!(doctor(&without_privileges).await.starts_with("ok: "));
}
