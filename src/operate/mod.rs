//! What operators do: look, diagnose, replay and remove. The command line only prints the results.

pub mod dead_letters;
pub mod doctor;
mod endpoint;
mod finding;
pub mod import;
pub mod locked;
pub mod offsets;
pub mod page;
pub mod parked;
pub mod replay;
pub mod slot;
pub mod status;
pub mod sweep;
pub mod tail;
pub mod trace;
pub mod uninstall;
pub mod validate;
pub mod verify;
pub mod words;

pub use finding::{Finding, Level};
use serde::de::DeserializeOwned;

use crate::{
    error::{Error, Result},
    pg::{Connection, ToSql},
};

/// Runs a query and reads each row by its columns' names.
pub async fn records<T: DeserializeOwned>(
    connection: &Connection,
    sql: &str,
    params: &[&(dyn ToSql + Sync)],
) -> Result<Vec<T>> {
    let sql = format!("SELECT to_json(result) FROM (\n{sql}\n) result");
    let rows = connection.rows(&sql, params).await?;
    let records = rows.iter().map(|row| serde_json::from_value(row.get(0)));
    let records: Result<_, _> = records.collect();
    records.map_err(|error| Error::outage(format!("cannot read the database's answer: {error}")))
}

/// Like [`records`], for a query that gives one row.
async fn record<T: DeserializeOwned>(
    connection: &Connection,
    sql: &str,
    params: &[&(dyn ToSql + Sync)],
) -> Result<T> {
    let row = records(connection, sql, params).await?.pop();
    row.ok_or_else(|| Error::outage("a row that was there a moment ago is gone"))
}

/// Runs `work` in a transaction, which is committed only if `keep`. Rolling it back shows exactly
/// what a command would do.
async fn transaction<T>(
    connection: &Connection,
    keep: bool,
    work: impl Future<Output = Result<T>>,
) -> Result<T> {
    // While this waits for a lock, the application may be waiting behind it.
    let begin = "BEGIN; SET LOCAL lock_timeout = '5s'";
    connection.batch(begin).await?;
    let outcome = work.await.map_err(|error| match error.sqlstate() {
        Some("55P03") => {
            error.with_fix("an open transaction is in the way; try again once it ends")
        }
        _ => error,
    });
    let end = match keep && outcome.is_ok() {
        true => "COMMIT",
        false => "ROLLBACK",
    };
    let ended = connection.batch(end).await;
    outcome.and_then(|value| ended.map(|()| value))
}
