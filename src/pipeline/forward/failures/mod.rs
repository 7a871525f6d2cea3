//! Whose fault a failure is, where a receiver gives an outage and one bad message the same answer.
//! A state machine without I/O.
//!
//! A failed message is set aside, with its key, while other keys go on. When one that was sent later
//! gets through, it is sent once more, and a failure then is its own. If none does, the destination is
//! taken to be down: each round sends the oldest few again, and then some that have not been tried.

#[cfg(test)]
mod tests;

use std::{collections::VecDeque, ops::RangeInclusive, time::Duration};

use tokio::time::Instant;

use super::window::{Ticket, Window, is_fresh};
use crate::error::Error;

/// How long a failure waits for another message to judge it by.
const WITNESS_WAIT: Duration = Duration::from_millis(200);
/// More failures than this in a row make everything pause.
const RUN: usize = 3;
/// How many of the oldest start a round.
const RECHECKED: usize = 4;
/// How many failures end the first round, and a late one.
const ROUND: RangeInclusive<usize> = 8..=64;
/// So many keys that fill the window are parked on no evidence, since others may lie behind them.
/// More are likely an outage, where parking only copies the backlog, so they wait for more rounds.
const UNJUDGED: usize = 8;
const PATIENT_ROUNDS: usize = 8;

/// A failed message that is to wait outside the window.
#[derive(Debug)]
pub struct Setback {
    pub ticket: Ticket,
    pub error: Error,
    /// It failed while the destination worked, which uses up an attempt.
    pub is_own: bool,
}

/// What `judge` asks for.
#[derive(Debug, Default)]
pub struct Verdict {
    pub setbacks: Vec<Setback>,
    /// The destination's error, for a new connection and a pause.
    pub outage: Option<Error>,
}

struct Doubt {
    ticket: Ticket,
    error: Error,
    /// How many batches had gone when it was heard.
    heard: u64,
    /// A parked message's, and the same as when others got through.
    is_usual: bool,
    /// There has been a pause for it.
    is_rested: bool,
}

pub struct Failures {
    /// In the order in which they were heard.
    doubts: VecDeque<Doubt>,
    /// The latest batch that had a success.
    witness: u64,
    /// These count since the last success.
    in_a_row: usize,
    rounds: usize,
    unjudged: usize,
    in_this_round: usize,
    failed_at: Instant,
    recheck_at: Instant,
    /// The pause that `judge` has asked for is only for the failed messages.
    is_few: bool,
    /// A message has got through since the last one ran out of attempts. Until one does, the next of
    /// a key does not take over that key's error as its own, or an outage would empty the key.
    pub is_vouched_for: bool,
}

impl Failures {
    pub fn new() -> Self {
        Self {
            doubts: VecDeque::new(),
            witness: 0,
            in_a_row: 0,
            rounds: 0,
            unjudged: 0,
            in_this_round: 0,
            failed_at: Instant::now(),
            recheck_at: Instant::now(),
            is_few: false,
            is_vouched_for: false,
        }
    }

    pub fn is_empty(&self) -> bool {
        self.doubts.is_empty()
    }

    /// Whether nothing has got through since the last pause.
    pub fn suspects_an_outage(&self) -> bool {
        self.rounds > 0
    }

    fn is_calm(&self) -> bool {
        self.rounds == 0 && self.in_a_row <= RUN
    }

    /// The caller pauses for an error that asks for it.
    pub fn failed(
        &mut self,
        window: &mut Window,
        ticket: Ticket,
        error: Error,
        is_usual: bool,
    ) -> Option<Setback> {
        window.set_aside(ticket);
        if window.is_last_chance(ticket) {
            let is_own = true;
            return Some(Setback {
                ticket,
                error,
                is_own,
            });
        }
        self.in_a_row += usize::from(!is_usual);
        self.in_this_round += usize::from(is_fresh(ticket));
        self.failed_at = Instant::now();
        self.doubts.push_back(Doubt {
            ticket,
            heard: window.batches(),
            is_usual,
            is_rested: is_fresh(ticket) && error.retry_after().is_some(),
            error,
        });
        None
    }

    /// A message has got through in this batch.
    pub fn delivered(&mut self, window: &mut Window, batch: u64) -> Vec<Setback> {
        let was_calm = self.is_calm();
        (self.witness, self.is_vouched_for) = (self.witness.max(batch), true);
        (
            self.in_a_row,
            self.rounds,
            self.unjudged,
            self.in_this_round,
        ) = (0, 0, 0, 0);
        let mut setbacks = Vec::new();
        while let Some(doubt) = self.doubts.pop_front_if(|doubt| doubt.heard < batch) {
            match was_calm && doubt.is_usual {
                true => setbacks.push(doubt.into_setback(true)),
                false => window.again(doubt.ticket, true),
            }
        }
        setbacks
    }

    /// They have left the window's line.
    pub fn forget(&mut self, tickets: &[Ticket]) {
        (self.doubts).retain(|doubt| tickets.binary_search(&doubt.ticket).is_err());
    }

    fn round_length(&self) -> usize {
        (ROUND.start() << self.rounds.min(8)).min(*ROUND.end())
    }

    /// Nothing more is to be sent before `judge`.
    pub fn round_is_over(&self) -> bool {
        self.in_this_round >= self.round_length() && !self.doubts.is_empty()
    }

    /// When to call `judge`, unless more messages come first.
    pub fn due(&self, window: &Window) -> Option<Instant> {
        if self.doubts.is_empty() || window.fresh_in_flight() > 0 {
            None
        } else if self.round_is_over() {
            Some(self.failed_at)
        } else if window.has_sendable() {
            None
        } else if self.doubts.iter().all(|doubt| doubt.is_rested) {
            Some(self.recheck_at)
        } else {
            Some(self.failed_at + WITNESS_WAIT)
        }
    }

    /// Decides about the failures that no success has followed.
    pub fn judge(&mut self, window: &mut Window) -> Verdict {
        let was_calm = self.is_calm();
        self.in_this_round = 0;
        let (fresh, parked): (VecDeque<_>, _) =
            (self.doubts.drain(..)).partition(|doubt| is_fresh(doubt.ticket));
        // With nothing else to send, the error that a key has always had is taken for its own.
        let is_quiet = was_calm && fresh.is_empty();
        let set_back = |doubt: Doubt| {
            let is_own = is_quiet && doubt.is_usual;
            doubt.into_setback(is_own)
        };
        let mut verdict = Verdict {
            setbacks: parked.into_iter().map(set_back).collect(),
            outage: None,
        };

        // One that went later may have been answered sooner.
        let was_passed = |doubt: &Doubt| was_calm && window.batch_of(doubt.ticket) < self.witness;
        let (passed, doubts): (VecDeque<_>, _) = fresh.into_iter().partition(was_passed);
        self.doubts = doubts;
        (passed.iter()).for_each(|doubt| window.again(doubt.ticket, true));
        let Some(latest) = self.doubts.back().filter(|_| passed.is_empty()) else {
            return verdict;
        };
        if self.doubts.iter().all(|doubt| doubt.is_rested) {
            if Instant::now() >= self.recheck_at {
                self.recheck(window);
            }
            return verdict;
        }

        let is_stuck = !window.has_room() && !window.has_sendable();
        let are_few = self.unjudged + self.doubts.len() <= UNJUDGED;
        if is_stuck && self.rounds >= if are_few { 2 } else { PATIENT_ROUNDS } {
            self.unjudged += self.doubts.len();
            let unjudged = self.doubts.drain(..).map(|doubt| doubt.into_setback(false));
            verdict.setbacks.extend(unjudged);
            return verdict;
        }
        self.is_few = self.doubts.len() <= RUN && latest.error.retry_after().is_none();
        verdict.outage = Some(latest.error.clone());
        self.rounds += 1;
        (self.doubts.iter_mut()).for_each(|doubt| doubt.is_rested = true);
        if !self.is_few {
            self.recheck(window);
        }
        verdict
    }

    /// If the pause that `judge` asked for is only for the failed messages, starts it and returns true.
    /// A message of another key then goes as soon as it comes.
    pub fn rest_alone(&mut self, delay: impl FnOnce() -> Duration) -> bool {
        if self.is_few {
            self.recheck_at = Instant::now() + delay();
        }
        std::mem::take(&mut self.is_few)
    }

    fn recheck(&mut self, window: &mut Window) {
        let mut tickets = Vec::from_iter(self.doubts.iter().map(|doubt| doubt.ticket));
        // With no untried message left the others take turns, or a few bad ones could hide a recovery.
        let others = match window.has_sendable() {
            true => 0,
            false => self.round_length() - RECHECKED,
        };
        let longest_untried = Vec::from_iter(tickets.iter().copied().take(others));
        tickets.sort_unstable();
        tickets.truncate(RECHECKED);
        tickets.extend(longest_untried);
        tickets.sort_unstable();
        tickets.dedup();
        self.forget(&tickets);
        (tickets.into_iter()).for_each(|ticket| window.again(ticket, false));
    }
}

impl Doubt {
    fn into_setback(self, is_own: bool) -> Setback {
        Setback {
            ticket: self.ticket,
            error: self.error,
            is_own,
        }
    }
}
