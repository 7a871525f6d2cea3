//! What a backend provides to receive an outbox's messages.
//!
//! A sink only sends and classifies its failures. Batching, ordering, retry and dead letters live
//! in the forward driver.

use std::time::Duration;

use async_trait::async_trait;
use futures_util::future::BoxFuture;

use super::{Archive, Risk};
use crate::{
    error::{Error, Result},
    message::Message,
};

/// A checked configuration, from which connections are made.
#[async_trait]
pub trait Destination: Send + Sync {
    /// Where messages go, for people. Holds no secret.
    fn describe(&self) -> String;

    fn flow(&self) -> Flow;

    /// Called again after every outage, once the previous sink has been dropped.
    async fn connect(&self) -> Result<Box<dyn Sink>>;

    /// Checks that the destination answers and accepts our credentials. Sends and creates nothing.
    async fn probe(&self) -> Result<()>;

    /// The settings that can lose or reorder what we send, as far as we may see them. Changes nothing.
    async fn risks(&self) -> Result<Vec<Risk>> {
        Ok(Vec::new())
    }

    /// What it has stored, for `verify`. `None` where that cannot be read without taking it away.
    async fn archive(&self) -> Result<Option<Box<dyn Archive>>> {
        Ok(None)
    }

    /// Why the current sink does not answer, if it knows and is waiting for that to pass.
    fn trouble(&self) -> Option<Error> {
        None
    }
}

/// One result for each message of a batch, in its order.
///
/// `Ok` means that the receiver has said that the message is stored. A missing result, or a future
/// that is dropped, means "not delivered". The driver polls these while it sends further batches.
pub type Acks = BoxFuture<'static, Vec<Result<()>>>;

#[async_trait]
pub trait Sink: Send {
    /// Starts sending `batch`, in order and after every earlier batch, without waiting for
    /// acknowledgements. The driver puts `Flow::deadline` on this call and on its result.
    async fn send(&mut self, batch: &[Message]) -> Acks;
}

/// How much the driver may have in flight.
#[derive(Debug, Clone, Copy)]
pub struct Flow {
    pub order: Order,
    /// Messages in one call of `send`. The pipeline's batch size can lower it.
    pub max_batch: usize,
    /// Calls of `send` whose acknowledgements are awaited.
    pub max_batches_in_flight: usize,
    /// After this long without an answer the sink is dropped and its messages are sent again.
    pub deadline: Duration,
    /// False where readers get messages in any order, however they were sent.
    pub receiver_keeps_order: bool,
}

impl Flow {
    pub const fn new(order: Order) -> Self {
        Self {
            order,
            max_batch: usize::MAX,
            max_batches_in_flight: 64,
            deadline: Duration::from_secs(30),
            receiver_keeps_order: true,
        }
    }
}

/// What the protocol does about order when something fails.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Order {
    /// It stores messages in exactly the order sent, stops at the first failure, and never refuses
    /// a single message.
    Total,
    /// It never stores a message after an outage has lost an earlier one with the same key, so
    /// any number may be in flight. Strict ordering and `on_reject: block` treat it as `InOrder`.
    Guarded,
    /// It keeps order only while nothing fails. The driver sends in commit order, and stops at a
    /// message whose key is already in flight.
    InOrder,
    /// Batches race each other. One message per key is in flight, and other keys pass a busy one.
    Parallel,
}
