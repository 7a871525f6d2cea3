//! The command line: a file for each subcommand, and no logic.

mod aliases;
mod config;
mod confirm;
mod demo;
mod dlq;
mod doctor;
mod global;
mod import;
mod init;
mod maintenance;
mod manual;
mod offsets;
mod output;
mod parked;
mod replay;
mod slot;
mod status;
mod stream;
mod tail;
mod trace;
mod uninstall;
mod validate;
mod verify;

use std::process::ExitCode;

use clap::{CommandFactory, Parser, Subcommand};
pub use global::Global;

use crate::error::{Error, Result};

macro_rules! examples {
    ($($line:literal),+ $(,)?) => { concat!("Examples:", $("\n  ", $line),+) };
}
use examples;

/// A transactional outbox and inbox for PostgreSQL
#[derive(Parser)]
#[command(name = "pg-tide", version, after_help = examples!(
    "pg-tide demo",
    "export DATABASE_URL=postgres://app@localhost/shop",
    "pg-tide init && pg-tide stream",
    "pg-tide status",
))]
struct Cli {
    #[command(flatten)]
    global: Global,
    /// Check that the database answers and its schema is current, then exit
    #[arg(long, global = true, help_heading = "Global options")]
    self_test: bool,
    #[arg(skip)]
    ignored_keys: Vec<String>,
    #[command(subcommand)]
    command: Option<Command>,
}

#[derive(Subcommand)]
enum Command {
    /// Install or upgrade the schema, the publication and the slot
    #[command(after_help = examples!("pg-tide init", "pg-tide init --print > tide.sql"))]
    Init(init::Args),
    /// Run the relay (the default)
    #[command(visible_alias = "run", after_help = examples!(
        "pg-tide stream",
        "pg-tide stream --config /etc/pg-tide/pg-tide.toml",
    ))]
    Stream,
    /// Show what is stuck, why, and what to do
    Status(status::Args),
    /// Check the server, the slot, the relay and each pipeline
    Doctor(doctor::Args),
    /// Check the pipelines' configs
    Config(validate::Args),
    /// Run retention now
    Maintenance(maintenance::Args),
    /// Follow an outbox's messages, with no slot and no offset
    Tail(tail::Args),
    /// Say where one event is, for each of its readers
    Trace(trace::Args),
    /// Read a pipeline's destination back, and find what is missing
    Verify(verify::Args),
    /// Send retained messages through a pipeline's sink again
    Replay(replay::Args),
    /// List, retry or give up the keys that wait for a failing message
    Parked(parked::Args),
    /// List, show, retry or resolve dead letters
    Dlq(dlq::Args),
    /// Show or move how far each pipeline and consumer group has come
    Offsets(offsets::Args),
    /// Show, repair or drop the replication slot
    Slot(slot::Args),
    /// Print the SQL that replaces a Debezium outbox connector
    Import(import::Args),
    /// Watch orders flow through a throwaway PostgreSQL
    #[command(after_help = examples!("pg-tide demo"))]
    Demo(demo::Args),
    /// Print a shell's completion script
    #[command(after_help = examples!(
        "source <(pg-tide completions bash)",
        "pg-tide completions fish > ~/.config/fish/completions/pg-tide.fish",
    ))]
    Completions { shell: clap_complete::Shell },
    /// Write the manual pages into a folder
    #[command(after_help = examples!("pg-tide manual ~/.local/share/man/man1"))]
    Manual(manual::Args),
    /// Remove the schema, its triggers, the publication and the slot
    Uninstall(uninstall::Args),
}

pub fn main() -> ExitCode {
    let outcome = config::parse().and_then(|cli| {
        cli.global.start_logging();
        for key in &cli.ignored_keys {
            tracing::warn!("the config file's key {key:?} is pg_tide's, and has no effect");
        }
        let runtime = runtime()?;
        let outcome = match cli.self_test {
            true => runtime.block_on(aliases::self_test(&cli.global)),
            false => runtime.block_on(run(&cli.global, cli.command.unwrap_or(Command::Stream))),
        };
        // A read from standard input cannot be cancelled, and must not keep the process alive.
        runtime.shutdown_background();
        crate::observe::Log::drain();
        outcome
    });
    match outcome {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            output::error(&error);
            ExitCode::FAILURE
        }
    }
}

/// More threads than this only add memory: the work is mostly waiting.
fn runtime() -> Result<tokio::runtime::Runtime> {
    let cores = std::thread::available_parallelism().map_or(1, usize::from);
    tokio::runtime::Builder::new_multi_thread()
        .worker_threads(cores.min(4))
        .enable_all()
        .build()
        .map_err(|error| Error::outage(format!("cannot start threads: {error}")))
}

async fn run(global: &Global, command: Command) -> Result<()> {
    match command {
        Command::Init(args) => init::run(global, args).await,
        Command::Stream => stream::run(global).await,
        Command::Status(args) => status::run(global, args).await,
        Command::Doctor(args) => doctor::run(global, args).await,
        Command::Config(args) => validate::run(global, args).await,
        Command::Maintenance(args) => maintenance::run(global, args).await,
        Command::Tail(args) => tail::run(global, args).await,
        Command::Trace(args) => trace::run(global, args).await,
        Command::Verify(args) => verify::run(global, args).await,
        Command::Parked(args) => parked::run(global, args).await,
        Command::Replay(args) => replay::run(global, args).await,
        Command::Dlq(args) => dlq::run(global, args).await,
        Command::Offsets(args) => offsets::run(global, args).await,
        Command::Slot(args) => slot::run(global, args).await,
        Command::Import(args) => import::run(global, args),
        Command::Demo(args) => demo::run(global, args).await,
        Command::Uninstall(args) => uninstall::run(global, args).await,
        Command::Manual(args) => manual::run(Cli::command(), args),
        Command::Completions { shell } => {
            let mut script = Vec::new();
            clap_complete::generate(shell, &mut Cli::command(), "pg-tide", &mut script);
            output::print(String::from_utf8_lossy(&script).trim_end());
            Ok(())
        }
    }
}
