//! What surrounds the production `Delivery`: pages, checkpoints and dead letters.

use std::{collections::BTreeMap, sync::Arc, time::Duration};

use parking_lot::Mutex;
use pg_tide::{
    backend::Order,
    error::{Error, Result},
    ledger::{
        live::{Cursor, Live},
        reader::{Item, Page, Pages, Reader, Row},
    },
    message::{Content, Message, MessageId, OutboxId, Position, Timestamp},
    pipeline::{
        Backoff, Controls,
        forward::{
            Change, Checkpoint, DeadLetter, Delivery, Due, Origin, Parcel, Patience, Policy,
            Progress,
        },
    },
};
use tokio_util::sync::CancellationToken;

use super::{
    database::{Connection, State, outbox_id},
    one_in,
    parked::Parked,
    run::Bug,
    sink::{Broker, Far, fingerprint},
};
use crate::faults::checker::Receiver;

pub struct Pipeline {
    pub number: usize,
    pub outbox: usize,
    pub broker: Broker,
    policy: Policy,
    /// Each with whether a retry has been asked for.
    pub dead_letters: Mutex<Vec<(Message, bool)>>,
    /// Every version, since a crash can go back to an earlier one.
    pub parked: Mutex<Vec<Parked>>,
}

impl Pipeline {
    pub fn random(number: usize, outbox: usize) -> Arc<Self> {
        let orders = [
            Order::Total,
            Order::Guarded,
            Order::InOrder,
            Order::Parallel,
        ];
        let order = fastrand::choice(orders).unwrap();
        Arc::new(Self {
            number,
            outbox,
            broker: Broker {
                order,
                has_failing_keys: order != Order::Total && !one_in(3),
                far: Arc::new(Mutex::new(Far {
                    fails_some: true,
                    ..Far::default()
                })),
            },
            policy: Policy {
                batch_size: fastrand::usize(1..8),
                strict: one_in(3),
                max_refusals: fastrand::usize(1..4),
                wait_visible: one_in(5),
                keyless_is_parallel: one_in(2),
                patience: Patience {
                    schedule: vec![Duration::from_millis(fastrand::u64(..200))],
                    max_attempts: one_in(4).then(|| fastrand::u32(1..4)),
                },
                ..Policy::default()
            },
            dead_letters: Mutex::default(),
            parked: Mutex::new(vec![Parked::default()]),
        })
    }

    pub fn receiver(&self) -> Receiver {
        let letters = self.dead_letters.lock();
        Receiver {
            name: format!("pipeline {} ({:?})", self.number, self.broker.order),
            arrivals: self.broker.far.lock().arrivals.clone(),
            dead_letters: letters.iter().map(|(m, _)| fingerprint(m)).collect(),
            is_inbox: false,
            is_strict: self.policy.strict || self.broker.order == Order::Total,
        }
    }

    /// `lock` is cancelled once the server has given the pipeline's lock away.
    pub async fn run(
        self: Arc<Self>,
        connection: Connection,
        live: Live,
        lock: CancellationToken,
        controls: Controls,
    ) {
        let mut backoff = Backoff::default();
        while !controls.stop.is_cancelled() {
            let ended = async {
                let (stored, cursor) = self.begin(&connection, &lock).await?;
                let table = Table(connection.clone(), cursor.epoch);
                let delivery = Delivery {
                    destination: &self.broker,
                    policy: &self.policy,
                    progress: &stored,
                    controls: &controls,
                    from: cursor.position,
                };
                let reader = Reader::new(table, &live, &cursor);
                delivery.run(reader, &mut backoff).await
            };
            match ended.await {
                Ok(()) if controls.stop.is_cancelled() => {}
                Ok(()) => connection.database.note("a reader started again"),
                Err(error) => drop(controls.pause(&error, &mut backoff).await),
            }
        }
    }

    async fn begin<'a>(
        &'a self,
        connection: &'a Connection,
        lock: &CancellationToken,
    ) -> Result<(Stored<'a>, Cursor)> {
        let raise = |state: &mut State| {
            if lock.is_cancelled() {
                return Err(Error::outage("the control connection has ended"));
            }
            let progress = &mut state.write().progress[self.number];
            progress.epoch += 1;
            Ok(*progress)
        };
        let progress = connection.call(raise).await?;
        let cursor = Cursor {
            outbox: outbox_id(self.outbox),
            outbox_name: self.outbox.to_string(),
            position: progress.position,
            epoch: connection.call(|state| Ok(state.tables.epoch)).await?,
            wait_visible: self.policy.wait_visible,
        };
        let stored = Stored {
            pipeline: self,
            connection,
            epoch: progress.epoch,
        };
        Ok((stored, cursor))
    }
}

/// With the epoch in which its reader began.
#[derive(Clone)]
struct Table(Connection, i64);

impl Pages for Table {
    async fn read(&self, outbox: OutboxId, after: Position, replicated: bool) -> Result<Page> {
        let Self(connection, first_epoch) = self;
        let read = |state: &mut State| {
            let last_batch = match replicated && connection.database.has_standby {
                true => state.tables.replicated_batch,
                false => i64::MAX,
            };
            let listed = state.ledger[outbox.0 as usize].iter().zip(1..);
            let page = listed.skip(after.0 as usize).take(fastrand::usize(1..16));
            let page = page.filter(|(listing, _)| listing.batch <= last_batch);
            let rows = page.map(|(listing, position)| {
                let row = &state.rows[&listing.id];
                let mut message = Message {
                    id: MessageId(listing.id),
                    position: Position(position),
                    lsn: listing.lsn,
                    created_at: Timestamp(0),
                    committed_at: Timestamp(0),
                    content: Content::default(),
                };
                if row.is_visible {
                    message.content = Content::new(row.headers.as_ref(), row.payload.as_ref());
                    return Row::Item(Item::Message(message));
                }
                connection.database.note("a reader met an invisible row");
                match connection.has(Bug::SkipInvisible) {
                    true => Row::Item(Item::Gone(message)),
                    false => Row::Invisible,
                }
            });
            Ok(rows.collect())
        };
        let rows = connection.call(read).await?;
        let epoch = match connection.has(Bug::KeepCursor) {
            true => *first_epoch,
            false => connection.call(|state| Ok(state.tables.epoch)).await?,
        };
        let floor = Position(0);
        Ok(Page { rows, epoch, floor })
    }
}

struct Stored<'a> {
    pipeline: &'a Pipeline,
    connection: &'a Connection,
    epoch: i64,
}

impl Stored<'_> {
    async fn with_dead_letters<T>(
        &self,
        run: impl FnOnce(&mut Vec<(Message, bool)>) -> T,
    ) -> Result<T> {
        let run = |_: &mut State| Ok(run(&mut self.pipeline.dead_letters.lock()));
        self.connection.call(run).await
    }

    async fn read_parked<T>(&self, read: impl FnOnce(&Parked) -> T) -> Result<T> {
        let read = |state: &mut State| {
            let version = state.tables.progress[self.pipeline.number].parked;
            Ok(read(&self.pipeline.parked.lock()[version]))
        };
        self.connection.call(read).await
    }
}

impl Progress for Stored<'_> {
    async fn checkpoint(&self, mut position: Position) -> Result<Checkpoint> {
        let (pipeline, connection) = (self.pipeline, self.connection);
        let store = |state: &mut State| {
            let head = Position(state.tables.heads[pipeline.outbox] as i64);
            if state.tables.progress[pipeline.number].epoch != self.epoch {
                connection.database.note("a checkpoint was fenced");
                return Ok(Checkpoint::Fenced);
            } else if one_in(20) {
                return Ok(Checkpoint::Busy);
            } else if connection.has(Bug::CheckpointEarly) {
                position = position.max(pipeline.broker.far.lock().last_sent.min(head));
            }
            let is_planted = connection.database.bug.is_some();
            assert!(position <= head || is_planted, "ahead of the ledger");
            state.write().progress[pipeline.number].position = position.min(head);
            Ok(Checkpoint::Stored)
        };
        connection.call(store).await
    }

    async fn bury(&self, new: &[DeadLetter]) -> Result<()> {
        let bury = |letters: &mut Vec<(Message, bool)>| {
            for DeadLetter { message, .. } in new {
                if !letters.iter().any(|(known, _)| known.id == message.id) {
                    letters.push((message.clone(), false));
                }
            }
        };
        self.with_dead_letters(bury).await
    }

    async fn retries(&self) -> Result<Vec<Parcel>> {
        let load = |letters: &mut Vec<(Message, bool)>| {
            let wanted = letters.iter().filter(|(_, is_wanted)| *is_wanted);
            let parcels = wanted.map(|(message, _)| Parcel {
                message: message.clone(),
                origin: Origin::DeadLetter(message.id.0),
            });
            parcels.collect()
        };
        self.with_dead_letters(load).await
    }

    async fn resolve(&self, ids: &[i64]) -> Result<()> {
        self.connection.database.note("a dead letter was retried");
        let resolve = |letters: &mut Vec<(Message, bool)>| {
            for (message, is_wanted) in letters {
                *is_wanted &= !ids.contains(&message.id.0);
            }
        };
        self.with_dead_letters(resolve).await
    }

    async fn parked_keys(&self, _: usize) -> Result<(Vec<u64>, bool)> {
        let mut lanes = self.read_parked(Parked::lanes).await?;
        let is_empty = lanes.is_empty();
        if !is_empty {
            self.connection
                .database
                .note("a new owner found parked keys");
        }
        lanes.retain(|_| !self.connection.has(Bug::ForgetParkedKeys));
        Ok((lanes, is_empty))
    }

    async fn parked_among(&self, _: &[u64]) -> Result<Vec<u64>> {
        unreachable!("a run has too few keys")
    }

    async fn park(
        &self,
        messages: &[(u64, &Message)],
        changes: &BTreeMap<u64, Change>,
    ) -> Result<Option<Vec<u64>>> {
        let (number, database) = (self.pipeline.number, &self.connection.database);
        let store = |state: &mut State| {
            let progress = state.tables.progress[number];
            if progress.epoch != self.epoch {
                database.note("parking was fenced");
                return Ok(None);
            }
            let versions = &mut *self.pipeline.parked.lock();
            let mut parked = versions[progress.parked].clone();
            let emptied = parked.change(messages, changes, |event| database.note(event));
            state.write().progress[number].parked = versions.len();
            versions.push(parked);
            Ok(Some(emptied))
        };
        self.connection.call(store).await
    }

    async fn due_parked(&self, busy: &[u64], lanes: usize) -> Result<Due> {
        self.read_parked(|parked| parked.due(busy, lanes)).await
    }
}
