//! `pg-tide dlq`

use std::time::Duration;

use serde_json::json;

use super::{Global, confirm::Consent, examples, global::duration, output};
use crate::{
    error::{Error, Result},
    operate::{
        dead_letters::{self, Which},
        words::count,
    },
    pg::Connection,
};

const LISTED: u32 = 100;

#[derive(clap::Args)]
#[command(after_help = examples!("pg-tide dlq list", "pg-tide dlq show 7", "pg-tide dlq retry 7"))]
pub struct Args {
    #[command(subcommand)]
    command: Option<Command>,
}

#[derive(clap::Subcommand)]
enum Command {
    /// List unresolved dead letters, oldest first (the default)
    #[command(after_help = examples!("pg-tide dlq list --pipeline orders-nats"))]
    List {
        /// Only those of this pipeline or consumer group
        #[arg(long, value_name = "NAME")]
        pipeline: Option<String>,
        /// At most this many
        #[arg(long, default_value_t = LISTED, value_name = "COUNT", value_parser = clap::value_parser!(u32).range(1..))]
        limit: u32,
    },
    /// Show one, with its headers and body
    #[command(after_help = examples!("pg-tide dlq show 7 --output json | jq -r .body"))]
    Show {
        /// The id that `dlq list` shows
        id: i64,
    },
    /// Have the relay deliver them again, or a group's workers poll them, and say how that went
    #[command(after_help = examples!(
        "pg-tide dlq retry 7 8",
        "pg-tide dlq retry --all --pipeline orders-nats",
    ))]
    Retry {
        #[command(flatten)]
        choice: Choice,
        /// How long to wait for the outcome
        #[arg(long, default_value = "10s", value_parser = duration, value_name = "TIME")]
        wait: Duration,
    },
    /// Give up on them: they are not delivered
    #[command(after_help = examples!("pg-tide dlq resolve 7"))]
    Resolve {
        #[command(flatten)]
        choice: Choice,
        #[command(flatten)]
        consent: Consent,
    },
}

#[derive(clap::Args)]
struct Choice {
    /// The ids that `dlq list` shows
    #[arg(required_unless_present = "all", conflicts_with_all = ["all", "pipeline"], value_name = "ID")]
    ids: Vec<i64>,
    /// Every unresolved dead letter
    #[arg(long)]
    all: bool,
    /// With --all, only those of this pipeline or consumer group
    #[arg(long, value_name = "NAME")]
    pipeline: Option<String>,
}

impl From<Choice> for Which {
    fn from(choice: Choice) -> Self {
        match choice.all {
            true => Self::All(choice.pipeline),
            false => Self::Ids(choice.ids),
        }
    }
}

pub async fn run(global: &Global, args: Args) -> Result<()> {
    let connection = global.connect().await?;
    let list = Command::List {
        pipeline: None,
        limit: LISTED,
    };
    match args.command.unwrap_or(list) {
        Command::List { pipeline, limit } => {
            let one_more = i64::from(limit) + 1;
            let mut letters =
                dead_letters::list(&connection, pipeline.as_deref(), one_more).await?;
            let has_more = letters.len() > limit as usize;
            letters.truncate(limit as usize);
            output::list(global.output, letters, "No unresolved dead letters.");
            if has_more {
                output::note("There are more; raise --limit to see them.");
            }
        }
        Command::Show { id } => {
            output::record(global.output, dead_letters::show(&connection, id).await?)
        }
        Command::Retry { choice, wait } => retry(global, &connection, choice.into(), wait).await?,
        Command::Resolve { choice, consent } => {
            let ids = Which::from(choice).find(&connection).await?;
            let letters = count(ids.len() as i64, "dead letter");
            if !ids.is_empty() {
                consent.ask(&[format!(
                    "This gives up on {letters}, never to be delivered."
                )])?;
                dead_letters::resolve(&connection, &ids).await?;
            }
            output::result(
                global.output,
                json!({"resolved": ids}),
                &[format!("Resolved {letters}.")],
            );
        }
    }
    Ok(())
}

async fn retry(
    global: &Global,
    connection: &Connection,
    which: Which,
    wait: Duration,
) -> Result<()> {
    let retried = dead_letters::retry(connection, &which, wait).await?;
    let mut lines = vec![format!(
        "Delivered {}.",
        count(retried.delivered, "dead letter")
    )];
    if retried.pending > 0 {
        let pending = retried.pending;
        lines.push(format!(
            "Still queued: {pending}. `pg-tide status` shows what their reader waits for."
        ));
    }
    if retried.skipped > 0 {
        let skipped = retried.skipped;
        lines.push(format!(
            "Cannot be retried: {skipped}. `pg-tide dlq retry ID` says why."
        ));
    }
    output::result(global.output, json!(retried), &lines);
    match retried.reason {
        None => Ok(()),
        Some(reason) => Err(Error::config(
            format!(
                "{} refused again: {reason}",
                count(retried.refused, "dead letter")
            ),
            "remove the cause and retry, or give up with `pg-tide dlq resolve`",
        )),
    }
}
