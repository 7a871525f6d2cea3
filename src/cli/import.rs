//! `pg-tide import debezium`

use std::path::PathBuf;

use serde_json::json;

use super::{Global, examples, global::Style, output};
use crate::{
    error::Result,
    operate::import::{self, Options, Properties},
};

#[derive(clap::Args)]
#[command(after_help = examples!("pg-tide import debezium connector.json > outbox.sql"))]
pub struct Args {
    #[command(subcommand)]
    from: Origin,
}

#[derive(clap::Subcommand)]
enum Origin {
    /// From a PostgreSQL connector with the outbox event router. It connects to nothing
    #[command(after_help = examples!(
        "pg-tide import debezium connector.json --brokers kafka:9092 > outbox.sql",
        "pg-tide import debezium outbox.properties --worker connect-distributed.properties",
    ))]
    Debezium {
        /// The connector's config, as JSON or as properties
        file: PathBuf,
        /// Kafka Connect's own config, for the brokers and the converters
        #[arg(long, value_name = "FILE")]
        worker: Option<PathBuf>,
        /// Kafka's addresses, with commas between them
        #[arg(long, value_name = "HOST:PORT")]
        brokers: Option<String>,
        /// The outbox table, if the connector reads several
        #[arg(long, value_name = "SCHEMA.TABLE")]
        table: Option<String>,
        /// The new outbox's name [default: the table's]
        #[arg(long, value_name = "NAME")]
        outbox: Option<String>,
    },
}

pub fn run(global: &Global, args: Args) -> Result<()> {
    let Origin::Debezium {
        file,
        worker,
        brokers,
        table,
        outbox,
    } = args.from;
    let worker = worker.as_deref().map(Properties::read).transpose()?;
    let options = Options {
        worker: worker.unwrap_or_default(),
        brokers,
        table,
        outbox,
    };
    let import = import::debezium(Properties::read(&file)?, options)?;
    if matches!(global.output, Style::Json) {
        output::json(json!(import));
        return Ok(());
    }
    // As for JSON, around the colour filter: it would change a name in the SQL.
    output::write(Style::Json, import.sql.trim_end());
    let lists = [
        ("not honoured", &import.remarks.not_honoured),
        ("to check", &import.remarks.to_check),
    ];
    for (label, remarks) in lists {
        for remark in remarks {
            output::note(&format!("{label}: {}: {}", remark.setting, remark.reason));
        }
    }
    Ok(())
}
