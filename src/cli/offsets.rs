//! `pg-tide offsets`

use std::str::FromStr;

use tokio_postgres::types::PgLsn;

use super::{Global, output};
use crate::{
    error::{Error, Result},
    message::Lsn,
};

#[derive(clap::Args)]
pub struct Args {
    #[command(subcommand)]
    command: Option<Command>,
}

#[derive(clap::Subcommand)]
enum Command {
    /// Map a message id to its position and LSN, or an LSN to each outbox's offset there
    Locate {
        /// An id such as 42, or an LSN such as 0/16B3748
        #[arg(value_name = "LSN_OR_ID")]
        place: Place,
    },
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
    let Some(Command::Locate { place }) = args.command else {
        let readers = output::query(&connection, include_str!("offsets.sql"), &[]).await?;
        let if_none = "No pipeline or consumer group reads an outbox.";
        output::list(global.output, readers, if_none);
        return Ok(());
    };

    let (found, missing) = match place {
        Place::Id(id) => (
            output::query(&connection, "SELECT * FROM tide.locate($1::bigint)", &[&id]).await?,
            format!("no sequenced message has id {id}"),
        ),
        Place::Lsn(lsn) => {
            let (sql, at) = ("SELECT * FROM tide.locate($1::pg_lsn)", PgLsn::from(lsn.0));
            let missing = format!("no sequenced message was committed at or before {lsn}");
            (output::query(&connection, sql, &[&at]).await?, missing)
        }
    };
    if found.is_empty() {
        let fix = "check it; retention may have removed it, or no relay has sequenced it yet";
        return Err(Error::config(missing, fix));
    }
    output::list(global.output, found, "");
    Ok(())
}
