//! Installing, upgrading and mending the schema.

mod bad_input;
mod converging;
mod interface;
mod locks;
mod migration_tools;
mod old_tables;
mod recognising;
mod rights;
mod upgrade;

use pg_tide::schema;

use crate::{
    sql::fixture::client_program,
    support::{Database, Output, Postgres, scratch},
};

/// One of each kind of object that users make.
const EVERYTHING: &str = include_str!("everything.sql");

#[track_caller]
fn assert_has(text: &str, part: &str) {
    assert!(text.contains(part), "no {part:?} in: {text}");
}

/// What the script says that it mended or left to do.
async fn mend(db: &Database) -> String {
    let connection = db.target().connect("test").await.unwrap();
    let report = schema::install(&connection).await;
    report
        .unwrap_or_else(|error| panic!("{error}"))
        .notes
        .join("\n")
}

/// The lines of `doctor` on the schema, with their fixes.
async fn doctor(db: &Database) -> String {
    let Output { stdout, .. } = db.cli(&["doctor", "--output", "json"]).await;
    let report: serde_json::Value = serde_json::from_str(&stdout).unwrap();
    let findings = report["findings"].as_array().unwrap().iter();
    let about_schema = findings.filter(|finding| finding["check"] == "schema");
    let line = |it: &serde_json::Value| {
        let part = |key: &str| it[key].as_str().unwrap_or_default().to_owned();
        format!("{}: {} ({})\n", part("level"), part("message"), part("fix"))
    };
    about_schema.map(line).collect()
}

/// A new database on `postgres` from a dump, restored by the owner.
async fn copy(db: &Database, postgres: &Postgres, options: &[&str]) -> Database {
    let (copy, folder) = (postgres.empty_database().await, scratch());
    let file = folder.path().join("dump");
    let file = file.to_str().unwrap();
    client_program(db, "pg_dump", &["-Fc", "-f", file]).await;
    client_program(
        &copy,
        "pg_restore",
        &[options, &["--exit-on-error", file]].concat(),
    )
    .await;
    copy
}

/// The schema with its owners and privileges, as lines in no order.
async fn catalog(db: &Database) -> Vec<String> {
    let dump = client_program(db, "pg_dump", &["--schema-only", "--no-publications"]).await;
    let lines = dump.stdout.lines().filter(|line| !line.starts_with('\\'));
    let mut lines: Vec<_> = lines.map(String::from).collect();
    lines.sort();
    lines
}

async fn assert_same_catalog(db: &Database, model: &Database) {
    assert_same_lines(catalog(db).await, catalog(model).await);
}

fn assert_same_lines(found: Vec<String>, wanted: Vec<String>) {
    let only = |one: &[String], other: &[String]| -> Vec<String> {
        let missing = one.iter().filter(|line| other.binary_search(line).is_err());
        missing.cloned().collect()
    };
    let (extra, lacking) = (only(&found, &wanted), only(&wanted, &found));
    assert!(found == wanted, "extra: {extra:#?}\nlacking: {lacking:#?}");
}
