//! Decodes messages and commits them, each as rows of the inbox or as a dead letter.

use std::sync::Arc;

use parking_lot::Mutex;

use crate::{
    backend::{
        DELIVERY_BYTES, Incoming, Outcome,
        inbox::{Verdict, Writer},
    },
    error::{Error, Result},
    format::decode::{self, Row},
    observe::Meters,
    pg::{Connection, Pool},
    pipeline::Controls,
};

pub struct Store {
    pub pool: Pool,
    pub pipeline: String,
    pub relay_group: String,
    pub inbox_id: i32,
    pub max_retries: i32,
    pub idempotent: bool,
    /// Forgotten after an error, in case the inbox has changed.
    pub writer: Mutex<Option<Arc<Writer>>>,
}

/// Messages that go into one insert.
pub struct Chunk<'a> {
    /// Each with the number of its rows, or why it has none.
    messages: Vec<(&'a Incoming, Result<usize>)>,
    rows: Vec<Row>,
}

impl<'a> Chunk<'a> {
    /// Takes at least one message, and stops at a size, since a compressed one may grow a
    /// thousandfold.
    pub fn decode(messages: &'a [Incoming]) -> Self {
        let mut chunk = Self {
            messages: Vec::with_capacity(messages.len()),
            rows: Vec::with_capacity(messages.len()),
        };
        let mut bytes = 0;
        for message in messages {
            let count = decode::decode(message).map(|rows| {
                let count = rows.len();
                bytes += rows.iter().map(Row::weight).sum::<usize>();
                chunk.rows.extend(rows);
                count
            });
            chunk.messages.push((message, count));
            if bytes >= DELIVERY_BYTES {
                break;
            }
        }
        chunk
    }
}

impl Store {
    /// Whether the database answers and the inbox can be written to.
    pub async fn check(&self) -> Result<()> {
        self.open(&*self.pool.get().await?).await.map(drop)
    }

    async fn open(&self, connection: &Connection) -> Result<Arc<Writer>> {
        let sql = "SELECT (SELECT name FROM tide.inboxes WHERE id = $1)";
        let name: Option<String> = connection.row(sql, &[&self.inbox_id]).await?.get(0);
        let name = name.ok_or_else(|| {
            let fix = "give the pipeline another with tide.relay_set_inbox";
            Error::config("the pipeline's inbox has been dropped", fix)
        })?;
        let writer = Arc::new(Writer::open(connection, &name).await?);
        *self.writer.lock() = Some(writer.clone());
        Ok(writer)
    }

    /// An outcome for each message of the chunk, all of them durable.
    pub async fn commit(&self, chunk: &Chunk<'_>, controls: &Controls) -> Result<Vec<Outcome>> {
        let connection = self.pool.get().await?;
        let meters = controls.health.meters();
        let verdicts = self.write(&connection, &chunk.rows, meters).await?;
        let mut judged = chunk.rows.iter().zip(verdicts);
        let mut outcomes = Vec::with_capacity(chunk.messages.len());
        for (message, decoded) in &chunk.messages {
            let mut outcome = Outcome::Duplicate;
            let mut refusals = Vec::new();
            match decoded {
                Err(error) => refusals.push((None, error.clone())),
                Ok(count) => {
                    for (row, verdict) in judged.by_ref().take(*count) {
                        match verdict {
                            Verdict::Stored => outcome = Outcome::Stored,
                            Verdict::Duplicate => {}
                            Verdict::Refused(error) => refusals.push((Some(row), error)),
                        }
                    }
                }
            }
            for (row, error) in refusals {
                let kept = self.keep(&connection, message, row, &error, controls);
                let reason = kept.await?;
                outcome = Outcome::DeadLettered { reason };
            }
            outcomes.push(outcome);
        }
        Ok(outcomes)
    }

    pub(super) async fn write(
        &self,
        connection: &Connection,
        rows: &[Row],
        meters: &Meters,
    ) -> Result<Vec<Verdict>> {
        let known = self.writer.lock().clone();
        let writer = match known {
            Some(writer) => writer,
            None => self.open(connection).await?,
        };
        let written = async {
            let mut verdicts = writer.store(connection, rows).await?;
            if !self.idempotent {
                store_repeats(&writer, connection, rows, &mut verdicts).await?;
            }
            Ok(verdicts)
        };
        let verdicts = written.await.inspect_err(|_| *self.writer.lock() = None)?;

        let count = |wanted: fn(&Verdict) -> bool| verdicts.iter().filter(|v| wanted(v)).count();
        let stored = count(|verdict| matches!(verdict, Verdict::Stored));
        let skipped = count(|verdict| matches!(verdict, Verdict::Duplicate));
        let generated = rows.iter().filter(|row| row.id_is_generated).count();
        meters.published.increment(stored as u64);
        meters.dedup_skipped.increment(skipped as u64);
        meters.generated_ids.increment(generated as u64);
        Ok(verdicts)
    }
}

/// Stores each duplicate after all, as `<event id>#<fresh id>`.
async fn store_repeats(
    writer: &Writer,
    connection: &Connection,
    rows: &[Row],
    verdicts: &mut [Verdict],
) -> Result<()> {
    let rename = |row: &Row| Row {
        event_id: format!("{}#{}", row.event_id, decode::fresh_id()),
        ..row.clone()
    };
    let (repeats, places): (Vec<Row>, Vec<&mut Verdict>) = (rows.iter().zip(verdicts))
        .filter(|(_, verdict)| matches!(verdict, Verdict::Duplicate))
        .map(|(row, verdict)| (rename(row), verdict))
        .unzip();
    let stored = writer.store(connection, &repeats).await?;
    for (place, verdict) in places.into_iter().zip(stored) {
        *place = verdict;
    }
    Ok(())
}
