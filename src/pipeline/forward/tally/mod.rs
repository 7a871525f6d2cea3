//! A pipeline's bookkeeping: what becomes of each message that is read, acknowledged or refused.

mod letters;
mod setbacks;

use tokio::{sync::watch, time::Instant};

use super::{
    failures::Failures,
    parking::Parking,
    progress::{DeadLetter, Progress},
    refusals::Refusals,
    route::{Policy, key_hash},
    window::{Lane, Origin, Settled, Ticket, Window, is_fresh},
};
use crate::{
    backend::Flow,
    error::{Error, Fault, Result},
    ledger::reader::Item,
    message::{Content, Message, Position, Timestamp},
    observe::Health,
};

pub struct Tally<'a> {
    pub window: Window,
    pub failures: Failures,
    pub parking: Parking,
    /// Why the current sink must go.
    pub failure: Option<Error>,
    refusals: Refusals,
    look_for_retries: bool,
    policy: &'a Policy,
    flow: Flow,
    /// One message of a key is in flight at a time, even where the protocol guards their order, so
    /// that one which fails is its key's first.
    is_careful: bool,
    health: &'a Health,
    finished: &'a watch::Sender<Position>,
    refused: Vec<(Ticket, DeadLetter)>,
    redelivered: Vec<(Ticket, i64)>,
    /// Retried dead letters in the window. More are loaded only when there are none.
    retrying: usize,
}

impl<'a> Tally<'a> {
    pub async fn load(
        policy: &'a Policy,
        flow: Flow,
        health: &'a Health,
        finished: &'a watch::Sender<Position>,
        progress: &impl Progress,
    ) -> Result<Self> {
        // Half of what the sink can have in flight is left to the keys that work.
        let room = (policy.capacity(&flow) / 2).clamp(1, 256);
        let parking = Parking::load(progress, room).await?;
        Ok(Self {
            window: Window::new(policy.rules(&flow), *finished.borrow()),
            failures: Failures::new(),
            failure: None,
            refusals: Refusals::new(policy.max_refusals),
            look_for_retries: true,
            policy,
            flow,
            is_careful: !parking.is_empty(),
            parking,
            health,
            finished,
            refused: Vec::new(),
            redelivered: Vec::new(),
            retrying: 0,
        })
    }

    pub async fn admit(&mut self, items: Vec<Item>, progress: &impl Progress) -> Result<()> {
        self.health.meters().consumed.increment(items.len() as u64);
        let key_of = |(Item::Message(message) | Item::Gone(message)): &Item| key_hash(message);
        (self
            .parking
            .ask_about(progress, items.iter().filter_map(key_of)))
        .await?;
        self.is_careful &= !(self.window.is_empty() && self.parking.is_empty());
        for item in items {
            match item {
                Item::Message(message) if self.policy.wants(&message) => {
                    match self.parking.has(|| key_hash(&message)) {
                        Some(key) => self.parking.add(self.window.push_held(message), key),
                        None => {
                            let lane = self.lane(&message);
                            self.window.push(message.into(), lane);
                        }
                    }
                }
                Item::Gone(message) if !self.policy.skips(&message) => {
                    let ticket = self.window.push_held(message);
                    self.note_deleted(ticket);
                }
                Item::Message(message) | Item::Gone(message) => {
                    let content = Content::default();
                    let ticket = self.window.push_held(Message { content, ..message });
                    self.window.finish(ticket);
                }
            }
        }
        self.publish_progress();
        Ok(())
    }

    fn lane(&self, message: &Message) -> Lane {
        self.policy.lane(&self.flow, self.is_careful, message)
    }

    /// Returns whether the sink is making progress.
    pub fn settle(&mut self, tickets: Vec<Ticket>, results: Vec<Result<()>>) -> bool {
        if results.len() < tickets.len() {
            self.fail(Error::outage("the sink lost an acknowledgement"));
        }
        let (now, progress) = (Timestamp::now(), self.window.progress());
        let had_failures = !self.failures.is_empty();
        let is_shared = results.len() > 1 && results.iter().all(Result::is_err);
        let mut delivered = 0;
        for (ticket, result) in tickets.into_iter().zip(results) {
            match result {
                Err(error) if error.may_be_the_messages() => {
                    self.note_failure(ticket, error, is_shared);
                }
                result => match self.window.settle(ticket, result) {
                    Settled::Delivered => {
                        delivered += 1;
                        self.note_success(ticket, now);
                    }
                    Settled::Refused(error) => self.note_refusal(ticket, error),
                    Settled::Failed(error) => self.fail(error),
                },
            }
        }
        self.health.meters().published.increment(delivered);
        self.publish_progress();
        let has_moved = self.window.progress() > progress
            || !self.refused.is_empty()
            || had_failures && self.failures.is_empty();
        delivered > 0 && has_moved && self.failure.is_none()
    }

    fn note_success(&mut self, ticket: Ticket, now: Timestamp) {
        let batch = self.window.batch_of(ticket);
        for setback in self.failures.delivered(&mut self.window, batch) {
            self.set_back(setback);
        }
        let parcel = self.window.parcel(ticket);
        if !is_fresh(ticket) {
            self.refusals.retry_delivered();
        }
        if let Origin::DeadLetter(id) = parcel.origin {
            return self.redelivered.push((ticket, id));
        }
        let waited = now.0 - parcel.message.committed_at.0;
        (self.health.meters().latency).record(waited.max(0) as f64 / 1e6);
        if is_fresh(ticket) {
            let key = || self.policy.order_key(&parcel.message);
            let condemned = self.refusals.delivered(ticket, key);
            self.condemn(condemned);
        }
        self.finish(ticket);
    }

    fn finish(&mut self, ticket: Ticket) {
        match &self.window.parcel(ticket).origin {
            Origin::Outbox => {}
            Origin::DeadLetter(_) => self.retrying -= 1,
            Origin::Parked(place) => self.parking.pass(place),
        }
        self.window.finish(ticket);
    }

    /// A parked message that gets none is no news about the destination.
    pub fn is_owed_an_answer(&self) -> bool {
        self.window.fresh_in_flight() > 0 || self.retrying > 0
    }

    /// Nothing more is to be sent before `judge`.
    pub fn round_is_over(&self) -> bool {
        self.refusals.round_is_over() || self.failures.round_is_over()
    }

    /// When to call `judge`, unless more messages come first.
    pub fn verdict_at(&self) -> Option<Instant> {
        let refusals = self.refusals.due(&self.window).into_iter();
        refusals.chain(self.failures.due(&self.window)).min()
    }

    /// Decides about the refusals and failures that no success has followed.
    pub fn judge(&mut self) {
        let is_due = |at: Instant| at <= Instant::now();
        if self.refusals.due(&self.window).is_some_and(is_due) {
            match self.refusals.judge(&mut self.window) {
                Ok(condemned) => self.condemn(condemned),
                Err(error) => self.fail(error),
            }
        } else {
            let verdict = self.failures.judge(&mut self.window);
            (verdict.setbacks.into_iter()).for_each(|setback| self.set_back(setback));
            self.failure = verdict.outage;
        }
    }

    /// Keeps the failure that says most about what to do next.
    pub fn fail(&mut self, error: Error) {
        let rank = |error: &Error| {
            let fault = match error.fault() {
                Fault::Outage => 0,
                Fault::Batch => 1,
                Fault::Message => 2,
                Fault::Config => 3,
            };
            (error.retry_after(), fault)
        };
        let known = self.failure.as_ref();
        if known.is_none_or(|known| rank(&error) > rank(known)) {
            self.failure = Some(error);
        }
    }

    /// Someone has asked for dead letters or parked keys to be tried now.
    pub fn ask_for_retries(&mut self) {
        self.look_for_retries = true;
        self.parking.look_now();
    }

    /// Returns false if the pipeline has a new owner. Parking may wait a moment unless `at_once`.
    pub async fn store(&mut self, progress: &impl Progress, at_once: bool) -> Result<bool> {
        self.store_dead_letters(progress).await?;
        let is_owner = self.parking.store(progress, &mut self.window, at_once);
        let is_owner = is_owner.await?;
        self.publish_progress();
        Ok(is_owner)
    }

    pub async fn load_retries(&mut self, progress: &impl Progress) -> Result<()> {
        self.load_dead_letters(progress).await?;
        self.load_parked(progress).await
    }

    fn publish_progress(&self) {
        let finished = self.window.finished();
        let update = |known: &mut Position| std::mem::replace(known, finished) != finished;
        self.finished.send_if_modified(update);
    }
}
