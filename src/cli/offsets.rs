//! `pg-tide offsets`

use std::{str::FromStr, time::SystemTime};

use serde_json::json;
use tokio_postgres::types::PgLsn;

use super::{Global, confirm::Consent, examples, global::moment, output};
use crate::{
    error::{Error, Result},
    message::Lsn,
    operate::{
        offsets::{self, Reset},
        records,
        words::count,
    },
    pg::Connection,
};

#[derive(clap::Args)]
#[command(after_help = examples!("pg-tide offsets", "pg-tide offsets reset orders-nats --to-time 1h"))]
pub struct Args {
    #[command(subcommand)]
    command: Option<Command>,
}

#[derive(clap::Subcommand)]
enum Command {
    /// Map a message id to its position and LSN, or an LSN to each outbox's offset there
    #[command(after_help = examples!("pg-tide offsets locate 42", "pg-tide offsets locate 0/16B3748"))]
    Locate {
        /// An id such as 42, or an LSN such as 0/16B3748
        #[arg(value_name = "LSN_OR_ID")]
        place: Place,
    },
    /// Move a pipeline or a consumer group. A running one follows
    Reset(ResetArgs),
    /// Retire a relay group, whose offsets then no longer hold retention back
    #[command(after_help = examples!("pg-tide offsets forget staging"))]
    Forget {
        /// The relay group's name
        relay_group: String,
        #[command(flatten)]
        consent: Consent,
    },
}

#[derive(clap::Args)]
#[command(
    group = clap::ArgGroup::new("place").required(true),
    after_help = examples!(
        "pg-tide offsets reset orders-nats --to-id 1234",
        "pg-tide offsets reset billing --to start --yes",
    ),
)]
struct ResetArgs {
    /// A pipeline or a consumer group
    name: String,
    /// To before the oldest retained message, or to after the newest
    #[arg(long, group = "place", value_parser = ["start", "end"])]
    to: Option<String>,
    /// To just after this message
    #[arg(long, group = "place", value_name = "ID")]
    to_id: Option<i64>,
    /// To a time, such as 1h (ago) or 2025-01-31T12:00:00Z
    #[arg(long, group = "place", value_parser = moment, value_name = "TIME")]
    to_time: Option<SystemTime>,
    /// Which is meant, if a pipeline and a consumer group share the name
    #[arg(long, value_parser = ["pipeline", "group"])]
    kind: Option<String>,
    /// Move the pipeline in every relay group, not only in --relay-group-id
    #[arg(long)]
    all_groups: bool,
    #[command(flatten)]
    consent: Consent,
}

#[derive(Clone, Copy)]
enum Place {
    Id(i64),
    Lsn(Lsn),
}

impl FromStr for Place {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let id = text.trim().parse().map(Self::Id);
        id.or_else(|_| text.trim().parse().map(Self::Lsn))
            .map_err(|_| "expected a message id such as 42, or an LSN such as 0/16B3748")
    }
}

pub async fn run(global: &Global, args: Args) -> Result<()> {
    let connection = global.connect().await?;
    match args.command {
        Some(Command::Locate { place }) => locate(global, &connection, place).await?,
        Some(Command::Reset(args)) => reset(global, &connection, args).await?,
        Some(Command::Forget {
            relay_group,
            consent,
        }) => {
            let held = count(
                offsets::forget(&connection, &relay_group, false).await?,
                "offset",
            );
            consent.ask(&[
                format!("This forgets {held} of relay group {relay_group:?}."),
                "Retention may then remove messages that the group has not delivered.".to_owned(),
            ])?;
            let forgotten = offsets::forget(&connection, &relay_group, true).await?;
            let result = json!({"relay_group": relay_group, "forgotten": forgotten});
            output::result(
                global.output,
                result,
                &[format!("Forgot {}.", count(forgotten, "offset"))],
            );
        }
        None => {
            let if_none = "No pipeline or consumer group reads an outbox.";
            output::list(global.output, offsets::list(&connection).await?, if_none);
        }
    }
    Ok(())
}

async fn reset(global: &Global, connection: &Connection, args: ResetArgs) -> Result<()> {
    let reset = Reset {
        name: args.name,
        kind: args.kind,
        relay_group: (!args.all_groups).then(|| global.relay_group_id.clone()),
        place: match (args.to_id, args.to_time, args.to.as_deref()) {
            (Some(id), ..) => offsets::Place::After(id),
            (_, Some(time), _) => offsets::Place::Time(time),
            (.., Some("start")) => offsets::Place::Start,
            _ => offsets::Place::End,
        },
    };
    let trial = reset.run(connection, false).await?;
    let reader = format!("{} {:?}", trial.kind, trial.name);
    let meanwhile = match reset.place {
        offsets::Place::End => " What commits before you answer is skipped too.",
        _ => "",
    };
    args.consent
        .ask(&[match trial.lag_after - trial.lag_before {
            0 => format!(
                "This leaves {reader} with the {} that it has to go.",
                count(trial.lag_after, "message")
            ),
            more @ 1.. => format!(
                "This moves {reader} back: it gets {} again.",
                count(more, "message")
            ),
            fewer => format!(
                "This moves {reader} forward: it skips {}.",
                count(-fewer, "message")
            ),
        } + meanwhile])?;
    let moved = reset.run(connection, true).await?;
    let line = format!(
        "Moved {reader}, with {} to go; it had {}.",
        count(moved.lag_after, "message"),
        moved.lag_before
    );
    output::result(global.output, json!(moved), &[line]);
    Ok(())
}

async fn locate(global: &Global, connection: &Connection, place: Place) -> Result<()> {
    let (found, missing) = match place {
        Place::Id(id) => (
            records(connection, "SELECT * FROM tide.locate($1::bigint)", &[&id]).await?,
            format!("no sequenced message has id {id}"),
        ),
        Place::Lsn(lsn) => {
            let (sql, at) = ("SELECT * FROM tide.locate($1::pg_lsn)", PgLsn::from(lsn.0));
            let missing = format!("no sequenced message was committed at or before {lsn}");
            (records(connection, sql, &[&at]).await?, missing)
        }
    };
    if found.is_empty() {
        let fix = "check it; retention may have removed it, or no relay has sequenced it yet";
        return Err(Error::config(missing, fix));
    }
    output::list(global.output, found, "");
    Ok(())
}
