//! A forward pipeline's progress and dead letters in PostgreSQL.

use std::{ops::Range, time::SystemTime};

use tokio_postgres::types::PgLsn;

use super::{
    progress::{Checkpoint, DeadLetter, Progress},
    window::Parcel,
};
use crate::{
    error::Result,
    ledger::reader::PAGE_BYTES,
    message::{Content, Kind, Lsn, Message, MessageId, OutboxId, Position},
    pg::{Connection, Row, ToSql},
    pipeline::{Context, LOCK_NOT_AVAILABLE, Spec},
};

pub struct Stored<'a> {
    spec: &'a Spec,
    outbox: OutboxId,
    context: &'a Context,
    /// Holds the pipeline's lock. It is never reopened, so a checkpoint cannot reach a server that
    /// has restarted, and perhaps renumbered, since the pipeline began.
    control: &'a Connection,
    epoch: i64,
}

/// Where a new owner starts.
pub struct Beginning {
    pub position: Position,
    pub skip: Vec<Range<i64>>,
    pub replay: i64,
    pub sequencer_epoch: i64,
}

impl<'a> Stored<'a> {
    /// Fences the previous owner. `None` if the pipeline has changed since `spec` was read.
    pub async fn begin(
        spec: &'a Spec,
        outbox: OutboxId,
        context: &'a Context,
        control: &'a Connection,
    ) -> Result<Option<(Self, Beginning)>> {
        let sql = "SELECT epoch, position, replay,
                          ARRAY(SELECT lower(ids) FROM unnest(skip) ids),
                          ARRAY(SELECT upper(ids) FROM unnest(skip) ids)
                   FROM tide._begin_pipeline($1, $2, $3)";
        let group = &context.relay_group;
        let rows = control
            .rows(sql, &[&spec.id, &spec.revision, group])
            .await?;
        let Some(row) = rows.first() else {
            return Ok(None);
        };
        let sequencer = control.row("SELECT epoch FROM tide.sequencer", &[]).await?;
        let (starts, ends): (Vec<i64>, Vec<i64>) = (row.get(3), row.get(4));
        let beginning = Beginning {
            position: Position(row.get(1)),
            skip: starts.into_iter().zip(ends).map(|(a, b)| a..b).collect(),
            replay: row.get(2),
            sequencer_epoch: sequencer.get(0),
        };
        let stored = Self {
            spec,
            outbox,
            context,
            control,
            epoch: row.get(0),
        };
        Ok(Some((stored, beginning)))
    }
}

impl Progress for Stored<'_> {
    async fn checkpoint(&self, position: Position) -> Result<Checkpoint> {
        let sql = "SELECT tide._checkpoint($1, $2, $3, $4)";
        let (id, group, epoch) = (self.spec.id, &self.context.relay_group, self.epoch);
        let control = self.control;
        match control.row(sql, &[&id, group, &epoch, &position.0]).await {
            Ok(row) if row.get(0) => Ok(Checkpoint::Stored),
            Ok(_) => Ok(Checkpoint::Fenced),
            Err(error) if error.sqlstate() == Some(LOCK_NOT_AVAILABLE) => Ok(Checkpoint::Busy),
            Err(error) => Err(error),
        }
    }

    async fn bury(&self, letters: &[DeadLetter]) -> Result<()> {
        fn column<'a, T>(letters: &'a [DeadLetter], get: impl Fn(&'a DeadLetter) -> T) -> Vec<T> {
            letters.iter().map(get).collect()
        }
        let params: [&(dyn ToSql + Sync); _] = [
            &self.spec.name,
            &self.context.relay_group,
            &self.outbox.0,
            &column(letters, |l| l.message.id.0),
            &column(letters, |l| l.message.position.0),
            &column(letters, |l| PgLsn::from(l.message.lsn.0)),
            &column(letters, |l| SystemTime::from(l.message.created_at)),
            &column(letters, |l| l.reason.as_bytes()),
            &column(letters, |l| l.has_content.then(|| l.message.headers_json())),
            &column(letters, |l| l.has_content.then(|| l.message.payload())),
            &column(letters, |l| l.message.kind().name()),
        ];
        let stored = async {
            let connection = self.context.pool.get().await?;
            connection.execute(include_str!("bury.sql"), &params).await
        };
        stored.await.map(drop).map_err(|error| {
            crate::observe::count_dead_letter_failure(&self.spec.name, "forward");
            error.context("storing a dead letter")
        })
    }

    async fn retries(&self) -> Result<Vec<Parcel>> {
        let (name, group) = (&self.spec.name, &self.context.relay_group);
        let (outbox, bytes) = (self.outbox.0, PAGE_BYTES as i64);
        let connection = self.context.pool.get().await?;
        let sql = include_str!("retries.sql");
        let rows = connection
            .rows(sql, &[name, group, &outbox, &bytes])
            .await?;
        Ok(rows.iter().map(parcel).collect())
    }

    async fn resolve(&self, dead_letters: &[i64]) -> Result<()> {
        let sql = "UPDATE tide.dead_letters SET resolved_at = now(), retry_requested_at = NULL
                   WHERE id = ANY ($1)";
        let connection = self.context.pool.get().await?;
        connection.execute(sql, &[&dead_letters]).await.map(drop)
    }
}

fn parcel(row: &Row) -> Parcel {
    let created_at = row.get::<_, SystemTime>("message_created_at").into();
    Parcel {
        dead_letter: Some(row.get("id")),
        message: Message {
            id: MessageId(row.get("message_id")),
            position: Position(row.get("position")),
            lsn: Lsn(row.get::<_, PgLsn>("lsn").into()),
            created_at,
            committed_at: created_at,
            content: Content::new(row.get::<_, &str>("headers").as_bytes(), row.get("body"))
                .of_kind(Kind::named(row.get("kind")).unwrap_or_default()),
        },
    }
}
