//! Results as tables or as JSON, and errors with their fix.

use std::io::Write;

use anstyle::{AnsiColor, Style as Ansi};
use comfy_table::{Table, presets};
use serde_json::{Map, Value};

use super::global::Style;
use crate::{
    error::{Error, Result},
    pg::{Connection, ToSql},
    text::printable,
};

pub type Record = Map<String, Value>;

/// Runs a query and returns its rows with their columns' names.
pub async fn query(
    connection: &Connection,
    sql: &str,
    params: &[&(dyn ToSql + Sync)],
) -> Result<Vec<Record>> {
    let sql = format!("SELECT to_json(result) FROM (\n{sql}\n) result");
    let rows = connection.rows(&sql, params).await?;
    let values = rows.iter().map(|row| row.get::<_, Value>(0));
    Ok(values.filter_map(|row| row.as_object().cloned()).collect())
}

/// A reader that has gone away, as `head` does, is no error.
pub fn print(text: &str) {
    let _ = writeln!(anstream::stdout(), "{text}");
}

pub fn json(value: impl Into<Value>) {
    print(&format!("{:#}", value.into()));
}

/// A table with a row for each record, or `if_none`.
pub fn list(style: Style, records: Vec<Record>, if_none: &str) {
    match (style, records.first()) {
        (Style::Json, _) => json(records),
        (Style::Text, None) => print(if_none),
        (Style::Text, Some(first)) => {
            let heading = first.keys().map(|name| label(name).to_uppercase());
            let cells = |record: &Record| record.iter().map(|(k, v)| cell(k, v)).collect();
            table(std::iter::once(heading.collect()).chain(records.iter().map(cells)));
        }
    }
}

/// A line for each field.
pub fn record(style: Style, record: Record) {
    match style {
        Style::Json => json(record),
        Style::Text => table(record.iter().map(|(k, v)| vec![label(k), cell(k, v)])),
    }
}

fn table(rows: impl Iterator<Item = Vec<String>>) {
    let mut table = Table::new();
    table.load_style(presets::NOTHING).add_rows(rows);
    for column in table.column_iter_mut() {
        column.set_padding((0, 2));
    }
    print(&table.trim_fmt());
}

fn label(name: &str) -> String {
    name.trim_end_matches("_bytes").replace('_', " ")
}

fn cell(name: &str, value: &Value) -> String {
    match (value, value.as_u64()) {
        (Value::Null, _) => "-".to_owned(),
        (Value::String(text), _) => printable(text).into_owned(),
        (_, Some(bytes)) if name.ends_with("_bytes") => indicatif::HumanBytes(bytes).to_string(),
        _ => value.to_string(),
    }
}

pub fn error(error: &Error) {
    let red = Ansi::new().bold().fg_color(Some(AnsiColor::Red.into()));
    let mut stderr = anstream::stderr();
    let _ = writeln!(stderr, "{red}error{red:#}: {}", printable(error.message()));
    if let Some(fix) = error.fix() {
        let bold = Ansi::new().bold();
        let _ = writeln!(stderr, "  {bold}fix{bold:#}: {}", printable(fix));
    }
}
