//! Looking at dead letters, retrying them and giving up on them.

use std::time::Duration;

use base64::{Engine, engine::general_purpose::STANDARD};
use serde::{Deserialize, Serialize};
use serde_json::{Map, Value};
use tokio::time::{Instant, sleep};

use super::{record, records, transaction};
use crate::{
    error::{Error, Result},
    message::Kind,
    pg::Connection,
};

pub enum Which {
    Ids(Vec<i64>),
    /// Every unresolved one, or those of one pipeline.
    All(Option<String>),
}

#[derive(Debug, Serialize, Deserialize)]
pub struct Retried {
    pub delivered: i64,
    pub refused: i64,
    /// Still waiting for a relay or for the destination.
    pub pending: i64,
    /// Not asked for: the message, or the pipeline that it was for, is gone.
    #[serde(default)]
    pub skipped: usize,
    /// Why one of them was refused again.
    pub reason: Option<String>,
}

/// The oldest first, without their bodies.
pub async fn list(
    connection: &Connection,
    pipeline: Option<&str>,
    limit: i64,
) -> Result<Vec<Map<String, Value>>> {
    let sql = "SELECT id, pipeline_name AS pipeline, event_id, attempts,
                      date_trunc('second', last_failed_at) AS last_failed_at,
                      retry_requested_at IS NOT NULL AS retrying, reason
               FROM tide.dead_letters
               WHERE resolved_at IS NULL AND pipeline_name = coalesce($1, pipeline_name)
               ORDER BY id LIMIT $2";
    let letters = records(connection, sql, &[&pipeline, &limit]).await?;
    if letters.is_empty() {
        check_pipeline(connection, pipeline).await?;
    }
    Ok(letters)
}

async fn check_pipeline(connection: &Connection, pipeline: Option<&str>) -> Result<()> {
    let sql = "SELECT tide._check_dead_letter_reader($1)";
    connection.execute(sql, &[&pipeline]).await.map(drop)
}

/// Headers and body stay text, so that no number in them is rounded. Only a message that was
/// published as bytes or as a tombstone has a `kind`.
pub async fn show(connection: &Connection, id: i64) -> Result<Map<String, Value>> {
    let sql =
        "SELECT CASE WHEN kind <> 'tombstone' THEN body END FROM tide.dead_letters WHERE id = $1";
    let Some(row) = connection.rows(sql, &[&id]).await?.pop() else {
        return Err(unknown(id));
    };
    let sql = "SELECT id, pipeline_name AS pipeline, direction, relay_group, event_id, message_id,
                      source, reason, attempts, created_at, last_failed_at, retry_requested_at,
                      resolved_at, headers::text, kind
               FROM tide.dead_letters WHERE id = $1";
    let mut letter: Map<String, Value> = record(connection, sql, &[&id]).await?;
    if letter["kind"] == Kind::Json.name() {
        letter.shift_remove("kind");
    }
    let (name, body) = match row.get::<_, Option<Vec<u8>>>(0).map(String::from_utf8) {
        None => ("body", Value::Null),
        Some(Ok(text)) => ("body", text.into()),
        Some(Err(binary)) => ("body_base64", STANDARD.encode(binary.as_bytes()).into()),
    };
    letter.insert(name.to_owned(), body);
    Ok(letter)
}

fn unknown(id: i64) -> Error {
    Error::config(
        format!("there is no unresolved dead letter with id {id}"),
        "`pg-tide dlq list` shows them",
    )
}

impl Which {
    /// The unresolved dead letters that it names.
    pub async fn find(&self, connection: &Connection) -> Result<Vec<i64>> {
        let (ids, pipeline) = match self {
            Self::Ids(ids) => (Some(ids), None),
            Self::All(pipeline) => (None, pipeline.as_deref()),
        };
        let sql = "SELECT ARRAY(SELECT id FROM tide.dead_letters
                                WHERE resolved_at IS NULL AND ($1::bigint[] IS NULL OR id = ANY ($1))
                                  AND pipeline_name = coalesce($2, pipeline_name) ORDER BY id)";
        let found: Vec<i64> = connection.row(sql, &[&ids, &pipeline]).await?.get(0);
        if let Some(id) = ids.into_iter().flatten().find(|id| !found.contains(id)) {
            return Err(unknown(*id));
        }
        if found.is_empty() {
            check_pipeline(connection, pipeline).await?;
        }
        Ok(found)
    }
}

/// Asks the relays to deliver them again, and waits for at most `patience` to see how that went.
pub async fn retry(connection: &Connection, which: &Which, patience: Duration) -> Result<Retried> {
    let named = which.find(connection).await?;
    let ask = async {
        match which {
            Which::Ids(_) => {
                let sql = "SELECT tide.relay_dlq_retry(id) FROM unnest($1::bigint[]) id";
                connection.execute(sql, &[&named]).await?
            }
            Which::All(pipeline) => {
                let sql = "SELECT tide.relay_dlq_retry_all($1)";
                connection.execute(sql, &[pipeline]).await?
            }
        };
        let sql =
            "SELECT ARRAY(SELECT id FROM tide.dead_letters WHERE retry_requested_at >= now())";
        Ok(connection.row(sql, &[]).await?.get(0))
    };
    let asked: Vec<i64> = transaction(connection, true, ask).await?;

    let began = Instant::now();
    loop {
        let sql = "SELECT count(resolved_at) AS delivered, count(retry_requested_at) AS pending,
                          count(*) FILTER (WHERE is_refused) AS refused,
                          min(reason) FILTER (WHERE is_refused) AS reason
                   FROM (SELECT *, num_nonnulls(resolved_at, retry_requested_at) = 0 AS is_refused
                         FROM tide.dead_letters WHERE id = ANY ($1)) letters";
        let retried: Retried = record(connection, sql, &[&asked]).await?;
        if retried.pending == 0 || began.elapsed() >= patience {
            let skipped = named.len().saturating_sub(asked.len());
            return Ok(Retried { skipped, ..retried });
        }
        sleep(Duration::from_millis(50)).await;
    }
}

/// All or none.
pub async fn resolve(connection: &Connection, ids: &[i64]) -> Result<()> {
    let sql = "SELECT tide.relay_dlq_resolve(id) FROM unnest($1::bigint[]) id";
    connection.execute(sql, &[&ids]).await.map(drop)
}
