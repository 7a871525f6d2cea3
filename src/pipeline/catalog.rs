//! Pipelines as the database describes them.

use serde_json::Value;

use crate::{backend, error::Result, message::OutboxId, pg::Connection};

#[derive(Debug, Clone, PartialEq)]
pub struct Spec {
    pub id: i32,
    pub name: String,
    pub revision: i64,
    pub enabled: bool,
    pub direction: Direction,
    /// The sink or source type.
    pub backend: String,
    pub config: Value,
    pub batch_size: usize,
}

#[derive(Debug, Clone, PartialEq)]
pub enum Direction {
    Forward {
        outbox: OutboxId,
        outbox_name: String,
        /// Whether the server has synchronous standbys, which is the default of `wait_visible`.
        has_standby: bool,
        /// The default of `keyless`, which is true for a pipeline from before that key.
        keyless_is_parallel: bool,
    },
    Reverse {
        inbox_id: i32,
        max_retries: i32,
        idempotent: bool,
    },
}

impl Direction {
    pub fn name(&self) -> &'static str {
        match self {
            Self::Forward { .. } => "forward",
            Self::Reverse { .. } => "reverse",
        }
    }
}

impl Spec {
    /// Every pipeline, disabled ones too, in the order of their ids.
    pub async fn load_all(connection: &Connection) -> Result<Vec<Self>> {
        let sql = "SELECT p.id, p.name, p.revision, p.enabled, p.backend, p.config::text,
                          p.batch_size, p.outbox_id, o.name AS outbox_name, p.inbox_id,
                          p.max_retries, p.idempotent, p.keyless_is_parallel,
                          tide._has_synchronous_standby() AS has_standby
                   FROM tide.pipelines p LEFT JOIN tide.outboxes o ON o.id = p.outbox_id
                   ORDER BY p.id";
        let rows = connection.rows(sql, &[]).await?;
        Ok(rows.iter().map(Self::from_row).collect())
    }

    fn from_row(row: &tokio_postgres::Row) -> Self {
        let direction = match row.get("outbox_id") {
            Some(outbox) => Direction::Forward {
                outbox: OutboxId(outbox),
                outbox_name: row.try_get("outbox_name").unwrap_or_default(),
                has_standby: row.get("has_standby"),
                keyless_is_parallel: row.get("keyless_is_parallel"),
            },
            None => Direction::Reverse {
                inbox_id: row.get("inbox_id"),
                max_retries: row.try_get("max_retries").unwrap_or(3),
                idempotent: row.try_get("idempotent").unwrap_or(true),
            },
        };
        Self {
            id: row.get("id"),
            name: row.get("name"),
            revision: row.get("revision"),
            enabled: row.get("enabled"),
            direction,
            backend: row.get("backend"),
            // JSON too deep or too large to parse becomes that one pipeline's error, not the relay's.
            config: serde_json::from_str(row.get("config")).unwrap_or_default(),
            batch_size: row.get::<_, i32>("batch_size").max(1) as usize,
        }
    }

    /// Whether it runs without owning its lock, and while the database is away.
    pub fn runs_on_every_relay(&self) -> bool {
        matches!(self.direction, Direction::Reverse { .. })
            && backend::find(&self.backend).is_some_and(|backend| backend.source_on_every_relay)
    }
}
