//! The sequencer's other loop: from the table to the ledger, while there is no slot to follow.
//!
//! Nothing is delivered ahead of the ledger here, so a crash leaves nothing to number again.

use std::time::Duration;

use tokio::{sync::watch, time::timeout};

use crate::{error::Result, message::Lsn};

/// The rest after a step that found nothing, and so wrote nothing.
const IDLE_REST: Duration = Duration::from_millis(20);
/// The rest after a step that found messages and left none over. Each such step costs a flush.
const BUSY_REST: Duration = Duration::from_millis(8);

/// The message table as a source. Every step fails once another owner has raised the epoch.
pub trait Rows: Send + Sync {
    /// Lists some of the committed rows that the ledger lacks, in id order.
    ///
    /// With `slot_start`, a step that leaves nothing over also sets the mark there, and stores its
    /// snapshot, in one transaction.
    fn step(&self, slot_start: Option<Lsn>) -> impl Future<Output = Result<Listing>> + Send;
}

#[derive(Debug, Clone, Copy)]
pub struct Listing {
    pub messages: i64,
    pub more: bool,
}

/// Sequences from the table until `slot` gives the start of a new slot, and hands the ledger to that.
/// All that committed before the start must be visible by then. Returns how many it sequenced.
pub async fn stand_in(rows: &impl Rows, slot: impl Future<Output = Result<Lsn>>) -> Result<i64> {
    let (made, mut start) = watch::channel(None);
    let making = async {
        made.send_replace(Some(slot.await?));
        Ok(())
    };
    let listing = async {
        let mut total = 0;
        loop {
            let slot_start = *start.borrow_and_update();
            let Listing { messages, more } = rows.step(slot_start).await?;
            total += messages;
            let rest = if messages > 0 { BUSY_REST } else { IDLE_REST };
            match slot_start {
                _ if more => {}
                Some(_) => return Ok(total),
                None => drop(timeout(rest, start.changed()).await),
            }
        }
    };
    // Not `tokio::try_join`, whose order of polling a simulation could not repeat.
    let ((), total) = futures_util::future::try_join(making, listing).await?;
    Ok(total)
}
