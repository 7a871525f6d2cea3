//! A forward pipeline's progress, dead letters and parked messages in PostgreSQL.

use std::{
    collections::BTreeMap,
    ops::Range,
    time::{Duration, SystemTime},
};

use tokio::time::Instant;
use tokio_postgres::types::PgLsn;

use super::{
    progress::{Change, Checkpoint, DeadLetter, Due, Progress},
    window::{Origin, Parcel, Place},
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
                   FROM tide._begin_pipeline($1, $2, $3, true)";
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
            &column(letters, |l| l.attempts as i32),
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
        let parcel = |row: &Row| parcel(row, Origin::DeadLetter(row.get("id")));
        Ok(rows.iter().map(parcel).collect())
    }

    async fn resolve(&self, dead_letters: &[i64]) -> Result<()> {
        let sql = "UPDATE tide.dead_letters
                   SET resolved_at = now(), retry_requested_at = NULL, was_delivered = true
                   WHERE id = ANY ($1)";
        let connection = self.context.pool.get().await?;
        connection.execute(sql, &[&dead_letters]).await.map(drop)
    }

    async fn parked_keys(&self, limit: usize) -> Result<(Vec<u64>, bool)> {
        let sql = "SELECT ARRAY(SELECT lane FROM tide.parked_keys k
                                WHERE (k.pipeline_id, k.relay_group) = ($1, $2) AND key IS NOT NULL LIMIT $3),
                          parked_keys = 0
                   FROM tide.pipeline_progress WHERE (pipeline_id, relay_group) = ($1, $2)";
        let (id, group) = (self.spec.id, &self.context.relay_group);
        let row = self
            .control
            .row(sql, &[&id, group, &(limit as i64)])
            .await?;
        Ok((from_sql(row.get(0)), row.get(1)))
    }

    async fn parked_among(&self, lanes: &[u64]) -> Result<Vec<u64>> {
        let sql = "SELECT tide._parked_among($1, $2, $3)";
        let (id, group) = (self.spec.id, &self.context.relay_group);
        let row = self.control.row(sql, &[&id, group, &to_sql(lanes)]).await?;
        Ok(from_sql(row.get(0)))
    }

    async fn park(
        &self,
        messages: &[(u64, &Message)],
        changes: &BTreeMap<u64, Change>,
    ) -> Result<Option<Vec<u64>>> {
        let failures = column(changes.values(), |change| change.failure.as_ref());
        let wait = |until: Instant| until.saturating_duration_since(Instant::now());
        let params: [&(dyn ToSql + Sync); _] = [
            &self.spec.id,
            &self.context.relay_group,
            &self.epoch,
            &column(messages, |(lane, _)| lane.cast_signed()),
            &column(messages, |(_, m)| m.id.0),
            &column(messages, |(_, m)| m.position.0),
            &column(messages, |(_, m)| PgLsn::from(m.lsn.0)),
            &column(messages, |(_, m)| SystemTime::from(m.created_at)),
            &column(messages, |(_, m)| m.headers_json()),
            &column(messages, |(_, m)| m.kind().name()),
            &column(messages, |(_, m)| m.payload()),
            &column(changes.keys(), |lane| lane.cast_signed()),
            &column(changes.values(), |change| change.passed),
            &column(&failures, |f| f.map_or(0, |f| f.attempts as i32)),
            &column(&failures, |f| f.map_or(0, |f| f.tries as i32)),
            &column(&failures, |f| {
                f.map_or(0.0, |f| wait(f.retry_at).as_secs_f64())
            }),
            &column(&failures, |f| f.map(|f| f.reason.as_bytes())),
            &column(&failures, |f| Some((*f)?.own_error?.cast_signed())),
        ];
        let sql = "SELECT tide._park($1, $2, $3, $4, $5, $6, $7, $8, $9, $10, $11, $12, $13, $14, $15, $16, $17, $18)";
        let row = self.control.row(sql, &params).await;
        let row = row.map_err(|error| error.context("parking messages"))?;
        Ok(row.get::<_, Option<_>>(0).map(from_sql))
    }

    async fn due_parked(&self, busy: &[u64], lanes: usize) -> Result<Due> {
        let sql = "SELECT (parked).lane, (parked).ordinal, (parked).is_given_up, (parked).message_id,
                          (parked).position, (parked).lsn, (parked).message_created_at, (parked).kind,
                          (parked).headers::text, (parked).body, attempts, tries, own_error
                   FROM tide._due_parked($1, $2, $3, $4, $5)";
        let (id, group, mut busy) = (self.spec.id, &self.context.relay_group, to_sql(busy));
        let (lanes, bytes) = (lanes as i32, PAGE_BYTES as i64);
        let params: [&(dyn ToSql + Sync); _] = [&id, group, &busy, &lanes, &bytes];
        let rows = self.control.rows(sql, &params).await?;
        busy.extend(rows.iter().map(|row| row.get::<_, i64>("lane")));
        busy.dedup();
        let sql = "SELECT tide._next_parked($1, $2, $3)";
        let next: Option<f64> = self.control.row(sql, &[&id, group, &busy]).await?.get(0);
        let parcel = |row| parcel(row, Origin::Parked(place(row).into()));
        Ok(Due {
            parcels: rows.iter().map(parcel).collect(),
            next: next.map(Duration::from_secs_f64),
        })
    }
}

fn column<R: IntoIterator, T>(rows: R, get: impl Fn(R::Item) -> T) -> Vec<T> {
    rows.into_iter().map(get).collect()
}

fn to_sql(lanes: &[u64]) -> Vec<i64> {
    column(lanes, |lane| lane.cast_signed())
}

fn from_sql(lanes: Vec<i64>) -> Vec<u64> {
    column(lanes, i64::cast_unsigned)
}

fn place(row: &Row) -> Place {
    Place {
        lane: row.get::<_, i64>("lane").cast_unsigned(),
        ordinal: row.get("ordinal"),
        attempts: row.get::<_, i32>("attempts") as u32,
        tries: row.get::<_, i32>("tries") as u32,
        own_error: row
            .get::<_, Option<i64>>("own_error")
            .map(i64::cast_unsigned),
        is_given_up: row.get("is_given_up"),
    }
}

fn parcel(row: &Row, origin: Origin) -> Parcel {
    let created_at = row.get::<_, SystemTime>("message_created_at").into();
    Parcel {
        origin,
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
