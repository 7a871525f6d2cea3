//! What a forward pipeline stores: checkpoints, dead letters and parked messages.

use std::{collections::BTreeMap, time::Duration};

use tokio::{
    sync::watch,
    time::{Instant, sleep, sleep_until},
};

use super::window::Parcel;
use crate::{
    error::Result,
    ledger::live::Subscription,
    message::{Message, Position},
};

/// Rows that are updated often bloat under an old snapshot. This is also about how much a crash
/// makes a pipeline repeat.
const CHECKPOINT_DELAY: Duration = Duration::from_millis(200);
/// After a quiet spell someone may be waiting for it. The ledger has a message within this.
const FIRST_DELAY: Duration = Duration::from_millis(25);

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Checkpoint {
    Stored,
    /// Someone's open transaction holds the row; try again.
    Busy,
    /// The pipeline has a new owner, or has been moved.
    Fenced,
}

#[derive(Debug, Clone)]
pub struct DeadLetter {
    pub message: Message,
    /// False if its row had been deleted.
    pub has_content: bool,
    pub reason: String,
    pub attempts: u32,
}

/// What has become of a lane's first messages.
#[derive(Debug, Clone, Default)]
pub struct Change {
    /// Those up to this ordinal have left.
    pub passed: i64,
    /// That of the next. Without one the lane is due at once.
    pub failure: Option<Failure>,
}

#[derive(Debug, Clone)]
pub struct Failure {
    pub attempts: u32,
    pub tries: u32,
    pub retry_at: Instant,
    pub reason: String,
    /// Replaces the lane's, if there is one.
    pub own_error: Option<u64>,
}

#[derive(Debug, Default)]
pub struct Due {
    /// Of each lane, its first messages in their order.
    pub parcels: Vec<Parcel>,
    /// How long until a lane that is neither busy nor among these is due.
    pub next: Option<Duration>,
}

pub trait Progress: Send + Sync {
    /// `position` is in the ledger.
    fn checkpoint(&self, position: Position) -> impl Future<Output = Result<Checkpoint>> + Send;

    /// Returns once they are durable. A message that already has a dead letter keeps that one.
    fn bury(&self, letters: &[DeadLetter]) -> impl Future<Output = Result<()>> + Send;

    /// Some of the dead letters that someone has asked to retry, bounded in bytes.
    fn retries(&self) -> impl Future<Output = Result<Vec<Parcel>>> + Send;

    fn resolve(&self, dead_letters: &[i64]) -> impl Future<Output = Result<()>> + Send;

    /// The lanes of at most `limit` parked keys, and whether nothing at all is parked.
    fn parked_keys(&self, limit: usize) -> impl Future<Output = Result<(Vec<u64>, bool)>> + Send;

    fn parked_among(&self, lanes: &[u64]) -> impl Future<Output = Result<Vec<u64>>> + Send;

    /// Adds messages to their lanes, then applies the changes, all or nothing. No crash loses that and
    /// keeps a later checkpoint. Returns the changed lanes that are empty now, or `None` when fenced.
    fn park(
        &self,
        messages: &[(u64, &Message)],
        changes: &BTreeMap<u64, Change>,
    ) -> impl Future<Output = Result<Option<Vec<u64>>>> + Send;

    /// From at most `lanes` lanes that are not `busy`, bounded in bytes.
    fn due_parked(&self, busy: &[u64], lanes: usize) -> impl Future<Output = Result<Due>> + Send;
}

/// Stores how far a pipeline has finished, never ahead of the ledger.
pub(super) struct Checkpoints<'a, S> {
    pub progress: &'a S,
    pub subscription: &'a Subscription,
    pub finished: watch::Receiver<Position>,
    pub stored: Position,
}

impl<S: Progress> Checkpoints<'_, S> {
    /// Returns only when fenced.
    pub async fn follow(&mut self) -> Result<()> {
        let mut not_before = Instant::now();
        loop {
            let stored = self.stored;
            let _ = self.finished.wait_for(|finished| *finished > stored).await;
            sleep_until(not_before.max(Instant::now() + FIRST_DELAY)).await;
            let checkpoint = self.store().await?;
            if checkpoint == Checkpoint::Fenced {
                return Ok(());
            } else if checkpoint == Checkpoint::Busy || self.stored > stored {
                not_before = Instant::now() + CHECKPOINT_DELAY;
            }
        }
    }

    /// Waits for the ledger to catch up with what was delivered, so that a restart repeats nothing.
    pub async fn complete(&mut self) -> Result<()> {
        loop {
            let (_, is_final) = self.subscription.recorded();
            let is_fenced = self.store().await? == Checkpoint::Fenced;
            if is_final || is_fenced || self.stored >= *self.finished.borrow() {
                return Ok(());
            }
            sleep(Duration::from_millis(5)).await;
        }
    }

    async fn store(&mut self) -> Result<Checkpoint> {
        let (recorded, _) = self.subscription.recorded();
        let position = recorded.min(*self.finished.borrow());
        if position <= self.stored {
            return Ok(Checkpoint::Stored);
        }
        let checkpoint = self.progress.checkpoint(position).await?;
        if checkpoint == Checkpoint::Stored {
            self.stored = position;
        }
        Ok(checkpoint)
    }
}
