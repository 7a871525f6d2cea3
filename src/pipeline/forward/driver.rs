//! The one loop that feeds every sink: pipelined sends, deadlines, reconnection and the drain.

use std::{pin::pin, time::Duration};

use futures_util::{
    StreamExt,
    future::{BoxFuture, OptionFuture},
    stream::FuturesUnordered,
};
use tokio::{
    sync::watch,
    time::{Instant, sleep, sleep_until, timeout},
};

use super::{
    pace::Pace,
    progress::{Checkpoints, Progress},
    route::Policy,
    tally::Tally,
    window::{Lane, Ticket},
};
use crate::{
    backend::{Destination, Flow, Order, Sink},
    error::{Error, Fault, Result, within},
    ledger::reader::{Next, Pages, Reader},
    message::Position,
    pipeline::{Backoff, Controls},
};

const CONNECT_DEADLINE: Duration = Duration::from_secs(30);
/// A sink that is silent for this long shows as unhealthy, though its deadline may be far off.
const STALL: Duration = Duration::from_secs(5);
/// After a failure, a new connection with nothing to send counts as healthy after this.
const QUIET: Duration = Duration::from_millis(250);

/// One run of a pipeline, from a stored checkpoint.
pub struct Delivery<'a, S> {
    pub destination: &'a dyn Destination,
    pub policy: &'a Policy,
    pub progress: &'a S,
    pub controls: &'a Controls,
    pub from: Position,
}

impl<S: Progress> Delivery<'_, S> {
    /// Returns `Ok` when it has been stopped, or must start again from the stored checkpoint.
    /// Retries the destination's outages for ever; fails for its configuration or the database.
    pub async fn run(&self, reader: Reader<impl Pages>, backoff: &mut Backoff) -> Result<()> {
        let (finished, follower) = watch::channel(self.from);
        let subscription = reader.subscription();
        let mut checkpoints = Checkpoints {
            progress: self.progress,
            subscription: &subscription,
            finished: follower,
            stored: self.from,
        };
        let flow = self.destination.flow();
        let (policy, health) = (self.policy, &self.controls.health);
        let mut driver = Driver {
            delivery: self,
            reader,
            flow,
            tally: Tally::load(policy, flow, health, &finished, self.progress).await?,
            pace: self.policy.rate_limit.map(Pace::new),
            backoff,
            heard_at: Instant::now(),
        };
        let ended = tokio::select! {
            biased;
            fenced = checkpoints.follow() => return fenced,
            ended = driver.run() => ended,
        };
        let completed = checkpoints.complete().await;
        ended.and(completed)
    }
}

type Answer = (Vec<Ticket>, Result<Vec<Result<()>>>);
type InFlight = FuturesUnordered<BoxFuture<'static, Answer>>;

struct Driver<'a, S, P> {
    delivery: &'a Delivery<'a, S>,
    reader: Reader<P>,
    flow: Flow,
    tally: Tally<'a>,
    pace: Option<Pace>,
    backoff: &'a mut Backoff,
    /// When the sink last answered, or was first owed an answer.
    heard_at: Instant,
}

impl<S: Progress, P: Pages> Driver<'_, S, P> {
    async fn run(&mut self) -> Result<()> {
        let controls = self.delivery.controls;
        loop {
            let connect = self.delivery.destination.connect();
            let connect = within(CONNECT_DEADLINE, "connecting", connect);
            match controls.stop.run_until_cancelled(connect).await {
                None => {}
                Some(Err(error)) => self.tally.fail(error),
                Some(Ok(sink)) => self.feed(sink).await?,
            }
            let Some(error) = self.tally.failure.take() else {
                return Ok(());
            };
            if !self.tally.store(self.delivery.progress, true).await? {
                return Ok(());
            }
            self.tally.rewind(&error);
            let delay = || self.backoff.delay(&error);
            match error.fault() {
                Fault::Config => return Err(error),
                Fault::Batch => {}
                Fault::Outage if self.tally.failures.rest_alone(delay) => {
                    controls.health.failing(&error);
                }
                Fault::Outage | Fault::Message => drop(controls.pause(&error, self.backoff).await),
            }
        }
    }

    /// Returns when the sink has failed, the run is stale, or a stop has drained the window.
    async fn feed(&mut self, mut sink: Box<dyn Sink>) -> Result<()> {
        let Controls {
            stop,
            retry,
            health,
        } = self.delivery.controls;
        let (progress, mut in_flight) = (self.delivery.progress, InFlight::new());
        let mut stopped = pin!(stop.cancelled());
        let mut asked_to_retry = pin!(retry.notified());
        let mut is_stopping = false;
        let mut check_at = pin!(sleep_until(Instant::now() + QUIET));
        if health.report().state.is_healthy() {
            health.working();
        }

        loop {
            if !self.tally.store(progress, is_stopping).await? {
                return Ok(());
            }
            if !is_stopping {
                self.tally.load_retries(progress).await?;
            }
            self.dispatch(&mut *sink, &mut in_flight).await;
            if self.tally.failure.is_some() {
                self.hear_out(in_flight).await;
                return Ok(());
            }
            if self.tally.has_dead_letters_to_store() {
                continue;
            }
            let verdict_at = self.tally.verdict_at();
            // Doubted messages are left to the next owner, which can try those after them.
            if is_stopping && (self.tally.window.is_empty() || verdict_at.is_some()) {
                return self.tally.store(progress, true).await.map(drop);
            }

            let resume_at = self.pace.as_ref().and_then(Pace::resumes_at);
            let parking_at = self.tally.parking.due(&self.tally.window, !is_stopping);
            let resume_at = resume_at.into_iter().chain(parking_at).min();
            let wants_more = !is_stopping && self.tally.window.has_room();
            tokio::select! {
                biased;
                () = &mut stopped, if !is_stopping => {
                    is_stopping = true;
                    self.tally.window.close();
                }
                () = &mut asked_to_retry => {
                    self.tally.ask_for_retries();
                    asked_to_retry.set(retry.notified());
                }
                Some(answer) = in_flight.next() => self.hear(answer),
                next = self.reader.next(), if wants_more => match next? {
                    Next::Items(items) => self.tally.admit(items, progress).await?,
                    Next::Stale => return Ok(()),
                },
                Some(()) = OptionFuture::from(resume_at.map(sleep_until)) => {}
                Some(()) = OptionFuture::from(verdict_at.map(sleep_until)) => self.tally.judge(),
                () = &mut check_at => {
                    self.check_health(self.tally.is_owed_an_answer());
                    health.set_limit(self.limit());
                    check_at.as_mut().reset(Instant::now() + STALL / 2);
                }
            }
        }
    }

    /// Sends all that the window, the sink and the rate limit allow.
    async fn dispatch(&mut self, sink: &mut dyn Sink, in_flight: &mut InFlight) {
        let mut batch = Vec::new();
        while self.tally.failure.is_none() && !self.tally.round_is_over() {
            let allowed = self.pace.as_mut().map_or(usize::MAX, Pace::allowance);
            if in_flight.len() >= self.flow.max_batches_in_flight {
                break;
            }
            let most = self.delivery.policy.batch_size.min(self.flow.max_batch);
            batch.clear();
            let was_owed_an_answer = self.tally.is_owed_an_answer();
            let tickets = self.tally.window.take(most.min(allowed), &mut batch);
            if tickets.is_empty() {
                break;
            }
            if let Some(pace) = &mut self.pace {
                pace.spend(tickets.len());
            }
            if !was_owed_an_answer {
                self.heard_at = Instant::now();
            }

            let deadline = self.flow.deadline;
            let mut sending = pin!(in_time(deadline, sink.send(&batch)));
            // A sink may need its earlier acknowledgements polled before it has room for more.
            let sent = loop {
                tokio::select! {
                    biased;
                    sent = &mut sending => break sent,
                    Some(answer) = in_flight.next() => self.hear(answer),
                    () = sleep(STALL) => self.check_health(true),
                }
                if self.tally.failure.is_some() {
                    return;
                }
            };
            match sent {
                Ok(acks) => {
                    let answer = async move { (tickets, in_time(deadline, acks).await) };
                    in_flight.push(Box::pin(answer));
                }
                Err(error) => self.tally.fail(error),
            }
        }
    }

    fn hear(&mut self, (tickets, results): Answer) {
        self.heard_at = Instant::now();
        match results.map(|results| self.tally.settle(tickets, results)) {
            Ok(true) => self.note_working(),
            Ok(false) => {}
            Err(error) => self.tally.fail(error),
        }
    }

    /// After a failure, waits for what else is in flight, so that it is not sent twice.
    async fn hear_out(&mut self, mut in_flight: InFlight) {
        let patience = match self.flow.order {
            // Later messages with the failed one's key are among these, and must not get through.
            Order::Total | Order::Guarded => return,
            Order::InOrder => Duration::from_secs(1),
            Order::Parallel => self.flow.deadline,
        };
        let all = async {
            while let Some(answer) = in_flight.next().await {
                self.hear(answer);
            }
        };
        let _ = timeout(patience, all).await;
    }

    fn note_working(&mut self) {
        self.delivery.controls.health.working();
        self.backoff.reset();
    }

    /// The order that leaves most of the sink idle while messages wait, if one does.
    fn limit(&self) -> Option<&'static str> {
        let (policy, window) = (self.delivery.policy, &self.tally.window);
        let in_flight = window.fresh_in_flight();
        let is_paced = self.pace.as_ref().and_then(Pace::resumes_at).is_some();
        let is_idle = in_flight <= (policy.capacity(&self.flow) / 4).min(64);
        match window.held_back(in_flight.max(8)).filter(|_| !is_paced)? {
            Lane::Keyless if self.flow.max_batches_in_flight > 1 => Some("keyless"),
            Lane::Key(_) if is_idle && policy.strict => Some("strict"),
            Lane::Key(_) if is_idle => Some("key"),
            _ => None,
        }
    }

    fn check_health(&mut self, is_owed_an_answer: bool) {
        let tally = &self.tally;
        // Keys may have been parked only because nothing got through.
        let is_in_doubt = tally.failures.suspects_an_outage() && !tally.parking.is_empty();
        if tally.window.is_empty() && !is_in_doubt {
            self.note_working();
        } else if is_owed_an_answer && self.heard_at.elapsed() >= STALL {
            let destination = self.delivery.destination;
            let silent = format!("{} is not acknowledging", destination.describe());
            let error = match destination.trouble() {
                Some(cause) => cause.context(silent),
                None => Error::outage(silent),
            };
            self.delivery.controls.health.failing(&error);
        }
    }
}

async fn in_time<T>(deadline: Duration, call: impl Future<Output = T>) -> Result<T> {
    within(deadline, "sending", async { Ok(call.await) }).await
}
