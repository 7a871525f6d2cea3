//! Whose fault a refusal is. A state machine without I/O.
//!
//! A receiver with the wrong secret refuses every message in the words that it has for a bad one.
//! So a refused message is only doubted, until a later one gets through. Too many in a row are a
//! run, which is retried in rounds with pauses between them. A round sends the oldest few again, and
//! then some that have not been tried, or a row of bad messages would stop the pipeline for good.
//! When one gets through, all the doubted are sent once more, even those of its own key: nothing
//! tells a mended destination from a good message behind bad ones, except asking again.

#[cfg(test)]
mod tests;

use std::{collections::BTreeMap, ops::RangeInclusive, time::Duration};

use tokio::time::Instant;

use super::window::{Ticket, Window};
use crate::error::{Error, Fault};

/// How long a refusal waits for another message to judge it by. Also how long a round tries later
/// messages: if the destination is mended just then, one passes the doubted messages of its key.
const WITNESS_WAIT: Duration = Duration::from_millis(200);
/// How many of the oldest start a round.
const RECHECKED: usize = 4;
/// How many refusals end the first round, and a late one.
const ROUND: RangeInclusive<usize> = 8..=64;

pub type Condemned = Vec<(Ticket, Error)>;

pub struct Refusals {
    limit: usize,
    /// Each with what it should stay in order with.
    doubted: BTreeMap<Ticket, (Error, Option<u64>)>,
    /// Dead letters since the last success.
    condemned: usize,
    /// Pauses of the current run.
    rounds: usize,
    in_this_round: usize,
    /// When the wait for a witness began.
    since: Instant,
    /// A success has ended the run, and the doubted are to be sent once more.
    is_mended: bool,
    /// That is the last chance of those before this one, which got through.
    witness: Ticket,
}

impl Refusals {
    /// Up to `limit` refusals in a row are the messages' own fault.
    pub fn new(limit: usize) -> Self {
        Self {
            limit,
            doubted: BTreeMap::new(),
            condemned: 0,
            rounds: 0,
            in_this_round: 0,
            since: Instant::now(),
            is_mended: false,
            witness: 0,
        }
    }

    pub fn refused(
        &mut self,
        window: &mut Window,
        ticket: Ticket,
        key: Option<u64>,
        error: Error,
    ) -> Condemned {
        if ticket < self.witness && !self.is_mended {
            return vec![(ticket, error)];
        }
        window.doubt(ticket);
        self.doubted.insert(ticket, (error, key));
        self.in_this_round += 1;
        if self.rounds == 0 || self.in_this_round <= RECHECKED {
            self.since = Instant::now();
        }
        Vec::new()
    }

    pub fn delivered(&mut self, ticket: Ticket, key: impl FnOnce() -> Option<u64>) -> Condemned {
        let ends_a_run = self.rounds > 0 || self.is_mended || self.is_a_run();
        (self.condemned, self.rounds, self.in_this_round) = (0, 0, 0);
        if self.doubted.is_empty() {
            return Vec::new();
        }
        if ends_a_run {
            (self.is_mended, self.witness) = (true, self.witness.max(ticket));
            let key = key();
            let mut earlier = self.doubted.range(..ticket);
            if key.is_some() && earlier.any(|(_, (_, other))| *other == key) {
                tracing::warn!(
                    "a message got through ahead of refused ones with its key; \
                     they are sent again, and come late if they are taken now"
                );
            }
            return Vec::new();
        }
        let guilty = self.doubted.extract_if(..ticket, |_, _| true);
        guilty.map(|(ticket, (error, _))| (ticket, error)).collect()
    }

    /// A parked message or a dead letter has got through, which says nothing about their order.
    pub fn retry_delivered(&mut self) {
        if self.doubted.is_empty() {
            self.condemned = 0;
        }
    }

    /// Whether a refused parked message, which cannot be doubted here, is still within the limit.
    pub fn condemns_one_more(&mut self) -> bool {
        let is_within = self.condemned + self.doubted.len() < self.limit;
        self.condemned += usize::from(is_within);
        is_within
    }

    fn is_a_run(&self) -> bool {
        self.condemned + self.doubted.len() > self.limit
    }

    /// Nothing more is to be sent before `judge`.
    pub fn round_is_over(&self) -> bool {
        let length = (ROUND.start() << self.rounds.min(8)).min(*ROUND.end());
        let is_late = self.rounds > 0
            && self.in_this_round > RECHECKED
            && self.since.elapsed() >= WITNESS_WAIT;
        self.is_mended || (self.in_this_round >= length || is_late) && self.is_a_run()
    }

    /// When to call `judge`, unless more messages come first.
    pub fn due(&self, window: &Window) -> Option<Instant> {
        if window.fresh_in_flight() > 0 || self.doubted.is_empty() && !self.is_mended {
            None
        } else if self.round_is_over() {
            Some(self.since)
        } else {
            (!window.has_sendable()).then(|| self.since + WITNESS_WAIT)
        }
    }

    /// An error is the destination's, and asks for a pause.
    pub fn judge(&mut self, window: &mut Window) -> Result<Condemned, Error> {
        self.in_this_round = 0;
        if std::mem::take(&mut self.is_mended) {
            window.revive(std::mem::take(&mut self.doubted).into_keys(), false);
            return Ok(Vec::new());
        }
        let is_a_run = self.is_a_run();
        // No later message can be read until some of these have gone.
        let is_stuck = !window.has_room() && !window.has_sendable();
        let is_guilty = |_: &Ticket, (error, _): &mut (Error, _)| {
            !is_a_run || is_stuck && error.is_about_size()
        };
        let guilty = self.doubted.extract_if(.., is_guilty);
        let condemned: Condemned = guilty.map(|(ticket, (error, _))| (ticket, error)).collect();
        self.condemned += condemned.len();
        let oldest = self.doubted.values().next();
        let Some((refusal, _)) = oldest.filter(|_| condemned.is_empty()) else {
            return Ok(condemned);
        };
        let fix = refusal
            .fix()
            .unwrap_or("check the destination and its secrets");
        let fix = format!("{fix}; if all these messages are bad, raise \"max_refusals\"");
        let error = refusal.clone().with_fault(Fault::Outage).with_fix(fix);
        self.rounds += 1;
        let oldest = std::iter::from_fn(|| Some(self.doubted.pop_first()?.0));
        window.revive(oldest.take(RECHECKED), true);
        Err(error.context("every message is being refused"))
    }
}
