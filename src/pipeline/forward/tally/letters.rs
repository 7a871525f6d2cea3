//! Messages on their way to the dead-letter table, and back from it.

use tracing::warn;

use super::Tally;
use crate::{
    error::{Error, Fault, Result},
    pipeline::forward::{
        progress::{DeadLetter, Progress},
        refusals::Condemned,
        window::{Lane, Origin, Ticket},
    },
};

impl Tally<'_> {
    pub(super) fn note_refusal(&mut self, ticket: Ticket, error: Error) {
        // Such a refusal may have taken the connection with it.
        if error.fault() == Fault::Batch {
            self.fail(error.clone());
        }
        let parcel = self.window.parcel(ticket);
        let condemned = match parcel.origin {
            Origin::Outbox => {
                let key = self.policy.order_key(&parcel.message);
                self.refusals.refused(&mut self.window, ticket, key, error)
            }
            // Beyond that it may be a wrong secret, which must not empty the key into the table.
            Origin::Parked(_) if !self.refusals.condemns_one_more() => {
                return self.doubt_failure(ticket, error);
            }
            Origin::Parked(_) | Origin::DeadLetter(_) => vec![(ticket, error)],
        };
        self.condemn(condemned);
    }

    pub(super) fn condemn(&mut self, condemned: Condemned) {
        for (ticket, error) in condemned {
            self.refuse(ticket, self.health.describe(&error), 1);
        }
    }

    /// Makes a held or doubted message a dead letter.
    pub(super) fn refuse(&mut self, ticket: Ticket, reason: String, attempts: u32) {
        let letter = DeadLetter {
            message: self.window.parcel(ticket).message.clone(),
            has_content: true,
            reason,
            attempts,
        };
        self.refused.push((ticket, letter));
    }

    pub(super) fn note_deleted(&mut self, ticket: Ticket) {
        let message = self.window.parcel(ticket).message.clone();
        let letter = DeadLetter {
            reason: format!("message {} was deleted from the outbox", message.id.0),
            message,
            has_content: false,
            attempts: 1,
        };
        self.refused.push((ticket, letter));
    }

    pub fn has_dead_letters_to_store(&self) -> bool {
        !self.refused.is_empty() || !self.redelivered.is_empty()
    }

    pub(super) async fn store_dead_letters(&mut self, progress: &impl Progress) -> Result<()> {
        let (mut tickets, letters): (Vec<Ticket>, Vec<DeadLetter>) = self.refused.drain(..).unzip();
        if let Some(first) = letters.first() {
            progress.bury(&letters).await?;
            let (pipeline, count) = (self.health.name(), letters.len());
            let (first_id, reason) = (first.message.id.0, &first.reason);
            warn!(pipeline, count, first_id, "dead-lettered: {reason}");
            self.health.meters().dead_letters.increment(count as u64);
        }
        if !self.redelivered.is_empty() {
            let (redelivered, ids): (Vec<Ticket>, Vec<i64>) = self.redelivered.drain(..).unzip();
            progress.resolve(&ids).await?;
            tickets.extend(redelivered);
        }
        tickets.into_iter().for_each(|ticket| self.finish(ticket));
        Ok(())
    }

    pub(super) async fn load_dead_letters(&mut self, progress: &impl Progress) -> Result<()> {
        if self.look_for_retries && self.retrying == 0 {
            let parcels = progress.retries().await?;
            self.retrying = parcels.len();
            self.look_for_retries = !parcels.is_empty();
            for parcel in parcels {
                let lane = match self.lane(&parcel.message) {
                    // They keep their order among themselves, and wait for no parked message.
                    Lane::Key(key) => Lane::Key(!key),
                    Lane::Keyless => Lane::Key(0),
                    Lane::Free => Lane::Free,
                };
                self.window.push(parcel, lane);
            }
        }
        Ok(())
    }
}
