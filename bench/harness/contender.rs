//! The programs that are compared, each started as a process that writes to a tap.

use std::{
    env,
    process::Command,
    time::{Duration, Instant},
};

use tempfile::TempDir;

use crate::{
    cpu, server,
    support::{Database, Process, scratch},
    tap::{Tap, Timing},
};

/// The slot that Debezium and `pg_recvlogical` read.
pub const PEER_SLOT: &str = "peer";
/// A contender that delivers nothing for this long has lost something.
const PATIENCE: Duration = Duration::from_secs(60);

#[derive(Clone, Copy, PartialEq)]
pub enum Contender {
    PgTide,
    Debezium,
    Recvlogical,
    Poller,
}

impl Contender {
    pub fn name(self) -> &'static str {
        match self {
            Self::PgTide => "pg-tide",
            Self::Debezium => "Debezium",
            Self::Recvlogical => "pg_recvlogical",
            Self::Poller => "poller",
        }
    }

    pub fn start(self, db: &Database, timing: Timing) -> Running {
        self.start_with(db, timing, &[])
    }

    /// Does not wait for it to connect.
    pub fn start_with(self, db: &Database, timing: Timing, args: &[&str]) -> Running {
        let state = scratch();
        let mut command = match self {
            Self::PgTide => {
                let mut command = db.command();
                let address = format!("127.0.0.1:{}", crate::support::free_port());
                command.args(["stream", "--metrics-addr", &address]);
                command
            }
            Self::Debezium => {
                let launcher = concat!(env!("CARGO_MANIFEST_DIR"), "/bench/debezium/run");
                let mut command = Command::new(launcher);
                command.envs(env::vars_os()).arg(state.path());
                command.args([&db.port().to_string(), &db.name, PEER_SLOT]);
                command
            }
            Self::Recvlogical => {
                let mut command = Command::new(db.postgres.bin("pg_recvlogical"));
                command.env("PATH", "/usr/bin:/bin");
                command.args(["--dbname", &db.url(), "--slot", PEER_SLOT, "--start"]);
                command.args(["--file=-", "--fsync-interval=0", "--no-loop"]);
                for option in [
                    "proto_version=1",
                    "publication_names=dbz_pub",
                    "messages=true",
                ] {
                    command.args(["--option", option]);
                }
                command
            }
            Self::Poller => {
                let mut command = Command::new(env::current_exe().unwrap());
                command.args(["poller", &db.url()]);
                command
            }
        };
        let tap = Tap::open(timing);
        Running {
            process: Process::spawn(&mut tap.attach(command.args(args))),
            tap,
            _state: state,
        }
    }
}

pub struct Running {
    pub process: Process,
    pub tap: Tap,
    _state: TempDir,
}

impl Running {
    /// Waits until this many different messages have arrived.
    pub async fn delivered(&self, count: usize) {
        let arrived = || self.tap.arrivals().different;
        self.reach(count, async || arrived()).await;
    }

    /// Waits for as long as `progress` keeps growing towards `goal`. Returns what it last was.
    pub async fn reach(&self, goal: usize, progress: impl AsyncFn() -> usize) -> usize {
        let (mut last, mut moved_at) = (0, Instant::now());
        loop {
            let now = progress().await;
            if now >= goal {
                return now;
            }
            if now > last {
                (last, moved_at) = (now, Instant::now());
            }
            let is_alive = self.process.is_running() && moved_at.elapsed() < PATIENCE;
            assert!(is_alive, "only {now} of {goal} messages were delivered");
            tokio::time::sleep(Duration::from_millis(5)).await;
        }
    }

    pub fn cpu(&self) -> Duration {
        cpu::of_process(self.process.id())
    }

    pub async fn stop(self, db: &Database) {
        self.process.kill().await;
        server::slots_released(db).await;
    }
}

/// Makes a pipeline from the outbox to standard output, with the default settings.
pub async fn add_pipeline(db: &Database, name: &str, outbox: &str) {
    let add = format!("select tide.relay_set_outbox('{name}', '{outbox}', 'stdout')");
    db.sql(&add).await;
}

/// Waits until the slot is being streamed and this many pipelines have an owner.
pub async fn relays_ready(db: &Database, pipelines: usize) {
    db.until(&format!(
        "select (select state = 'streaming' from tide.slot_status)
            and (select count(owner) = {pipelines} from tide.relay_pipeline_lag)"
    ))
    .await;
}
