//! Messages that fail while others get through: parked with their keys, and in the end given up.

use tokio::time::Instant;
use tracing::{debug, warn};

use super::Tally;
use crate::{
    backend::Order,
    error::{Error, Fault, Result},
    pipeline::forward::{
        failures::Setback,
        patience::Patience,
        progress::{Failure, Progress},
        route::{key_hash, lane_of_keyless, stable_hash},
        window::{Origin, Ticket, is_fresh},
    },
};

/// A receiver that asks for a pause is believed so often before the message itself is suspected.
const PAUSES: u8 = 3;

fn error_hash(error: &Error) -> u64 {
    stable_hash(error.message().as_bytes())
}

impl Tally<'_> {
    fn is_pipelined(&self) -> bool {
        self.flow.order == Order::Guarded && !self.is_careful
    }

    fn is_usual(&self, ticket: Ticket, error: &Error) -> bool {
        let place = self.window.parcel(ticket).place();
        let place = place.filter(|place| place.attempts > 0 || self.failures.is_vouched_for);
        place.is_some_and(|place| place.own_error == Some(error_hash(error)))
    }

    /// With `is_shared` its whole batch has failed, perhaps for one of the others.
    pub(super) fn note_failure(&mut self, ticket: Ticket, error: Error, is_shared: bool) {
        let is_suspect = self.window.is_last_chance(ticket) || self.is_usual(ticket, &error);
        let asks_for_pause = error.retry_after().is_some() && !is_suspect;
        let is_believed = asks_for_pause && self.window.count_pause(ticket) < PAUSES;
        let stops = is_fresh(ticket) && !self.policy.parks(&self.flow);
        if stops || is_believed || self.failure.is_some() || self.is_pipelined() && is_fresh(ticket)
        {
            self.fail(error);
        } else if is_shared {
            self.window.again(ticket, false);
        } else if matches!(self.window.parcel(ticket).origin, Origin::DeadLetter(_)) {
            self.window.hold(ticket);
            self.condemn(vec![(ticket, error)]);
        } else {
            self.health.meters().errors.increment(1);
            self.doubt_failure(ticket, error.clone());
            if asks_for_pause {
                self.fail(error);
            }
        }
    }

    pub(super) fn doubt_failure(&mut self, ticket: Ticket, error: Error) {
        let is_usual = self.is_usual(ticket, &error);
        if let Some(setback) = (self.failures).failed(&mut self.window, ticket, error, is_usual) {
            self.set_back(setback);
        }
    }

    /// The sink has gone, for this error.
    pub fn rewind(&mut self, error: &Error) {
        self.window.rewind();
        if error.may_be_the_messages() && self.is_pipelined() && self.policy.parks(&self.flow) {
            self.is_careful = true;
            (self.window).change_lanes(|message| self.policy.lane(&self.flow, true, message));
        }
    }

    pub(super) fn set_back(&mut self, setback: Setback) {
        let Setback {
            ticket,
            error,
            is_own,
        } = setback;
        let parcel = self.window.parcel(ticket);
        let (id, key) = (parcel.message.id, key_hash(&parcel.message));
        let place = parcel.place().cloned().unwrap_or_default();
        let attempts = place.attempts.saturating_add(is_own.into());
        let tries = place.tries.saturating_add(1);
        let patience = &self.policy.patience;
        let reason = self.health.describe(&error);
        if is_own && (error.fault() != Fault::Outage || patience.is_spent(attempts)) {
            self.failures.is_vouched_for = false;
            self.window.hold(ticket);
            return self.refuse(ticket, reason, attempts);
        }

        let tickets = self.window.withdraw(ticket);
        self.failures.forget(&tickets);
        let lane = key.unwrap_or_else(|| lane_of_keyless(id));
        if is_fresh(ticket) {
            let pipeline = self.health.name();
            match self.parking.is_empty() {
                true => warn!(
                    pipeline,
                    id = id.0,
                    "parked a failing message and its key: {reason}"
                ),
                false => debug!(pipeline, id = id.0, "parked another key: {reason}"),
            }
            (tickets.into_iter()).for_each(|ticket| self.parking.add(ticket, lane));
            key.into_iter().for_each(|key| self.parking.add_key(key));
        } else {
            (tickets.into_iter()).for_each(|ticket| self.window.finish(ticket));
            self.parking.leave_window(place.lane);
        }
        let delay = match is_own {
            true => patience.delay(attempts),
            false => Patience::delay_in_doubt(tries),
        };
        let failure = Failure {
            attempts,
            tries,
            retry_at: Instant::now() + delay.max(error.retry_after().unwrap_or_default()),
            reason,
            own_error: is_own.then(|| error_hash(&error)),
        };
        self.parking.set_back(lane, failure);
    }

    pub(super) async fn load_parked(&mut self, progress: &impl Progress) -> Result<()> {
        for ticket in self.parking.fetch(progress, &mut self.window).await? {
            let place = self.window.parcel(ticket).place();
            if let Some(attempts) = place.filter(|it| it.is_given_up).map(|it| it.attempts) {
                self.window.hold(ticket);
                self.refuse(
                    ticket,
                    "it was given up while it was parked".into(),
                    attempts,
                );
            }
        }
        Ok(())
    }
}
