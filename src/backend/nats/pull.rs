//! Pulls from a consumer within its limits, and keeps the hold on each message until it is stored.

use std::{sync::Arc, time::Duration};

use async_nats::{Message, StatusCode, Subject, Subscriber};
use futures_util::{Stream, StreamExt};
use serde_json::json;
use tokio::{
    sync::mpsc,
    time::{Instant, interval, sleep_until},
};
use tokio_util::task::AbortOnDropHandle;

use super::{
    api::limit,
    connection::{Connection, outage},
    consumer::Consumer,
    held::Held,
    incoming::incoming,
    recovery::Recovery,
    retention::Retention,
    streams,
};
use crate::{
    backend::{DELIVERY_BYTES, Incoming, Losses, shared::PATIENCE},
    error::{Error, Result},
};

/// A pull dies with its leader and nobody says so. A short one is soon missed.
const EXPIRES: Duration = Duration::from_secs(1);
const GRACE: Duration = Duration::from_secs(1);
const AFTER_A_REFUSAL: Duration = Duration::from_millis(250);

pub struct Pulled {
    pub message: Incoming,
    pub sequence: u64,
    pub ack: Subject,
}

pub struct Pulls {
    pub held: Arc<Held>,
    arrivals: mpsc::UnboundedReceiver<Result<Pulled>>,
    _task: AbortOnDropHandle<()>,
}

impl Pulls {
    /// Nothing new may come before `owed` redeliveries.
    pub async fn start(
        connection: &Connection,
        consumer: &Consumer,
        retention: Retention,
        prefetch: usize,
        owed: u64,
    ) -> Result<Self> {
        let inbox = connection.client.new_inbox();
        let replies = connection.client.subscribe(format!("{inbox}.*")).await;
        let (replies, held) = (replies.map_err(outage)?, Arc::<Held>::default());
        let (arrived, arrivals) = mpsc::unbounded_channel();
        let Consumer { stream, name, .. } = consumer;
        let mut puller = Puller {
            subject: format!("{}.CONSUMER.MSG.NEXT.{stream}.{name}", connection.api),
            connection: connection.clone(),
            consumer: consumer.clone(),
            retention,
            held: held.clone(),
            arrived,
            inbox,
            prefetch,
            owed,
            delivered: consumer.sequence("delivered", "consumer_seq"),
            newest: consumer.sequence("delivered", "stream_seq"),
            pulls: 0,
            awaited: 0,
            pull_again_at: Instant::now(),
            heard_at: Instant::now(),
            next_is_large: false,
            may_have_missed: true,
            has_gap: false,
        };
        let task = tokio::spawn(Losses::current().during(async move {
            let Err(error) = puller.run(replies).await;
            let _ = puller.arrived.send(Err(error));
            // What has arrived is still to be stored.
            while puller.renew_holds().await.is_ok() {
                tokio::time::sleep(puller.renewal()).await;
            }
        }));
        Ok(Self {
            held,
            arrivals,
            _task: AbortOnDropHandle::new(task),
        })
    }

    pub fn arrivals(&mut self) -> impl Stream<Item = Result<Pulled>> + Unpin {
        futures_util::stream::poll_fn(|context| self.arrivals.poll_recv(context))
    }
}

struct Puller {
    connection: Connection,
    consumer: Consumer,
    retention: Retention,
    held: Arc<Held>,
    arrived: mpsc::UnboundedSender<Result<Pulled>>,
    subject: String,
    inbox: String,
    prefetch: usize,
    owed: u64,
    /// The consumer sequence of the last delivery.
    delivered: u64,
    /// The highest stream sequence that has been handed on.
    newest: u64,
    pulls: u64,
    /// How many messages the open pull may still bring.
    awaited: usize,
    pull_again_at: Instant,
    heard_at: Instant,
    /// The next message alone is above the bytes that a pull may ask for.
    next_is_large: bool,
    /// A pull that is not ours, or one that went unanswered, may have taken messages.
    may_have_missed: bool,
    /// The consumer sequence has jumped.
    has_gap: bool,
}

impl Puller {
    async fn run(&mut self, mut replies: Subscriber) -> Result<std::convert::Infallible> {
        let (connection, subject) = (self.connection.clone(), self.subject.clone());
        let mut denied = std::pin::pin!(connection.denied(&subject));
        let (mut renewals, held) = (interval(self.renewal()), self.held.clone());
        let mut timer = std::pin::pin!(sleep_until(self.pull_again_at));
        let mut is_full = false;
        loop {
            tokio::select! {
                biased;
                _ = renewals.tick() => self.renew_holds().await?,
                Some(reply) = replies.next() => match reply.status {
                    // A stored message may itself begin with a status line.
                    Some(status) if reply.reply.is_none() => self.hear(status, &reply).await?,
                    _ => self.take(reply).await?,
                },
                error = &mut denied => return Err(error),
                () = held.released.notified(), if is_full => {
                    (is_full, self.heard_at) = (false, Instant::now());
                }
                () = &mut timer, if !is_full => {
                    if Instant::now() >= self.pull_again_at {
                        is_full = !self.pull().await?;
                    }
                    timer.as_mut().reset(self.pull_again_at);
                }
            }
            if self.awaited == 0 && self.pull_again_at <= Instant::now() && !is_full {
                is_full = !self.pull().await?;
            }
            if self.pull_again_at < timer.deadline() {
                timer.as_mut().reset(self.pull_again_at);
            }
        }
    }

    /// Returns false if there is no room for more.
    async fn pull(&mut self) -> Result<bool> {
        if self.heard_at.elapsed() > PATIENCE + EXPIRES {
            let name = &self.consumer.name;
            return Err(Error::outage(format!(
                "the JetStream consumer {name:?} does not answer"
            )));
        }
        self.may_have_missed |= std::mem::take(&mut self.awaited) > 0;
        let (count, bytes) = self.held.load();
        let room = self.prefetch.saturating_sub(count);
        if room < self.prefetch / 4 || bytes >= 2 * DELIVERY_BYTES {
            return Ok(false);
        }
        let within = |key: &str, wanted: u64| {
            limit(&self.consumer.config()[key]).map_or(wanted, |most| most.min(wanted))
        };
        let (batch, max_bytes) = match std::mem::take(&mut self.next_is_large) {
            true => (1, 0),
            false => (
                within("max_batch", room as u64),
                within("max_bytes", DELIVERY_BYTES as u64),
            ),
        };
        let expires = within("max_expires", EXPIRES.as_nanos() as u64);
        let request = json!({"batch": batch, "max_bytes": max_bytes, "expires": expires});
        self.pulls += 1;
        let (client, reply) = (
            &self.connection.client,
            format!("{}.{}", self.inbox, self.pulls),
        );
        let sent =
            client.publish_with_reply(self.subject.clone(), reply, request.to_string().into());
        sent.await.map_err(outage)?;
        (self.awaited, self.pull_again_at) = (batch as usize, Instant::now() + EXPIRES + GRACE);
        Ok(true)
    }

    /// The server ends a pull with a status, unless it has filled it.
    async fn hear(&mut self, status: StatusCode, reply: &Message) -> Result<()> {
        if !reply.subject.ends_with(&format!(".{}", self.pulls)) {
            return Ok(());
        }
        let said = reply.description.as_deref().unwrap_or_default();
        (self.awaited, self.pull_again_at) = (0, Instant::now());
        if status == StatusCode::NO_RESPONDERS
            || ["Leadership", "Shutdown"]
                .iter()
                .any(|word| said.contains(word))
        {
            self.pull_again_at += AFTER_A_REFUSAL;
            self.may_have_missed = true;
            return Ok(());
        }
        self.heard_at = Instant::now();
        if said.contains("Exceeds MaxBytes") {
            self.next_is_large = true;
        } else if status != StatusCode::TIMEOUT && !said.contains("Batch Completed") {
            return Err(Error::outage(format!(
                "JetStream ended the pull: {status} {said}"
            )));
        } else if std::mem::take(&mut self.may_have_missed) || self.has_gap {
            // No later message has come to show a gap, and a redelivery would take its time.
            let Consumer { stream, name, .. } = &self.consumer;
            let now = Consumer::find(&self.connection, stream, name).await?;
            let now = now.ok_or_else(|| Error::outage("the JetStream consumer was deleted"))?;
            if self.has_gap || now.sequence("delivered", "consumer_seq") > self.delivered {
                self.fill_gap(now.sequence("delivered", "stream_seq"))
                    .await?;
                (self.delivered, self.has_gap) = (now.sequence("delivered", "consumer_seq"), false);
            }
        }
        Ok(())
    }

    async fn take(&mut self, message: Message) -> Result<()> {
        let unplaced = || Error::outage("JetStream sent a message without its place");
        let ack = message.reply.ok_or_else(unplaced)?;
        let [sequence, delivery, stored_at] = place(&ack).ok_or_else(unplaced)?;
        if self.owed > 0 && sequence > self.newest {
            return Err(gap());
        }
        // Acknowledging this one may acknowledge those that we never saw. A redelivery does not
        // tell how far they reach, so the next new message settles it.
        self.has_gap |= delivery != self.delivered + 1;
        if sequence > self.newest && std::mem::take(&mut self.has_gap) {
            self.fill_gap(sequence - 1).await?;
        }
        let newest = self.newest;
        let skipped = |retention: &Retention| retention.skipped(newest, sequence, stored_at.into());
        if skipped(&self.retention).is_some() {
            if let Ok(stream) = streams::info(&self.connection, &self.consumer.stream).await {
                self.retention.look_again(&self.consumer, &stream);
            }
            self.retention.report(skipped(&self.retention));
        }
        self.delivered = delivery;
        self.owed = self.owed.saturating_sub(1);
        self.awaited = self.awaited.saturating_sub(1);
        self.heard_at = Instant::now();
        self.pull_again_at = match self.awaited {
            0 => self.heard_at,
            _ => self.heard_at + EXPIRES + GRACE,
        };
        let (stream, headers) = (&self.consumer.stream, message.headers.as_ref());
        let place = (sequence, stored_at.into());
        let message = incoming(stream, &message.subject, place, headers, message.payload);
        self.hand_on(Pulled {
            message,
            sequence,
            ack,
        });
        Ok(())
    }

    /// Reads from the stream what was delivered and never came. Reconnecting instead would throw
    /// away a whole pull, and on a busy cluster leave the next gap.
    async fn fill_gap(&mut self, last: u64) -> Result<()> {
        let (mut missed, mut bytes) = (Recovery::between(&self.consumer, self.newest, last), 0);
        while let Some((sequence, message)) = missed
            .find_next(&self.connection)
            .await
            .map_err(|_| gap())?
        {
            bytes += message.body.len();
            let ack = missed.ack(sequence);
            self.hand_on(Pulled {
                message,
                sequence,
                ack,
            });
            if bytes > DELIVERY_BYTES {
                return Err(gap());
            }
            self.renew_holds().await?;
        }
        self.heard_at = Instant::now();
        Ok(())
    }

    fn hand_on(&mut self, pulled: Pulled) {
        self.held.add(pulled.ack.clone(), pulled.message.body.len());
        self.newest = self.newest.max(pulled.sequence);
        let _ = self.arrived.send(Ok(pulled));
    }

    fn renewal(&self) -> Duration {
        (self.consumer.ack_wait() / 4).max(Duration::from_millis(10))
    }

    async fn renew_holds(&self) -> Result<()> {
        self.held
            .renew(&self.connection.client, self.renewal())
            .await
    }
}

fn gap() -> Error {
    Error::outage("JetStream sent some messages that did not arrive here")
        .with_fix("if this repeats, give the pipeline a consumer of its own")
}

/// The stream sequence, the consumer sequence and the time. A newer form of the subject has a
/// domain and an account in front.
fn place(ack: &str) -> Option<[u64; 3]> {
    let before = if ack.split('.').count() > 9 { 7 } else { 5 };
    let mut numbers = ack.split('.').skip(before).map(|word| word.parse().ok());
    Some([numbers.next()??, numbers.next()??, numbers.next()??])
}
