//! A receiver of each `Order`, which fails in every way that its order allows.

use std::{collections::HashSet, sync::Arc, time::Duration};

use async_trait::async_trait;
use parking_lot::Mutex;
use pg_tide::{
    backend::{Acks, Destination, Flow, Order, Sink},
    error::{Error, Fault, Result},
    message::{Message, Position},
};
use tokio::sync::{mpsc, oneshot};

use super::{lag, one_in};
use crate::faults::checker::Fingerprint;

/// A payload with this in it is refused, until the receiver is mended.
pub const POISON: &str = "poison";

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub enum Condition {
    #[default]
    Well,
    Down,
    /// Loses some messages and some acknowledgements.
    Flaky,
    /// Stores messages and says nothing.
    Mute,
}

#[derive(Default)]
pub struct Far {
    pub condition: Condition,
    pub is_mended: bool,
    /// It answers every fifth id as if it were down.
    pub fails_some: bool,
    /// Since the run last looked.
    pub refusals: usize,
    pub arrivals: Vec<Fingerprint>,
    pub last_sent: Position,
}

#[derive(Clone)]
pub struct Broker {
    pub order: Order,
    pub has_failing_keys: bool,
    pub far: Arc<Mutex<Far>>,
}

pub fn fingerprint(message: &Message) -> Fingerprint {
    let key = message.header("key");
    Fingerprint::of(message.id.0, key.as_deref(), message.payload())
}

type Request = (Vec<Message>, oneshot::Sender<Vec<Result<()>>>);

#[async_trait]
impl Destination for Broker {
    fn describe(&self) -> String {
        format!("{:?}", self.order)
    }

    fn flow(&self) -> Flow {
        Flow {
            max_batches_in_flight: if self.may_fail_a_lane() { 1 } else { 4 },
            deadline: Duration::from_millis(400),
            ..Flow::new(self.order)
        }
    }

    async fn connect(&self) -> Result<Box<dyn Sink>> {
        self.probe().await?;
        let (requests, incoming) = mpsc::unbounded_channel();
        tokio::spawn(self.clone().serve(incoming));
        let far = self.far.clone();
        Ok(Box::new(Link { requests, far }))
    }

    async fn probe(&self) -> Result<()> {
        lag().await;
        match self.far.lock().condition {
            Condition::Down => Err(Error::outage("refused")),
            _ => Ok(()),
        }
    }
}

impl Broker {
    /// As with Redis, a failure guards the order only within its batch, so one is in flight at a time.
    fn may_fail_a_lane(&self) -> bool {
        self.order == Order::Guarded && self.has_failing_keys
    }

    /// What is on its way when the relay lets go may still arrive, or not.
    async fn serve(self, mut incoming: mpsc::UnboundedReceiver<Request>) {
        let mut broken = HashSet::new();
        while let Some(request) = incoming.recv().await {
            if self.order == Order::Parallel {
                let broker = self.clone();
                tokio::spawn(async move { broker.answer(request, &mut HashSet::new()).await });
            } else if !self.answer(request, &mut broken).await {
                return;
            }
        }
    }

    /// `broken` holds the lanes in which this connection has lost a message.
    async fn answer(&self, (batch, reply): Request, broken: &mut HashSet<String>) -> bool {
        lag().await;
        if reply.is_closed() && fastrand::bool() {
            return false;
        }
        let (results, condition) = {
            let far = &mut *self.far.lock();
            let refuses = !far.is_mended && self.order != Order::Total;
            let is_poison = |m: &Message| refuses && m.payload()[1..].starts_with(POISON.as_ref());
            let blames_all = batch.iter().any(is_poison) && fastrand::bool();
            let mut failed = HashSet::new();
            let store = |message: &Message| {
                let lane = match self.order {
                    Order::Total => Some(String::new()),
                    Order::Guarded => message.header("key").map(String::from),
                    Order::InOrder | Order::Parallel => None,
                };
                let is_lost = far.condition == Condition::Down
                    || (far.condition == Condition::Flaky && one_in(3))
                    || lane.as_ref().is_some_and(|lane| broken.contains(lane));
                let is_behind = lane.as_ref().is_some_and(|lane| failed.contains(lane));
                let fails = self.has_failing_keys && far.fails_some && message.id.0 % 5 == 0;
                far.refusals += usize::from(is_poison(message));
                if is_lost || blames_all {
                    broken.extend(lane);
                    let fault = if is_lost { Fault::Outage } else { Fault::Batch };
                    let error = Error::new(fault, "not stored");
                    // Where each request stands alone, an outage can look like one bad message.
                    let is_vague = self.order == Order::Parallel && fastrand::bool();
                    return Err(if is_vague {
                        error.perhaps_the_messages()
                    } else {
                        error
                    });
                } else if fails || is_behind {
                    failed.extend(lane);
                    return Err(Error::outage("failed").perhaps_the_messages());
                } else if is_poison(message) {
                    return Err(Error::rejected("poison"));
                }
                far.arrivals.push(fingerprint(message));
                Ok(())
            };
            (batch.iter().map(store).collect(), far.condition)
        };
        match condition {
            Condition::Mute => drop(tokio::spawn(async {
                let mut reply = reply;
                reply.closed().await;
            })),
            Condition::Flaky if one_in(4) => {}
            _ => drop(reply.send(results)),
        }
        true
    }
}

struct Link {
    requests: mpsc::UnboundedSender<Request>,
    far: Arc<Mutex<Far>>,
}

#[async_trait]
impl Sink for Link {
    async fn send(&mut self, batch: &[Message]) -> Acks {
        self.far.lock().last_sent = batch[batch.len() - 1].position;
        let (reply, answer) = oneshot::channel();
        let _ = self.requests.send((batch.to_vec(), reply));
        Box::pin(async { answer.await.unwrap_or_default() })
    }
}
