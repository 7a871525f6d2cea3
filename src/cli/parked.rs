//! `pg-tide parked`

use serde_json::json;

use super::{Global, examples, global::Style, output};
use crate::{
    error::Result,
    operate::{
        parked::{self, ParkedKey},
        words::{count, span},
    },
};

const LISTED: u32 = 100;

#[derive(clap::Args)]
#[command(after_help = examples!("pg-tide parked", "pg-tide parked retry orders-hook"))]
pub struct Args {
    #[command(subcommand)]
    command: Option<Command>,
}

#[derive(clap::Subcommand)]
enum Command {
    /// List the parked keys, those that are due first (the default)
    #[command(after_help = examples!("pg-tide parked list --pipeline orders-hook"))]
    List {
        /// Only this pipeline's
        #[arg(long, value_name = "NAME")]
        pipeline: Option<String>,
        /// At most this many of each pipeline
        #[arg(long, default_value_t = LISTED, value_name = "COUNT", value_parser = clap::value_parser!(u32).range(1..))]
        limit: u32,
    },
    /// Try them now, whatever the schedule says
    #[command(after_help = examples!("pg-tide parked retry orders-hook --key customer-7"))]
    Retry {
        /// The pipeline that has parked them
        pipeline: String,
        /// Only this key
        #[arg(long)]
        key: Option<String>,
    },
    /// Make a parked message a dead letter, so that the rest of its key goes on
    #[command(after_help = examples!("pg-tide parked give-up orders-hook 1042"))]
    GiveUp {
        /// The pipeline that has parked it
        pipeline: String,
        /// The message's id, as `parked list` shows it
        id: i64,
    },
}

pub async fn run(global: &Global, args: Args) -> Result<()> {
    let connection = global.connect().await?;
    let list = Command::List {
        pipeline: None,
        limit: LISTED,
    };
    match args.command.unwrap_or(list) {
        Command::List { pipeline, limit } => {
            let keys = parked::list(&connection, pipeline.as_deref(), limit.into()).await?;
            match global.output {
                Style::Json => output::json(json!(keys)),
                Style::Text if keys.is_empty() => _ = output::print("No parked keys."),
                Style::Text => _ = output::print(&table(&keys)),
            }
        }
        Command::Retry { pipeline, key } => {
            let keys = parked::retry(&connection, &pipeline, key.as_deref()).await?;
            let line = format!("Asked the relay to try {} now.", count(keys, "key"));
            output::result(global.output, json!({"keys": keys}), &[line]);
        }
        Command::GiveUp { pipeline, id } => {
            parked::give_up(&connection, &pipeline, id).await?;
            let line = format!("Message {id} becomes a dead letter once it is its key's first.");
            output::result(global.output, json!({"given_up": id}), &[line]);
        }
    }
    Ok(())
}

pub fn table(keys: &[ParkedKey]) -> String {
    let heading = "PIPELINE,PARKED KEY,FIRST ID,MESSAGES,ATTEMPTS,NEXT TRY,LAST ERROR";
    let row = |key: &ParkedKey| {
        vec![
            match key.relay_group.as_str() {
                "default" => key.pipeline.clone(),
                group => format!("{} ({group})", key.pipeline),
            },
            key.key.clone().unwrap_or_else(|| "-".to_owned()),
            key.message_id.to_string(),
            key.messages.to_string(),
            key.attempts.to_string(),
            match key.retry_in_seconds > 0.0 {
                true => format!("in {}", span(key.retry_in_seconds)),
                false => "now".to_owned(),
            },
            key.last_error.clone().unwrap_or_default(),
        ]
    };
    let heading = heading.split(',').map(str::to_owned).collect();
    output::table(std::iter::once(heading).chain(keys.iter().map(row)))
}
