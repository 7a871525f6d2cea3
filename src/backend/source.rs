//! What a backend provides to feed an inbox.
//!
//! A source only fetches and acknowledges. Decoding, batching, retry and dead letters live in the
//! reverse driver.

use async_trait::async_trait;

use crate::{error::Result, format::Incoming};

/// A checked configuration, from which subscriptions are made.
#[async_trait]
pub trait Origin: Send + Sync {
    /// Where messages come from, for people. Holds no secret.
    fn describe(&self) -> String;

    /// Called again after every outage, once the previous source has been dropped.
    ///
    /// Messages that an earlier source fetched and never acknowledged must come first, in their
    /// order, so that rows keep the source's order through a crash.
    async fn connect(&self) -> Result<Box<dyn Source>>;

    /// Checks that the system answers and accepts our credentials. Consumes and creates nothing.
    async fn probe(&self) -> Result<()>;
}

/// A source stops adding to a delivery once its bodies reach this size.
pub const DELIVERY_BYTES: usize = 4 << 20;

#[async_trait]
pub trait Source: Send {
    /// Waits for one message, then takes up to `max` of those that are ready, without waiting for
    /// more. `None` means that the input has ended for good.
    ///
    /// The driver may call this while the previous delivery is still being stored. It cancels a
    /// call only when it is about to drop the source. A dead peer must become an error in bounded
    /// time.
    async fn receive(&mut self, max: usize) -> Result<Option<Delivery>>;
}

pub struct Delivery {
    pub messages: Vec<Incoming>,
    pub receipt: Box<dyn Receipt>,
}

/// Dropping a receipt acknowledges nothing.
#[async_trait]
pub trait Receipt: Send {
    /// Called once the inbox has committed, in the order of the deliveries, with an outcome for
    /// each message. Brokers acknowledge all of them alike.
    async fn acknowledge(self: Box<Self>, outcomes: &[Outcome]) -> Result<()>;
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Outcome {
    Stored,
    Duplicate,
    DeadLettered { reason: String },
}
