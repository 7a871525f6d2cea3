//! A database with an outbox, and short ways to publish to it and consume from it.

use std::{ops::Deref, process::Command};

use serde_json::Value;
use tokio_postgres::{Client, error::DbError};

use crate::support::{Database, Output, Relay};

pub const ALL_SEQUENCED: &str = "not exists (select from tide.outboxes o, tide._unsequenced(o.id))";

/// Has the outbox `orders`, and the group `billing` at its start.
pub struct Shop {
    pub relay: Option<Relay>,
    db: Database,
}

impl Shop {
    pub async fn open() -> Self {
        let mut shop = Self::without_relay().await;
        shop.start_relay().await;
        shop
    }

    pub async fn without_relay() -> Self {
        Self::within(Database::new().await).await
    }

    pub async fn within(db: Database) -> Self {
        db.sql(
            "select tide.outbox_create('orders'), tide.create_consumer_group('billing', 'orders')",
        )
        .await;
        Self::around(db)
    }

    /// Takes the database as it is.
    pub fn around(db: Database) -> Self {
        Self { relay: None, db }
    }

    pub async fn start_relay(&mut self) {
        self.relay = Some(Relay::start(&self.db).await);
        self.until("select state = 'streaming' and ledger_lsn is not null from tide.slot_status")
            .await;
    }

    pub async fn stop_relay(&mut self) {
        self.relay.take().unwrap().terminate().await;
        self.until("select not tide._sequencer_is_running()").await;
    }

    /// Waits for the messages to be sequenced, if a relay runs.
    pub async fn publish(&self, count: usize) -> Vec<i64> {
        let payloads = format!("array(select to_jsonb(n) from generate_series(1, {count}) n)");
        let publish = format!("select tide.outbox_publish_batch('orders', {payloads})");
        let ids = self.value(&publish).await;
        if self.relay.is_some() {
            self.sequenced().await;
        }
        ids
    }

    pub async fn sequenced(&self) {
        self.until(&format!("select {ALL_SEQUENCED}")).await;
    }

    /// A worker of the group `billing`.
    pub async fn worker(&self, name: &str) -> Worker {
        Worker::new(self.client().await, "billing", name).await
    }

    /// The offset and the lag of `billing`.
    pub async fn progress(&self) -> (i64, i64) {
        let sql = "select distinct array[committed_offset, lag] from tide.consumer_lag
                   where group_name = 'billing'";
        let pair: Vec<i64> = self.value(sql).await;
        (pair[0], pair[1])
    }

    pub async fn status(&self) -> Value {
        self.value("select tide.outbox_status('orders')").await
    }

    /// Spares a test the wait for the leases that exist now to run out.
    pub async fn expire_leases(&self) {
        self.sql("update tide.leases set expires_at = now()").await;
    }

    /// One column of an outbox's messages, in id order.
    pub async fn messages(&self, outbox: &str, column: &str) -> Vec<Value> {
        self.value(&format!(
            "select array(select {column} from tide.tide_outbox_messages
                          where outbox_name = '{outbox}' order by id)"
        ))
        .await
    }

    /// A session of a new role, after `grant`, in which `{role}` stands for its name.
    pub async fn role(&self, role: &str, grant: &str) -> Client {
        let client = self.client_as(role).await;
        self.sql(&grant.replace("{role}", role)).await;
        client
    }

    /// A session of an administrator who may create tables.
    pub async fn admin(&self, role: &str) -> Client {
        let client = self.role(role, "select tide.grant_admin('{role}')").await;
        let grant = format!("grant create on schema public to {role}");
        run(&self.superuser().await, &grant).await;
        client
    }
}

impl Deref for Shop {
    type Target = Database;

    fn deref(&self) -> &Database {
        &self.db
    }
}

pub struct Worker {
    pub client: Client,
    group: String,
    name: String,
    /// Whether polls give the name, as commits always do.
    pub is_named: bool,
    pub lease_seconds: i32,
}

impl Worker {
    /// Fails rather than waits if it meets another worker's lock.
    pub async fn new(client: Client, group: &str, name: &str) -> Self {
        run(&client, "set lock_timeout = '20s'").await;
        Self {
            client,
            group: group.into(),
            name: name.into(),
            is_named: true,
            lease_seconds: 600,
        }
    }

    pub async fn sql(&self, sql: &str) {
        run(&self.client, sql).await;
    }

    pub async fn poll(&self, count: i32) -> Vec<i64> {
        let sql = "select id from tide.poll_outbox('orders', $1, $2, $3, $4)";
        let name = self.is_named.then_some(&self.name);
        let rows = self
            .client
            .query(sql, &[&self.group, &count, &self.lease_seconds, &name])
            .await;
        rows.unwrap().iter().map(|row| row.get(0)).collect()
    }

    pub async fn commit(&self, id: i64) -> bool {
        let sql = "select tide.commit_offset($1, $2, $3)";
        let row = self
            .client
            .query_one(sql, &[&self.group, &self.name, &id])
            .await;
        row.unwrap().get(0)
    }
}

pub async fn run(client: &Client, sql: &str) {
    if let Err(error) = client.batch_execute(sql).await {
        panic!("{error:?}\nin: {sql}");
    }
}

pub async fn refusal(client: &Client, sql: &str) -> DbError {
    let outcome = client.batch_execute(sql).await;
    let error = outcome.as_ref().err().and_then(|error| error.as_db_error());
    error.unwrap_or_else(|| panic!("allowed: {sql}")).clone()
}

/// Runs one of PostgreSQL's client programs as the owner, and requires it to succeed.
pub async fn client_program(db: &Database, program: &str, args: &[&str]) -> Output {
    let mut command = Command::new(db.postgres.bin(program));
    let output = Output::of(command.args(args).args(["--dbname", &db.url()])).await;
    assert!(output.status.success(), "{program}: {}", output.stderr);
    output
}

/// The warnings that a statement raises.
pub async fn warnings(db: &Database, sql: &str) -> String {
    client_program(db, "psql", &["-Xc", sql]).await.stderr
}
