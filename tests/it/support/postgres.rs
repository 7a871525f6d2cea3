//! A PostgreSQL cluster of a test's own.

use std::{
    fs,
    os::unix::{
        fs::{MetadataExt, PermissionsExt},
        process::CommandExt,
    },
    path::{Path, PathBuf},
    process::Command,
    sync::Arc,
};

use nix::{
    sys::signal::Signal,
    unistd::{Uid, User},
};
use parking_lot::Mutex;
use tempfile::TempDir;
use tokio_postgres::{Client, NoTls};

use super::{
    Database, Process, free_port,
    reaper::open_folder,
    scratch,
    tools::{cache, postgres_tool_of, tested_version},
};

/// Owns the tests' databases. It may replicate, and is no superuser.
pub const OWNER: &str = "app";

const SETTINGS: &str = "
listen_addresses = '127.0.0.1'
wal_level = logical
fsync = off
full_page_writes = off
shared_buffers = 64MB
max_connections = 200
max_wal_senders = 40
max_replication_slots = 40
wal_retrieve_retry_interval = 100ms
timezone = 'UTC'
";

/// Clones share the cluster, which ends with the last of them and of its databases.
#[derive(Clone)]
pub struct Postgres {
    pub port: u16,
    cluster: Arc<Cluster>,
}

struct Cluster {
    server: Mutex<Option<Arc<Process>>>,
    folder: TempDir,
    version: String,
}

impl Postgres {
    pub async fn start() -> Self {
        Self::start_with(&[]).await
    }

    /// Takes `name=value` settings, which `ALTER SYSTEM` can override.
    pub async fn start_with(settings: &[&str]) -> Self {
        Self::start_version(&tested_version(), settings).await
    }

    /// The default build, which has the client programs, whatever version is under test.
    pub async fn start_default() -> Self {
        Self::start_version("default", &[]).await
    }

    async fn start_version(version: &str, settings: &[&str]) -> Self {
        let postgres = Self::copy_of(&template(version), version);
        postgres.configure(SETTINGS);
        for setting in settings {
            let (name, value) = setting.split_once('=').expect("name=value");
            let value = value.trim().trim_matches('\'');
            postgres.configure(&format!("{name} = '{value}'"));
        }
        postgres.restart().await;
        let owner =
            format!("set synchronous_commit = local; create role {OWNER} login replication");
        postgres.sql(&owner).await;
        postgres
    }

    fn copy_of(data: &Path, version: &str) -> Self {
        let folder = scratch();
        give_to_server(folder.path());
        // The status is ignored since files come and go under a running server.
        let mut copy = as_server("cp");
        copy.arg("-Rp").arg(data).arg(folder.path().join("data"));
        copy.output().unwrap();
        let server = Mutex::default();
        Self {
            port: free_port(),
            cluster: Arc::new(Cluster {
                server,
                folder,
                version: version.into(),
            }),
        }
    }

    pub fn bin(&self, name: &str) -> PathBuf {
        postgres_tool_of(&self.cluster.version, name)
    }

    pub fn data_dir(&self) -> PathBuf {
        self.socket_dir().join("data")
    }

    pub fn socket_dir(&self) -> &Path {
        self.cluster.folder.path()
    }

    /// The server's log since it last started.
    pub fn log(&self) -> String {
        self.server().log()
    }

    /// Writes a file in the data directory that only the server can read.
    pub fn write_file(&self, name: &str, contents: &str) {
        let path = self.data_dir().join(name);
        fs::write(&path, contents).unwrap();
        fs::set_permissions(&path, fs::Permissions::from_mode(0o600)).unwrap();
        give_to_server(&path);
    }

    /// Adds lines to postgresql.conf, for the next restart.
    pub fn configure(&self, lines: &str) {
        let before = fs::read_to_string(self.data_dir().join("postgresql.conf")).unwrap();
        self.write_file("postgresql.conf", &format!("{before}\n{lines}\n"));
    }

    /// A fresh database with the schema installed.
    pub async fn database(&self) -> Database {
        let database = self.empty_database().await;
        database.install().await;
        database
    }

    pub async fn empty_database(&self) -> Database {
        Database::create(self, "").await
    }

    pub async fn superuser(&self) -> Client {
        self.connect("postgres", "postgres").await.unwrap()
    }

    /// Runs statements as the superuser.
    pub async fn sql(&self, sql: &str) {
        let outcome = self.superuser().await.batch_execute(sql).await;
        super::database::expect(outcome, sql);
    }

    /// Goes by the Unix socket, so that a test can make what rules it likes for TCP.
    pub async fn connect(
        &self,
        role: &str,
        database: &str,
    ) -> Result<Client, tokio_postgres::Error> {
        let (client, connection) = tokio_postgres::Config::new()
            .host_path(self.socket_dir())
            .port(self.port)
            .user(role)
            .dbname(database)
            .connect(NoTls)
            .await?;
        tokio::spawn(connection);
        Ok(client)
    }

    /// `pg_ctl stop -m fast`. Panics if the shutdown hangs.
    pub async fn stop_fast(&self) {
        self.stop(Signal::SIGINT).await;
    }

    /// Stops with no checkpoint, so that the next start recovers from the WAL.
    pub async fn crash(&self) {
        self.stop(Signal::SIGQUIT).await;
    }

    async fn stop(&self, signal: Signal) {
        let server = self.cluster.server.lock().clone();
        if let Some(server) = server {
            server.signal(signal);
            server.exited().await;
        }
    }

    /// Starts the server on the same port, after a fast shutdown if it is running.
    pub async fn restart(&self) {
        self.stop_fast().await;
        let mut command = as_server(self.bin("postgres"));
        command.arg("-D").arg(self.data_dir());
        command.arg("-k").arg(self.socket_dir());
        command.args(["-p", &self.port.to_string()]);
        // SIGKILL would leave its shared memory behind.
        let server = Arc::new(Process::spawn_with(&mut command, Signal::SIGQUIT));
        *self.cluster.server.lock() = Some(server.clone());
        let accepts = || async { self.connect("postgres", "postgres").await.ok() };
        server.wait_for("a connection", accepts).await;
    }

    /// A streaming standby from a base backup. Its `application_name` is `standby`.
    pub async fn standby(&self) -> Self {
        self.standby_with(&[]).await
    }

    /// Takes lines for the standby's postgresql.conf.
    pub async fn standby_with(&self, settings: &[&str]) -> Self {
        // By hand, since not every build has pg_basebackup.
        let (start, stop) = match self.major_version() {
            14 => (
                "pg_start_backup('test', true, false)",
                "pg_stop_backup(false, false)",
            ),
            _ => ("pg_backup_start('test', true)", "pg_backup_stop(false)"),
        };
        let primary = self.superuser().await;
        primary
            .batch_execute(&format!("select {start}"))
            .await
            .unwrap();
        let standby = Self::copy_of(&self.data_dir(), &self.cluster.version);
        let label = format!("select labelfile from {stop}");
        let label = primary.query_one(&label, &[]).await.unwrap();

        let data = standby.data_dir();
        fs::remove_file(data.join("postmaster.pid")).unwrap();
        for slot in fs::read_dir(data.join("pg_replslot")).unwrap() {
            fs::remove_dir_all(slot.unwrap().path()).unwrap();
        }
        standby.write_file("backup_label", label.get(0));
        standby.write_file("standby.signal", "");
        standby.configure(&format!(
            "primary_conninfo = 'host=127.0.0.1 port={} user=postgres dbname=postgres \
             application_name=standby'\n{}",
            self.port,
            settings.join("\n")
        ));
        standby.restart().await;
        standby
    }

    pub async fn promote(&self) {
        let client = self.superuser().await;
        let promoted = client.query_one("select pg_promote(true, 90)", &[]).await;
        assert!(promoted.unwrap().get::<_, bool>(0), "promotion timed out");
    }

    pub fn major_version(&self) -> u32 {
        let version = fs::read_to_string(self.data_dir().join("PG_VERSION")).unwrap();
        version.trim().parse().unwrap()
    }

    fn server(&self) -> Arc<Process> {
        self.cluster.server.lock().clone().unwrap()
    }
}

/// PostgreSQL and PgBouncer refuse to run as root.
fn server_user() -> Option<User> {
    let nobody = || User::from_name("nobody").unwrap().expect("user nobody");
    Uid::effective().is_root().then(nobody)
}

/// A command that runs as the user who owns the servers' files.
pub fn as_server(program: impl AsRef<Path>) -> Command {
    let mut command = Command::new(program.as_ref());
    command
        .env_clear()
        .env("PATH", "/usr/bin:/bin")
        .current_dir("/");
    if let Some(user) = server_user() {
        command.uid(user.uid.as_raw()).gid(user.gid.as_raw());
    }
    command
}

pub fn give_to_server(path: &Path) {
    if let Some(user) = server_user() {
        nix::unistd::chown(path, Some(user.uid), Some(user.gid)).unwrap();
    }
}

/// What initdb makes, kept for as long as the server's binary stays the same.
fn template(version: &str) -> PathBuf {
    let binary = postgres_tool_of(version, "postgres").metadata().unwrap();
    let kept = cache().join(format!("initdb-{}-{}", binary.size(), binary.mtime()));
    if !kept.exists() {
        let fresh = open_folder(&cache(), "initdb-new-");
        give_to_server(fresh.path());
        let output = as_server(postgres_tool_of(version, "initdb"))
            .args(["--username=postgres", "--auth=trust", "--encoding=UTF8"])
            .args(["--no-locale", "--no-sync"])
            .arg(fresh.path().join("data"))
            .output()
            .unwrap();
        assert!(output.status.success(), "initdb failed: {output:?}");
        // Fails only if another test got there first.
        fs::rename(&fresh, &kept).ok();
    }
    kept.join("data")
}
