//! Parked keys: looking at them, trying them now and giving up on a message.

use serde::{Deserialize, Serialize};

use super::records;
use crate::{error::Result, pg::Connection};

#[derive(Debug, Serialize, Deserialize)]
pub struct ParkedKey {
    pub pipeline: String,
    pub relay_group: String,
    /// `None` for a message without one, which waits by itself.
    pub key: Option<String>,
    /// That of its first message, which the others wait for.
    pub message_id: i64,
    pub messages: i64,
    pub attempts: i32,
    pub retry_in_seconds: f64,
    pub last_error: Option<String>,
}

/// At most `limit` of each pipeline's, those that are due first.
pub async fn list(
    connection: &Connection,
    pipeline: Option<&str>,
    limit: i64,
) -> Result<Vec<ParkedKey>> {
    let sql = "SELECT p.name AS pipeline, k.relay_group, k.key, k.message_id, k.messages, k.attempts,
                      round(greatest(extract(epoch FROM k.retry_at - clock_timestamp()), 0), 1) AS retry_in_seconds, k.last_error
               FROM tide.pipelines p JOIN tide.pipeline_progress g ON g.pipeline_id = p.id AND g.parked_keys > 0,
                    tide._parked_keys(p.id, g.relay_group, $2) k
               WHERE p.name = coalesce($1, p.name)
               ORDER BY 1, 2, k.retry_at";
    if let Some(pipeline) = pipeline {
        connection
            .execute("SELECT tide._pipeline($1)", &[&pipeline])
            .await?;
    }
    records(connection, sql, &[&pipeline, &limit]).await
}

/// Returns how many keys will be tried.
pub async fn retry(connection: &Connection, pipeline: &str, key: Option<&str>) -> Result<i64> {
    let sql = "SELECT tide.relay_parked_retry($1, $2)";
    Ok(connection.row(sql, &[&pipeline, &key]).await?.get(0))
}

pub async fn give_up(connection: &Connection, pipeline: &str, id: i64) -> Result<()> {
    let sql = "SELECT tide.relay_parked_give_up($1, $2)";
    connection.execute(sql, &[&pipeline, &id]).await.map(drop)
}
