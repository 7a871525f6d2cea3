//! Results as tables or as JSON, and errors with their fix.

use std::io::Write;

use anstyle::{AnsiColor, Style as Ansi};
use comfy_table::{Table, presets};
use serde_json::{Map, Value};

use super::global::Style;
use crate::{
    error::Error,
    operate::{Finding, Level, words},
    text::printable,
};

pub type Record = Map<String, Value>;

pub const BOLD: Ansi = Ansi::new().bold();
pub const DIM: Ansi = Ansi::new().dimmed();

/// Colour is taken out for a pipe or under `NO_COLOR`. A reader that has gone away, as `head` does,
/// is no error; the result is then false.
pub fn print(text: &str) -> bool {
    writeln!(anstream::stdout(), "{text}").is_ok()
}

/// JSON goes around the colour filter, which would also take some characters out of its strings.
pub fn write(style: Style, text: &str) -> bool {
    match style {
        Style::Json => writeln!(std::io::stdout(), "{text}").is_ok(),
        Style::Text => print(text),
    }
}

pub fn clear_screen() {
    let _ = write!(std::io::stdout(), "\x1b[H\x1b[2J");
}

/// A line for the person at the terminal, which is no part of the result.
pub fn note(text: &str) {
    let _ = writeln!(std::io::stderr(), "{}", printable(text));
}

/// What a command has done, in either style.
pub fn result(style: Style, value: Value, lines: &[String]) {
    match style {
        Style::Json => json(value),
        Style::Text => lines.iter().for_each(|line| _ = print(&printable(line))),
    }
}

pub fn json(value: impl Into<Value>) {
    write(Style::Json, &format!("{:#}", value.into()));
}

/// A table with a row for each record, or `if_none`.
pub fn list(style: Style, records: Vec<Record>, if_none: &str) {
    match (style, records.first()) {
        (Style::Json, _) => json(records),
        (Style::Text, None) => _ = print(if_none),
        (Style::Text, Some(first)) => {
            let heading = first.keys().map(|name| label(name).to_uppercase());
            let cells = |record: &Record| record.iter().map(|(k, v)| cell(k, v)).collect();
            print(&table(
                std::iter::once(heading.collect()).chain(records.iter().map(cells)),
            ));
        }
    }
}

/// A line for each field.
pub fn record(style: Style, record: Record) {
    match style {
        Style::Json => json(record),
        Style::Text => {
            _ = print(&table(
                record.iter().map(|(k, v)| vec![label(k), cell(k, v)]),
            ))
        }
    }
}

pub fn table(rows: impl Iterator<Item = Vec<String>>) -> String {
    let mut table = Table::new();
    table.load_style(presets::NOTHING);
    for row in rows {
        table.add_row(row.iter().map(|cell| printable(cell)));
    }
    for column in table.column_iter_mut() {
        column.set_padding((0, 2));
    }
    table.trim_fmt()
}

pub fn findings(findings: &[Finding]) -> String {
    let mut lines = Vec::new();
    for finding in findings {
        let (mark, colour) = match finding.level {
            Level::Ok => ("ok", AnsiColor::Green.on_default()),
            Level::Skipped => ("skip", DIM),
            Level::Warning => ("warn", AnsiColor::Yellow.on_default().bold()),
            Level::Failed => ("FAIL", AnsiColor::Red.on_default().bold()),
        };
        let (check, message) = (finding.check, printable(&finding.message));
        lines.push(format!("{colour}{mark:4}{colour:#}  {check:12}  {message}"));
        for (label, text) in [("fix", &finding.fix), ("managed", &finding.managed)] {
            let line = |text| format!("{:20}{BOLD}{label}{BOLD:#}: {}", "", printable(text));
            lines.extend(text.as_deref().map(line));
        }
    }
    lines.join("\n")
}

fn label(name: &str) -> String {
    name.trim_end_matches("_bytes").replace('_', " ")
}

fn cell(name: &str, value: &Value) -> String {
    match (value, value.as_i64()) {
        (Value::Null, _) => "-".to_owned(),
        (Value::String(text), _) => text.clone(),
        (_, Some(bytes)) if name.ends_with("_bytes") => words::bytes(bytes),
        _ => value.to_string(),
    }
}

pub fn error(error: &Error) {
    let red = Ansi::new().bold().fg_color(Some(AnsiColor::Red.into()));
    let mut stderr = anstream::stderr();
    let _ = writeln!(stderr, "{red}error{red:#}: {}", printable(error.message()));
    if let Some(fix) = error.fix() {
        let _ = writeln!(stderr, "  {BOLD}fix{BOLD:#}: {}", printable(fix));
    }
}
