//! What a forward pipeline stores: checkpoints and dead letters.

use std::time::Duration;

use tokio::{sync::watch, time::sleep};

use super::window::Parcel;
use crate::{
    error::Result,
    ledger::live::Subscription,
    message::{Message, Position},
};

/// Rows that are updated often bloat under an old snapshot. This is also about how much a crash
/// makes a pipeline repeat.
const CHECKPOINT_DELAY: Duration = Duration::from_millis(200);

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
}

pub trait Progress: Send + Sync {
    /// `position` is in the ledger.
    fn checkpoint(&self, position: Position) -> impl Future<Output = Result<Checkpoint>> + Send;

    /// Returns once they are durable. A message that already has a dead letter keeps that one.
    fn bury(&self, letters: &[DeadLetter]) -> impl Future<Output = Result<()>> + Send;

    /// Some of the dead letters that someone has asked to retry, bounded in bytes.
    fn retries(&self) -> impl Future<Output = Result<Vec<Parcel>>> + Send;

    fn resolve(&self, dead_letters: &[i64]) -> impl Future<Output = Result<()>> + Send;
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
        loop {
            let stored = self.stored;
            let _ = self.finished.wait_for(|finished| *finished > stored).await;
            sleep(CHECKPOINT_DELAY).await;
            if self.store().await? == Checkpoint::Fenced {
                return Ok(());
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
