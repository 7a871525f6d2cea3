//! `pg-tide status`

use std::{
    io::{IsTerminal, stdout},
    time::Duration,
};

use serde_json::json;

use super::{
    Global, examples,
    global::{Style, duration},
    output::{self, BOLD},
};
use crate::{
    error::{Fault, Result},
    operate::{
        locked::without_hanging,
        status::{Group, Inbox, Pipeline, Status},
        words::{bytes, count, span},
    },
    pg::Connection,
    schema,
    text::printable,
};

#[derive(clap::Args)]
#[command(after_help = examples!(
    "pg-tide status",
    "pg-tide status --watch",
    "pg-tide status --output json | jq .oldest_undelivered_seconds",
))]
pub struct Args {
    /// Show it again and again; as JSON, one line each time
    #[arg(long, short)]
    watch: bool,
    /// The time between two looks
    #[arg(long, default_value = "2s", value_parser = duration, value_name = "TIME", requires = "watch")]
    interval: Duration,
}

pub async fn run(global: &Global, args: Args) -> Result<()> {
    let target = global.target()?;
    let mut connection = target.connect("command").await?;
    if !args.watch {
        let status = read(&connection).await?;
        match global.output {
            Style::Json => output::json(json!(status)),
            Style::Text => _ = output::print(&text(&status)),
        }
        return Ok(());
    }
    loop {
        let reading = async {
            if connection.is_closed() {
                connection = target.connect("command").await?;
            }
            read(&connection).await
        };
        let screen = match (reading.await, global.output) {
            (Err(error), _) if error.fault() == Fault::Config => return Err(error),
            (Err(error), Style::Json) => json!({"error": error.to_string()}).to_string(),
            (Err(error), Style::Text) => printable(&error.to_string()).into_owned(),
            (Ok(status), Style::Json) => json!(status).to_string(),
            (Ok(status), Style::Text) => text(&status) + "\n",
        };
        if global.output == Style::Text && stdout().is_terminal() {
            output::clear_screen();
        }
        if !output::print(&screen) {
            return Ok(());
        }
        tokio::time::sleep(args.interval.max(Duration::from_millis(100))).await;
    }
}

async fn read(connection: &Connection) -> Result<Status> {
    let look = async {
        schema::check(connection).await?;
        Status::read(connection).await
    };
    without_hanging(connection, look).await
}

fn text(status: &Status) -> String {
    let slot = &status.slot;
    let oldest = match status.undelivered {
        0 => "none".to_owned(),
        waiting => {
            let (age, waiting) = (
                span(status.oldest_undelivered_seconds),
                count(waiting, "message"),
            );
            format!("{age} ({waiting} waiting)")
        }
    };
    let mut retained = or_dash(slot.retained_bytes.map(bytes));
    retained.extend(
        slot.headroom_bytes
            .map(|room| format!(" ({} of headroom)", bytes(room))),
    );
    let mut state = match slot.is_wanted() {
        true => slot.state.clone(),
        false => "none, sequenced from the table".to_owned(),
    };
    state.extend(
        slot.holder
            .as_ref()
            .map(|relay| format!(" to {}", printable(relay))),
    );
    let mut parts = vec![format!(
        "{BOLD}Oldest undelivered{BOLD:#}  {oldest}\n\
         {BOLD}Retained WAL{BOLD:#}        {retained}\n\
         {BOLD}Slot{BOLD:#}                {state}; {} running",
        count(slot.relays, "relay")
    )];

    parts.push(match status.pipelines.is_empty() {
        true => "No pipeline yet. Make one with tide.relay_set_outbox.".to_owned(),
        false => table(
            "PIPELINE,ROUTE,STATE,OWNER,LAG,OLDEST,RATE,P99,DEAD,LAST ERROR",
            status.pipelines.iter().map(pipeline_row),
        ),
    });
    if !status.parked_keys.is_empty() {
        parts.push(super::parked::table(&status.parked_keys));
    }
    if !status.consumer_groups.is_empty() {
        let rows = status.consumer_groups.iter().map(group_row);
        parts.push(table("CONSUMER GROUP,OUTBOX,CONSUMERS,LAG,OLDEST", rows));
    }
    if !status.inboxes.is_empty() {
        let rows = status.inboxes.iter().map(inbox_row);
        parts.push(table("INBOX,STATE,PENDING,OLDEST,DEAD", rows));
    }
    if !status.problems.is_empty() {
        parts.push(output::findings(&status.problems));
    }
    parts.join("\n\n")
}

fn table(heading: &str, rows: impl Iterator<Item = Vec<String>>) -> String {
    output::table(std::iter::once(heading.split(',').map(str::to_owned).collect()).chain(rows))
}

fn or_dash(text: Option<String>) -> String {
    text.unwrap_or_else(|| "-".to_owned())
}

fn pipeline_row(pipeline: &Pipeline) -> Vec<String> {
    let backend = &pipeline.backend;
    let group = pipeline
        .relay_group
        .as_ref()
        .filter(|group| *group != "default");
    let group = group.map(|group| format!(" ({group})")).unwrap_or_default();
    let last_error = pipeline
        .last_error
        .as_ref()
        .zip(pipeline.last_error_seconds_ago);
    vec![
        format!("{}{group}", pipeline.name),
        match &pipeline.outbox {
            Some(outbox) => format!("{outbox} -> {backend}"),
            None => format!("{backend} -> {}", or_dash(pipeline.inbox.clone())),
        },
        pipeline.state.clone(),
        or_dash(pipeline.owner.clone()),
        or_dash(pipeline.lag.map(|lag| lag.to_string())),
        or_dash(pipeline.lag_seconds.filter(|age| *age > 0.0).map(span)),
        format!("{}/s", pipeline.rate),
        or_dash(pipeline.latency_p99_seconds.map(span)),
        pipeline.dead_letters.to_string(),
        or_dash(last_error.map(|(error, ago)| {
            let more = if error.chars().count() > 40 {
                "..."
            } else {
                ""
            };
            format!("{} ago: {error:.40}{more}", span(ago))
        })),
    ]
}

fn group_row(group: &Group) -> Vec<String> {
    vec![
        group.name.clone(),
        group.outbox.clone(),
        group.consumers.to_string(),
        group.lag.to_string(),
        or_dash((group.lag > 0).then(|| span(group.lag_seconds))),
    ]
}

fn inbox_row(inbox: &Inbox) -> Vec<String> {
    vec![
        inbox.name.clone(),
        inbox.state.clone(),
        or_dash(inbox.pending.map(|rows| rows.to_string())),
        or_dash(inbox.oldest_pending_seconds.map(span)),
        or_dash(inbox.dead_letters.map(|rows| rows.to_string())),
    ]
}
