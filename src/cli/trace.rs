//! `pg-tide trace`

use serde_json::json;

use super::{Global, examples, global::Style, output};
use crate::{
    error::Result,
    operate::trace::{Fate, Trace, trace},
};

#[derive(clap::Args)]
#[command(after_help = examples!(
    "pg-tide trace 1042",
    "pg-tide trace orders:1042",
    "pg-tide trace 0b9f6c1e-5a0d-4c57-9d1b-7e3f2a6c8d40",
))]
pub struct Args {
    /// The id that the publish returned, the event id that receivers see, or a schedule key
    #[arg(value_name = "ID", allow_hyphen_values = true)]
    id: String,
}

pub async fn run(global: &Global, args: Args) -> Result<()> {
    let connection = global.connect().await?.with_deadline(None);
    let traces = trace(&connection, &args.id).await?;
    match global.output {
        Style::Json => output::json(json!(traces)),
        Style::Text => _ = output::print(&Vec::from_iter(traces.iter().map(text)).join("\n\n")),
    }
    Ok(())
}

fn text(trace: &Trace) -> String {
    let transaction = trace.xid.map(|xid| format!(", transaction {xid}"));
    let facts = [
        ("id", trace.id.map(|id| id.to_string())),
        ("event id", trace.event_id.clone()),
        ("outbox", trace.outbox.clone()),
        ("created at", Some(trace.created_at.clone())),
        (
            "commit",
            (trace.lsn.clone()).map(|lsn| lsn + &transaction.unwrap_or_default()),
        ),
        (
            "position",
            trace.position.map(|position| position.to_string()),
        ),
    ];
    let facts = facts
        .into_iter()
        .filter_map(|(label, value)| Some(vec![label.into(), value?]));
    let heading = ["READER", "STATE", "WHY"].map(String::from).into();
    let readers = std::iter::once(heading).chain(trace.readers.iter().map(reader_row));
    format!("{}\n\n{}", output::table(facts), output::table(readers))
}

fn reader_row(fate: &Fate) -> Vec<String> {
    let group = fate
        .relay_group
        .as_ref()
        .filter(|group| *group != "default");
    let reader = match (&fate.kind, &fate.name, group) {
        (Some(kind), Some(name), None) => format!("{kind} {name}"),
        (Some(kind), Some(name), Some(group)) => format!("{kind} {name} ({group})"),
        _ => "-".to_owned(),
    };
    vec![
        reader,
        fate.state.clone(),
        fate.reason.clone().unwrap_or_default(),
    ]
}
