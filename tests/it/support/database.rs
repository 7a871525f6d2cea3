//! A database of a test's own, and short ways to talk to it.

use std::{
    process::{Command, ExitStatus},
    sync::atomic::{AtomicU32, Ordering},
    thread,
};

use pg_tide::{
    pg::{Target, quote_ident},
    schema,
};
use tokio::sync::OnceCell;
use tokio_postgres::{Client, error::DbError, types::FromSqlOwned};

use super::{OWNER, Postgres, Process, eventually};

static SHARED: OnceCell<Postgres> = OnceCell::const_new();
static TEMPLATE: OnceCell<Database> = OnceCell::const_new();

/// `sql`, `value`, `error` and `until` each use a new session, as the owner.
pub struct Database {
    pub name: String,
    pub postgres: Postgres,
}

#[derive(Debug)]
pub struct Output {
    pub status: ExitStatus,
    pub stdout: String,
    pub stderr: String,
}

impl Output {
    /// Runs a command to its end, with no input.
    pub async fn of(command: &mut Command) -> Self {
        let process = Process::spawn(command);
        drop(process.stdin());
        Self {
            status: process.exited().await,
            stdout: process.stdout(),
            stderr: process.stderr(),
        }
    }
}

/// The binary, with nothing of the developer's environment. `PG_TIDE_TEST_BINARY` names another build.
pub fn pg_tide() -> Command {
    let other = std::env::var_os("PG_TIDE_TEST_BINARY");
    let mut command = Command::new(other.unwrap_or(env!("CARGO_BIN_EXE_pg-tide").into()));
    command
        .env_clear()
        .env("PATH", "/usr/bin:/bin")
        .env("HOME", "/nonexistent")
        .env("RUST_BACKTRACE", "1")
        .env("AWS_EC2_METADATA_DISABLED", "true");
    command
}

async fn shared() -> &'static Postgres {
    SHARED.get_or_init(Postgres::start).await
}

impl Database {
    /// On the cluster that the tests share, with the schema installed.
    pub async fn new() -> Self {
        let template = TEMPLATE.get_or_init(|| async {
            let template = shared().await.database().await;
            // The installer's session is ended from here, since only its own test can close it.
            template.postgres.sql(&template.end_sessions()).await;
            template
        });
        let options = format!("template {}", template.await.name);
        Self::create(shared().await, &options).await
    }

    /// On the cluster that the tests share, with nothing in it.
    pub async fn empty() -> Self {
        Self::empty_with("").await
    }

    /// Takes options for `CREATE DATABASE`, such as `template template0 encoding 'LATIN1'`.
    pub async fn empty_with(options: &str) -> Self {
        Self::create(shared().await, options).await
    }

    pub(super) async fn create(postgres: &Postgres, options: &str) -> Self {
        static COUNT: AtomicU32 = AtomicU32::new(0);
        let name = format!("test_{}", COUNT.fetch_add(1, Ordering::Relaxed));
        let create = format!("create database {name} owner {OWNER} {options}");
        postgres.sql(&create).await;
        let postgres = postgres.clone();
        Self { name, postgres }
    }

    /// Installs the schema, without the slot.
    pub async fn install(&self) {
        let connection = self.target().connect("test").await.unwrap();
        let installed = schema::install(&connection).await;
        installed.unwrap_or_else(|error| panic!("{error}"));
    }

    /// This database on a standby of its cluster.
    pub fn on(&self, postgres: &Postgres) -> Self {
        Self {
            name: self.name.clone(),
            postgres: postgres.clone(),
        }
    }

    pub fn port(&self) -> u16 {
        self.postgres.port
    }

    pub fn url(&self) -> String {
        self.url_at(self.port())
    }

    pub fn url_at(&self, port: u16) -> String {
        format!("postgres://{OWNER}@127.0.0.1:{port}/{}", self.name)
    }

    pub fn target(&self) -> Target {
        Target::foreign(&self.url()).unwrap()
    }

    pub async fn client(&self) -> Client {
        self.connect(OWNER).await
    }

    pub async fn superuser(&self) -> Client {
        self.connect("postgres").await
    }

    /// Makes the role, with no privilege, if it is missing. Roles are shared by a cluster's tests.
    pub async fn client_as(&self, role: &str) -> Client {
        if let Ok(client) = self.postgres.connect(role, &self.name).await {
            return client;
        }
        let create = format!("create role {} login", quote_ident(role));
        self.superuser().await.batch_execute(&create).await.ok();
        self.connect(role).await
    }

    async fn connect(&self, role: &str) -> Client {
        expect(self.postgres.connect(role, &self.name).await, "connecting")
    }

    pub async fn sql(&self, sql: &str) {
        expect(self.client().await.batch_execute(sql).await, sql);
    }

    /// The first column of the only row.
    pub async fn value<T: FromSqlOwned>(&self, sql: &str) -> T {
        let row = self.client().await.query_one(sql, &[]).await;
        expect(row.and_then(|row| row.try_get(0)), sql)
    }

    /// The error that these statements must raise.
    pub async fn error(&self, sql: &str) -> DbError {
        let outcome = self.client().await.batch_execute(sql).await;
        let error = outcome.as_ref().err().and_then(|error| error.as_db_error());
        let error = error.unwrap_or_else(|| panic!("expected an error, got {outcome:?}: {sql}"));
        error.clone()
    }

    /// Waits until the query gives true. No row and NULL count as false.
    pub async fn until(&self, sql: &str) {
        let client = self.client().await;
        eventually(sql, || async {
            let row = expect(client.query_opt(sql, &[]).await, sql)?;
            row.get::<_, Option<bool>>(0)?.then_some(())
        })
        .await
    }

    /// The binary, pointed at this database.
    pub fn command(&self) -> Command {
        let mut command = pg_tide();
        command.env("PG_TIDE_POSTGRES_URL", self.url());
        command
    }

    pub async fn cli(&self, args: &[&str]) -> Output {
        Output::of(self.command().args(args)).await
    }

    /// Runs `pg-tide init`, which makes the slot.
    pub async fn init(&self) {
        let output = self.cli(&["init"]).await;
        assert!(output.status.success(), "init failed: {}", output.stderr);
    }

    fn end_sessions(&self) -> String {
        let name = &self.name;
        format!("select pg_terminate_backend(pid) from pg_stat_activity where datname = '{name}'")
    }

    async fn remove(&self) {
        let (client, name) = (self.postgres.superuser().await, &self.name);
        // Dropping a database drops its slots, once nothing holds them.
        let steps = [
            format!("alter database {name} allow_connections false"),
            self.end_sessions(),
            format!("drop database if exists {name} with (force)"),
        ];
        eventually("the database to be dropped", || async {
            let mut outcome = None;
            for step in &steps {
                outcome = client.batch_execute(step).await.ok();
            }
            outcome
        })
        .await
    }
}

impl Drop for Database {
    fn drop(&mut self) {
        // Any other cluster goes away whole.
        if SHARED.get().is_none_or(|shared| shared.port != self.port()) {
            return;
        }
        let remove = || {
            let mut runtime = tokio::runtime::Builder::new_current_thread();
            runtime
                .enable_all()
                .build()
                .unwrap()
                .block_on(self.remove());
        };
        let removed = thread::scope(|scope| scope.spawn(remove).join());
        assert!(removed.is_ok() || thread::panicking(), "clean-up failed");
    }
}

/// Panics with the server's own words.
pub(super) fn expect<T>(outcome: Result<T, tokio_postgres::Error>, sql: &str) -> T {
    outcome.unwrap_or_else(|error| match error.as_db_error() {
        Some(db) => {
            let (code, context) = (db.code().code(), db.where_().unwrap_or_default());
            panic!("{db} [{code}]\n{context}\nin: {sql:.2000}")
        }
        None => panic!("{error:?}\nin: {sql:.2000}"),
    })
}
