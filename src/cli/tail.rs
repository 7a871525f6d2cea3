//! `pg-tide tail`

use std::time::SystemTime;

use super::{
    Global, examples,
    global::{Style, moment},
    output::{self, BOLD, DIM},
};
use crate::{
    error::Result,
    format::{Encoder, body},
    message::{Kind, Message},
    operate::{
        tail::{Start, Tail},
        words::count,
    },
    text::printable,
};

#[derive(clap::Args)]
#[command(after_help = examples!(
    "pg-tide tail orders",
    "pg-tide tail orders --since 15m --no-follow --output json | jq .payload",
))]
pub struct Args {
    /// The outbox's name
    outbox: String,
    /// Begin with this many of the latest messages
    #[arg(long, short = 'n', default_value = "10", value_name = "COUNT")]
    last: u32,
    /// Begin at a time, such as 15m (ago) or 2025-01-31T12:00:00Z
    #[arg(long, value_parser = moment, value_name = "TIME", conflicts_with = "last")]
    since: Option<SystemTime>,
    /// Exit after what is there now
    #[arg(long)]
    no_follow: bool,
}

pub async fn run(global: &Global, args: Args) -> Result<()> {
    let start = args
        .since
        .map_or(Start::Last(args.last.into()), Start::Time);
    let (target, connection) = (global.target()?, global.connect().await?);
    let mut tail = Tail::open(&target, connection, &args.outbox, start).await?;
    let encoder = Encoder {
        outbox: args.outbox,
        ..Encoder::default()
    };
    while !(args.no_follow && tail.has_caught_up()) {
        for message in tail.next().await? {
            let line = match global.output {
                Style::Json => json(&encoder, &message),
                Style::Text => text(&message),
            };
            if !tokio::task::block_in_place(|| output::write(global.output, &line)) {
                return Ok(());
            }
        }
    }
    Ok(())
}

fn json(encoder: &Encoder, message: &Message) -> String {
    let mut line = Vec::new();
    encoder.write_line(message, &mut line);
    String::from_utf8_lossy(line.trim_ascii_end()).into_owned()
}

fn text(message: &Message) -> String {
    let (meaning, bytes) = (message.meaning(), message.payload());
    let payload = match (body::as_json(message), message.kind()) {
        (Some(json), _) => String::from_utf8_lossy(&json).into_owned(),
        (None, Kind::Tombstone) => "(tombstone)".into(),
        (None, _) => format!(
            "({}) {}",
            count(bytes.len() as i64, "byte"),
            bytes.escape_ascii()
        ),
    };
    format!(
        "{DIM}{}{DIM:#}  {}  {BOLD}{}{BOLD:#}  {}  {}",
        message.created_at,
        message.id.0,
        printable(meaning.event_type.as_deref().unwrap_or("-")),
        printable(meaning.key.as_deref().unwrap_or("-")),
        printable(&payload),
    )
}
