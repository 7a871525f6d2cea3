//! `pg-tide replay`

use std::time::SystemTime;

use indicatif::{ProgressBar, ProgressStyle};
use serde_json::json;

use super::{
    Global,
    confirm::Consent,
    examples,
    global::{Style, moment},
    output,
    stream::stop_signal,
};
use crate::{
    error::{Error, Result},
    operate::{
        replay::{Outcome, Replay, Selection},
        words::count,
    },
    pipeline::Context,
};

const BAR_STEPS: f64 = 1000.0;

#[derive(clap::Args)]
#[command(
    group = clap::ArgGroup::new("range").required(true).multiple(true),
    after_help = examples!(
        "pg-tide replay orders-nats --since 1h --dry-run",
        "pg-tide replay orders-nats --from-id 1200 --to-id 1300 --yes",
    ),
)]
pub struct Args {
    /// The pipeline whose sink and format are used. Its offset does not move
    pipeline: String,
    /// The lowest id to send
    #[arg(long, group = "range", value_name = "ID")]
    from_id: Option<i64>,
    /// The highest id to send
    #[arg(long, group = "range", value_name = "ID")]
    to_id: Option<i64>,
    /// Messages created at or after a time, such as 1h (ago) or 2025-01-31T12:00:00Z
    #[arg(long, group = "range", value_parser = moment, value_name = "TIME")]
    since: Option<SystemTime>,
    /// Messages created before a time
    #[arg(long, group = "range", value_parser = moment, value_name = "TIME")]
    until: Option<SystemTime>,
    /// Let the broker drop what is still in its duplicate window, which a replay otherwise gets past
    #[arg(long)]
    deduplicate: bool,
    /// Say what would be sent, and send nothing
    #[arg(long)]
    dry_run: bool,
    #[command(flatten)]
    consent: Consent,
}

pub async fn run(global: &Global, args: Args) -> Result<()> {
    let selection = Selection {
        from_id: args.from_id,
        to_id: args.to_id,
        since: args.since,
        until: args.until,
    };
    let (context, connection) = (global.context()?, global.connect().await?);
    let (pipeline, deduplicate) = (&args.pipeline, args.deduplicate);
    let replay = Replay::plan(&connection, &context, pipeline, &selection, deduplicate).await?;
    let mut result = json!({
        "pipeline": pipeline,
        "destination": replay.destination(),
        "dry_run": args.dry_run,
        "selected": replay.extent,
        "outcome": Outcome::default(),
    });
    if args.dry_run || replay.extent.messages == 0 {
        output::result(global.output, result, &plan(&replay));
        return Ok(());
    }
    args.consent.ask(&plan(&replay))?;

    let outcome = send(&replay, &context).await?;
    result["outcome"] = json!(outcome);
    let lines = describe(&outcome);
    match (replay.spec.backend.as_str(), global.output) {
        // The messages themselves have gone to standard output.
        ("stdout", Style::Json) => output::note(&result.to_string()),
        ("stdout", Style::Text) => lines.iter().for_each(|line| output::note(line)),
        (_, style) => output::result(style, result, &lines),
    }
    match outcome.refused {
        0 => Ok(()),
        refused => Err(Error::config(
            format!(
                "the destination refused {}",
                count(refused as i64, "message")
            ),
            "remove the cause and replay those ids; they are still in the outbox",
        )),
    }
}

/// With a progress bar.
pub async fn send(replay: &Replay, context: &Context) -> Result<Outcome> {
    let style = ProgressStyle::with_template("{bar:40} {percent}%, {eta} left  {wide_msg}");
    let bar = ProgressBar::new(BAR_STEPS as u64);
    bar.set_style(style.unwrap_or_else(|_| ProgressStyle::default_bar()));
    let show = |done: f64, error: Option<&str>| {
        bar.set_position((done * BAR_STEPS) as u64);
        bar.set_message(error.unwrap_or_default().to_owned());
    };
    let outcome = replay.run(context, &stop_signal()?, show).await;
    bar.finish_and_clear();
    outcome
}

pub fn describe(outcome: &Outcome) -> Vec<String> {
    let mut lines = vec![format!("Sent {}.", count(outcome.sent as i64, "message"))];
    let refusals = outcome.refusals.iter();
    lines.extend(refusals.map(|no| format!("Message {} was refused: {}", no.id, no.reason)));
    lines
}

fn plan(replay: &Replay) -> Vec<String> {
    let (extent, pipeline) = (&replay.extent, &replay.spec.name);
    let mut lines = vec![match extent.first_id.zip(extent.last_id) {
        None => format!("Pipeline {pipeline:?} has passed no retained message in that range."),
        Some((first, last)) => format!(
            "This sends {} (ids {first} to {last}) again, through pipeline {pipeline:?} to {}.",
            count(extent.messages, "message"),
            replay.destination(),
        ),
    }];
    if extent.messages > 0 && replay.spec.config.get("event_types").is_some() {
        lines.push("The pipeline's event_types may leave some of them out.".to_owned());
    }
    if extent.not_yet_delivered > 0 {
        let later = count(extent.not_yet_delivered, "message");
        lines.push(format!(
            "It leaves out {later} that the pipeline has yet to deliver."
        ));
    }
    lines
}
