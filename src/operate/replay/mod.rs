//! Sends retained messages again through a pipeline's own sink. Its offset does not move.

use std::{
    collections::BTreeMap,
    sync::Arc,
    time::{Duration, SystemTime},
};

use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use tokio::time::{Instant, sleep};
use tokio_util::sync::CancellationToken;
use tracing::{instrument::WithSubscriber, subscriber::NoSubscriber};

use super::{
    endpoint, record,
    tail::{overtaken, table_cursor},
};
use crate::{
    error::{Error, Result, within},
    ledger::{
        Positions, Table,
        live::{Cursor, Live},
        reader::{Page, Pages, Reader},
    },
    message::{Message, OutboxId, Position},
    observe::{Board, Health},
    pg::Connection,
    pipeline::{
        Backoff, Context, Controls, Direction, Spec,
        forward::{Change, Checkpoint, DeadLetter, Delivery, Due, Parcel, Progress, Route},
    },
};

/// A relay retries for ever, but somebody is waiting for this command.
const PATIENCE: Duration = Duration::from_secs(60);
const REFUSALS_SHOWN: usize = 20;

#[derive(Debug)]
pub struct Selection {
    pub from_id: Option<i64>,
    pub to_id: Option<i64>,
    pub since: Option<SystemTime>,
    pub until: Option<SystemTime>,
}

#[derive(Debug, Default, Serialize, Deserialize)]
pub struct Extent {
    /// Before the pipeline's `event_types` are applied.
    pub messages: i64,
    pub first_id: Option<i64>,
    pub last_id: Option<i64>,
    /// Selected, but left to the pipeline: sending them now would put them out of order.
    pub not_yet_delivered: i64,
    #[serde(skip_serializing)]
    after: i64,
    #[serde(skip_serializing)]
    through: i64,
    #[serde(skip_serializing)]
    between: Vec<i64>,
}

#[derive(Debug, Default, Serialize)]
pub struct Outcome {
    pub sent: u64,
    pub refused: u64,
    /// The first few.
    pub refusals: Vec<Refusal>,
}

#[derive(Debug, Serialize)]
pub struct Refusal {
    pub id: i64,
    pub reason: String,
}

pub struct Replay {
    pub spec: Spec,
    pub extent: Extent,
    route: Route,
    cursor: Cursor,
}

pub(super) async fn find_pipeline(connection: &Connection, name: &str) -> Result<Spec> {
    connection
        .execute("SELECT tide._pipeline($1)", &[&name])
        .await?;
    let mut specs = Spec::load_all(connection).await?.into_iter();
    let spec = specs.find(|spec| spec.name == name);
    spec.ok_or_else(|| Error::outage("the pipeline has just been deleted"))
}

impl Replay {
    /// Of nothing yet. Also returns the position that the pipeline has passed.
    async fn prepare(
        connection: &Connection,
        context: &Context,
        pipeline: &str,
        deduplicate: bool,
    ) -> Result<(Self, i64)> {
        let sql = "SELECT nextval('tide.pipeline_epochs'), g.replay,
                          CASE WHEN g.position IS NOT NULL THEN g.position
                               WHEN NOT EXISTS (SELECT FROM tide.pipeline_progress WHERE pipeline_id = p.id)
                               THEN p.start_position END
                   FROM tide._pipeline($1) p
                   LEFT JOIN tide.pipeline_progress g ON g.pipeline_id = p.id AND g.relay_group = $2";
        let group = &context.relay_group;
        let row = connection.row(sql, &[&pipeline, group]).await?;
        let spec = find_pipeline(connection, pipeline).await?;
        let replay = match deduplicate {
            true => row.get::<_, Option<i64>>(1).unwrap_or(0),
            false => row.get(0),
        };
        let mut route = Route::configure(&spec, &context.host, replay)?;
        let (
            Direction::Forward {
                outbox,
                outbox_name,
                ..
            },
            Some(passed),
        ) = (&spec.direction, row.get::<_, Option<i64>>(2))
        else {
            return Err(Error::config(
                format!("relay group {group:?} has never run pipeline {pipeline:?}"),
                "name its group with --relay-group-id; `pg-tide offsets` lists them",
            ));
        };
        (route.policy.block_on_reject, route.policy.never_parks) = (false, true);
        let replay = Self {
            cursor: table_cursor(*outbox, outbox_name, Position(0), route.policy.wait_visible),
            extent: Extent::default(),
            spec,
            route,
        };
        Ok((replay, passed))
    }

    /// With `deduplicate`, brokers see the ids of the first delivery, and drop what they still know.
    pub async fn plan(
        connection: &Connection,
        context: &Context,
        pipeline: &str,
        selection: &Selection,
        deduplicate: bool,
    ) -> Result<Self> {
        let (mut replay, passed) =
            Self::prepare(connection, context, pipeline, deduplicate).await?;
        let from = selection.from_id.unwrap_or(i64::MIN);
        let to = selection.to_id.unwrap_or(i64::MAX);
        let extent: Extent = record(
            &connection.with_deadline(None),
            include_str!("extent.sql"),
            &[
                &replay.cursor.outbox.0,
                &from,
                &to,
                &selection.since,
                &selection.until,
                &passed,
            ],
        )
        .await?;
        replay.route.policy.skip = extent.between.iter().map(|id| *id..id + 1).collect();
        (replay.cursor.position, replay.extent) = (Position(extent.after), extent);
        Ok(replay)
    }

    /// Of exactly these, whatever the pipeline's filter is by now, and past any duplicate window.
    pub async fn of_positions(
        connection: &Connection,
        context: &Context,
        pipeline: &str,
        positions: Positions,
    ) -> Result<Self> {
        let (mut replay, _) = Self::prepare(connection, context, pipeline, false).await?;
        replay.extent = Extent {
            messages: positions.iter().count() as i64,
            after: positions.iter().next().map_or(0, |first| first.0 - 1),
            through: positions.iter().next_back().unwrap_or_default().0,
            ..Extent::default()
        };
        replay.cursor.position = Position(replay.extent.after);
        let policy = &mut replay.route.policy;
        (policy.event_types, policy.only) = (None, Some(positions.into()));
        Ok(replay)
    }

    pub fn destination(&self) -> String {
        endpoint::describe(&self.route)
    }

    /// Tells `show` now and then what share is done, and what is wrong if anything is.
    pub async fn run(
        &self,
        context: &Context,
        interrupted: &CancellationToken,
        show: impl Fn(f64, Option<&str>),
    ) -> Result<Outcome> {
        if self.extent.messages == 0 {
            return Ok(Outcome::default());
        }
        within(PATIENCE, "connecting", endpoint::probe(&self.route)).await?;
        let through = Position(self.extent.through);
        let pages = Bounded(Table::connect(&context.host.database).await?, through);
        let controls = Controls {
            stop: CancellationToken::new(),
            retry: Arc::default(),
            health: Board::default().add(&self.spec.name, "forward"),
        };
        controls.health.hide_secrets(self.route.redactor.clone());
        let tracker = Tracker {
            through,
            finished: Mutex::new(self.cursor.position),
            outcome: Mutex::default(),
            stop: &controls.stop,
        };
        let delivery = Delivery {
            destination: &*self.route.destination,
            policy: &self.route.policy,
            progress: &tracker,
            controls: &controls,
            from: self.cursor.position,
        };
        let reader = Reader::new(pages, &Live::default(), &self.cursor);
        let mut backoff = Backoff::default();
        // The driver's log speaks of dead letters, of which a replay stores none.
        let deliver = delivery.run(reader, &mut backoff);
        let ended = tokio::select! {
            ended = deliver.with_subscriber(NoSubscriber::new()) => ended.map_err(overtaken),
            error = self.watch(&tracker, &controls.health, show) => Err(error),
            () = interrupted.cancelled() => Err(Error::outage("interrupted")),
        };

        let sent = controls.health.meters().activity.take().messages;
        let stopped = format!(
            "the replay stopped after {sent} of {}",
            self.extent.messages
        );
        ended.map_err(|error| self.route.redactor.error(error).context(stopped))?;
        let outcome = tracker.outcome.into_inner();
        Ok(Outcome { sent, ..outcome })
    }

    /// Returns once the sink has been failing for too long.
    async fn watch(
        &self,
        tracker: &Tracker<'_>,
        health: &Health,
        show: impl Fn(f64, Option<&str>),
    ) -> Error {
        let Extent { after, through, .. } = self.extent;
        let mut worked_at = Instant::now();
        loop {
            let (done, error) = (tracker.finished.lock().0 - after, health.report().error);
            show(done as f64 / (through - after) as f64, error.as_deref());
            match error {
                Some(error) if worked_at.elapsed() > PATIENCE => return Error::outage(error),
                Some(_) => {}
                None => worked_at = Instant::now(),
            }
            sleep(Duration::from_millis(100)).await;
        }
    }
}

/// The table, up to a position.
#[derive(Clone)]
struct Bounded(Table, Position);

impl Pages for Bounded {
    async fn read(&self, outbox: OutboxId, after: Position, replicated: bool) -> Result<Page> {
        let mut page = self.0.read(outbox, after, replicated).await?;
        page.rows.truncate((self.1.0 - after.0).max(0) as usize);
        if after >= self.1 {
            // What retention does beyond the end is no concern of ours.
            page.floor = page.floor.min(after);
        }
        Ok(page)
    }
}

/// Progress that is kept in memory, and stops the driver at the end.
struct Tracker<'a> {
    through: Position,
    finished: Mutex<Position>,
    outcome: Mutex<Outcome>,
    stop: &'a CancellationToken,
}

impl Progress for Tracker<'_> {
    async fn checkpoint(&self, position: Position) -> Result<Checkpoint> {
        *self.finished.lock() = position;
        if position >= self.through {
            self.stop.cancel();
        }
        Ok(Checkpoint::Stored)
    }

    async fn bury(&self, letters: &[DeadLetter]) -> Result<()> {
        let mut outcome = self.outcome.lock();
        outcome.refused += letters.len() as u64;
        let room = REFUSALS_SHOWN - outcome.refusals.len();
        let shown = letters.iter().take(room).map(|letter| Refusal {
            id: letter.message.id.0,
            reason: letter.reason.clone(),
        });
        outcome.refusals.extend(shown);
        Ok(())
    }

    async fn retries(&self) -> Result<Vec<Parcel>> {
        Ok(Vec::new())
    }

    async fn resolve(&self, _: &[i64]) -> Result<()> {
        Ok(())
    }

    async fn parked_keys(&self, _: usize) -> Result<(Vec<u64>, bool)> {
        Ok((Vec::new(), true))
    }

    async fn parked_among(&self, _: &[u64]) -> Result<Vec<u64>> {
        Ok(Vec::new())
    }

    async fn park(
        &self,
        _: &[(u64, &Message)],
        _: &BTreeMap<u64, Change>,
    ) -> Result<Option<Vec<u64>>> {
        Err(Error::outage("a replay has nowhere to park a message"))
    }

    async fn due_parked(&self, _: &[u64], _: usize) -> Result<Due> {
        Ok(Due::default())
    }
}
