//! Where one event is.

use serde::{Deserialize, Serialize};

use super::records;
use crate::{error::Result, pg::Connection};

/// One message. It has no id or position while it is scheduled, and no position until it is sequenced.
#[derive(Debug, Serialize, Deserialize)]
pub struct Trace {
    pub id: Option<i64>,
    pub event_id: Option<String>,
    pub outbox: Option<String>,
    pub created_at: String,
    /// Its commit.
    pub lsn: Option<String>,
    pub xid: Option<i64>,
    pub position: Option<i64>,
    pub readers: Vec<Fate>,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct Fate {
    /// `pipeline` or `group`. This and the name are absent where there is no reader to speak of.
    pub kind: Option<String>,
    pub name: Option<String>,
    pub relay_group: Option<String>,
    pub state: String,
    pub reason: Option<String>,
}

/// Several messages may have one event id.
pub async fn trace(connection: &Connection, id_or_event_id: &str) -> Result<Vec<Trace>> {
    let sql = "SELECT id, event_id, outbox, created_at, lsn, xid, position,
                      json_agg(json_build_object('kind', reader_kind, 'name', reader, 'relay_group', relay_group,
                                                 'state', state, 'reason', reason) ORDER BY ordinality) AS readers
               FROM tide.trace($1::text) WITH ORDINALITY GROUP BY 1, 2, 3, 4, 5, 6, 7 ORDER BY 1";
    records(connection, sql, &[&id_or_event_id]).await
}
