//! `pg-tide verify`

use std::time::SystemTime;

use indicatif::{ProgressBar, ProgressStyle};
use serde_json::json;

use super::{Global, examples, global::moment, output, replay};
use crate::{
    error::{Error, Result},
    operate::{
        replay::Replay,
        verify::{Report, verify},
        words::{count, shell},
    },
    text::printable,
};

#[derive(clap::Args)]
#[command(after_help = examples!(
    "pg-tide verify orders-kafka",
    "pg-tide verify orders-kafka --since 2h --repair",
))]
pub struct Args {
    /// A pipeline to Kafka, JetStream, Redis or an inbox
    pipeline: String,
    /// Only messages created at or after a time, such as 1h (ago) or 2025-01-31T12:00:00Z
    #[arg(long, value_parser = moment, value_name = "TIME")]
    since: Option<SystemTime>,
    /// Send what is missing again, past any duplicate window
    #[arg(long)]
    repair: bool,
}

pub async fn run(global: &Global, args: Args) -> Result<()> {
    let (context, connection) = (global.context()?, global.connect().await?);
    let style = ProgressStyle::with_template("{bar:40} {percent}%  reading {wide_msg}");
    let bar =
        ProgressBar::new(1).with_style(style.unwrap_or_else(|_| ProgressStyle::default_bar()));
    let show = |what: &str, done, total| {
        bar.set_length(total);
        bar.set_position(done);
        bar.set_message(printable(what).into_owned());
    };
    let verified = verify(&connection, &context, &args.pipeline, args.since, &show).await;
    bar.finish_and_clear();
    let (report, missing) = verified?;
    let (mut result, mut lines) = (json!(report), describe(&report));

    let mut outcome = None;
    if args.repair && report.missing > 0 {
        let repair = Replay::of_positions(&connection, &context, &args.pipeline, missing).await?;
        let sent = replay::send(&repair, &context).await?;
        result["repair"] = json!(sent);
        lines.extend(replay::describe(&sent));
        outcome = Some(sent);
    }
    output::result(global.output, result, &lines);
    match (
        report.missing - outcome.as_ref().map_or(0, |it| it.sent as i64),
        outcome,
    ) {
        (..=0, _) => Ok(()),
        (left, None) => Err(Error::config(
            format!("the destination lacks {}", count(left, "message")),
            format!(
                "send them again: pg-tide verify {} --repair",
                shell(&args.pipeline)
            ),
        )),
        (left, Some(_)) => Err(Error::config(
            format!("the destination still lacks {}", count(left, "message")),
            "remove the cause, and run the command again",
        )),
    }
}

fn describe(report: &Report) -> Vec<String> {
    let found = count(report.found, "message");
    let mut lines = vec![format!("Found {found} at {}.", report.destination)];
    if report.missing > 0 {
        let ids = Vec::from_iter(report.missing_ids.iter().map(i64::to_string)).join(", ");
        let more = if report.missing > report.missing_ids.len() as i64 {
            ", ..."
        } else {
            ""
        };
        lines.push(format!(
            "Missing: {} ({ids}{more}).",
            count(report.missing, "message")
        ));
    } else if report.unjudged.is_empty() {
        lines.push("Nothing is missing.".to_owned());
    }
    for (why, messages) in &report.unjudged {
        lines.push(format!(
            "Cannot judge {}: {why}.",
            count(*messages, "message")
        ));
    }
    let left_out = [
        (report.filtered, "filtered"),
        (report.dead, "dead"),
        (report.parked, "parked"),
        (report.not_yet_delivered, "not yet delivered"),
        (report.removed_by_retention, "no longer in the outbox"),
    ];
    let left_out = left_out.iter().filter(|(messages, _)| *messages > 0);
    let left_out = Vec::from_iter(left_out.map(|(messages, what)| format!("{messages} {what}")));
    if !left_out.is_empty() {
        lines.push(format!("Not looked for: {}.", left_out.join(", ")));
    }
    lines
}
