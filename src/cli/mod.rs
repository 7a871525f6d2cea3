//! The command line: a file for each subcommand, and no logic.

mod demo;
mod global;
mod init;
mod offsets;
mod output;
mod slot;
mod stream;

use std::process::ExitCode;

use clap::{Parser, Subcommand};
pub use global::Global;

use crate::error::{Error, Result};

/// A transactional outbox and inbox for PostgreSQL
#[derive(Parser)]
#[command(name = "pg-tide", version)]
struct Cli {
    #[command(flatten)]
    global: Global,
    #[command(subcommand)]
    command: Option<Command>,
}

#[derive(Subcommand)]
enum Command {
    /// Install or upgrade the schema, the publication and the slot
    Init(init::Args),
    /// Run the relay (the default)
    #[command(visible_alias = "run")]
    Stream,
    /// Show the replication slot
    Slot,
    /// Show how far each pipeline and consumer group has come
    Offsets(offsets::Args),
    /// Watch orders flow through a throwaway PostgreSQL
    Demo(demo::Args),
}

pub fn main() -> ExitCode {
    let Cli { global, command } = Cli::parse();
    let outcome = global.start_logging().and_then(|()| {
        let runtime = runtime()?;
        let outcome = runtime.block_on(run(&global, command.unwrap_or(Command::Stream)));
        // A read from standard input cannot be cancelled, and must not keep the process alive.
        runtime.shutdown_background();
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
        Command::Slot => slot::run(global).await,
        Command::Offsets(args) => offsets::run(global, args).await,
        Command::Demo(args) => demo::run(global, args).await,
    }
}
