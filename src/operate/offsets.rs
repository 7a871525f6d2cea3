//! Readers' offsets: listing, moving and retiring them.

use std::time::SystemTime;

use serde::Serialize;
use serde_json::{Map, Value};

use super::{records, transaction};
use crate::{
    error::{Error, Result},
    pg::Connection,
};

pub async fn list(connection: &Connection) -> Result<Vec<Map<String, Value>>> {
    records(connection, include_str!("offsets.sql"), &[]).await
}

#[derive(Debug, Clone, Copy)]
pub enum Place {
    Start,
    End,
    /// The last message to count as finished.
    After(i64),
    /// Just before the first message created at or after it.
    Time(SystemTime),
}

pub struct Reset {
    pub name: String,
    /// "pipeline" or "group". Needed only when both have the name.
    pub kind: Option<String>,
    /// `None` moves a pipeline in every relay group.
    pub relay_group: Option<String>,
    pub place: Place,
}

/// How many messages the reader has to go.
#[derive(Debug, Serialize)]
pub struct Moved {
    pub kind: String,
    pub name: String,
    pub lag_before: i64,
    pub lag_after: i64,
}

impl Reset {
    /// Unless `keep`, only finds out what it would do.
    pub async fn run(&self, connection: &Connection, keep: bool) -> Result<Moved> {
        let kind = self.find_kind(connection).await?;
        let work = async {
            let lag_before = self.lag(connection, &kind).await?;
            self.seek(connection, &kind).await?;
            Ok((lag_before, self.lag(connection, &kind).await?))
        };
        let (lag_before, lag_after) = transaction(connection, keep, work).await?;
        Ok(Moved {
            kind,
            name: self.name.clone(),
            lag_before,
            lag_after,
        })
    }

    async fn find_kind(&self, connection: &Connection) -> Result<String> {
        let sql = "SELECT kind FROM (SELECT 'pipeline' AS kind, name FROM tide.pipelines
                                     UNION ALL SELECT 'group', name FROM tide.groups) readers
                   WHERE name = $1 AND kind = coalesce($2, kind)";
        let name = &self.name;
        match connection.rows(sql, &[name, &self.kind]).await?.as_slice() {
            [row] => Ok(row.get(0)),
            [] => Err(Error::config(
                format!(
                    "there is no {} named {name:?}",
                    self.kind.as_deref().unwrap_or("pipeline or group")
                ),
                "`pg-tide offsets` lists them",
            )),
            _ => Err(Error::config(
                format!("both a pipeline and a consumer group are named {name:?}"),
                "add --kind pipeline or --kind group",
            )),
        }
    }

    async fn lag(&self, connection: &Connection, kind: &str) -> Result<i64> {
        let sql = "SELECT coalesce(max((tide._backlog(outbox_id, position, skip)).messages), 0)
                   FROM tide.readers
                   WHERE name = $1 AND kind = $2 AND coalesce(relay_group = $3, true)";
        let (name, group) = (&self.name, &self.relay_group);
        Ok(connection.row(sql, &[name, &kind, group]).await?.get(0))
    }

    async fn seek(&self, connection: &Connection, kind: &str) -> Result<()> {
        let (id, time, to) = match self.place {
            Place::Start => (Some(0), None, None),
            Place::End => (None, None, Some("end")),
            Place::After(id) => (Some(id), None, None),
            Place::Time(time) => (None, Some(time), None),
        };
        let (name, group) = (&self.name, &self.relay_group);
        if kind == "pipeline" {
            // Until some group has run it, a pipeline has only the start that all groups share.
            let sql = "SELECT tide.relay_seek(name, $2, $3, $4, CASE WHEN EXISTS (
                           SELECT FROM tide.pipeline_progress WHERE pipeline_id = id) THEN $5::text END)
                       FROM tide._pipeline($1)";
            connection
                .execute(sql, &[name, &id, &time, &to, group])
                .await?;
        } else {
            // No message is at or after a NULL time, which makes that the end.
            let sql = "SELECT tide.seek_offset(g.name, o.name, coalesce(
                           $2::bigint, (SELECT id FROM tide._listed(o.id, at - 1, at)), 0))
                       FROM tide.groups g JOIN tide.outboxes o ON o.id = g.outbox_id,
                            tide._position_before(o.id, $3) at
                       WHERE g.name = $1";
            connection.execute(sql, &[name, &id, &time]).await?;
            if to.is_some() {
                // The end also lies beyond what is committed and not yet sequenced.
                let sql = "UPDATE tide.groups SET (finished, skip) =
                               (SELECT tide._span(0, e.position), e.skip FROM tide._end_of(outbox_id) e)
                           WHERE name = $1";
                connection.execute(sql, &[name]).await?;
            }
        }
        Ok(())
    }
}

/// Returns how many offsets the relay group had. Unless `keep`, it still has them.
pub async fn forget(connection: &Connection, relay_group: &str, keep: bool) -> Result<i64> {
    let work = async {
        let sql = "SELECT tide.relay_forget_group($1)";
        Ok(connection.row(sql, &[&relay_group]).await?.get(0))
    };
    transaction(connection, keep, work).await
}
