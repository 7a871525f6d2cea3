//! Pipelines: which relay runs each, and the drivers of both directions.

mod backoff;
mod catalog;
pub mod forward;
pub mod relay;
pub mod reverse;

use std::sync::Arc;

pub use backoff::Backoff;
pub use catalog::{Direction, Spec};
use tokio::sync::Notify;
use tokio_util::sync::CancellationToken;

use crate::{
    backend::Host,
    error::Error,
    ledger::{Table, live::Live},
    observe::Health,
    pg::{Connection, Pool},
};

/// The SQLSTATE of a lock timeout.
const LOCK_NOT_AVAILABLE: &str = "55P03";

/// What all of a relay's pipelines share.
#[derive(Clone)]
pub struct Context {
    pub host: Host,
    /// Reconnects by itself. Its commits are synchronous.
    pub pool: Pool,
    pub relay_group: String,
}

/// What lasts for one session with the database.
#[derive(Clone)]
struct Link {
    /// Holds the relay's advisory locks.
    control: Connection,
    table: Table,
    live: Live,
    /// A message has been scheduled for very soon.
    scheduled: Arc<Notify>,
}

/// How the relay steers one running pipeline, and hears from it.
#[derive(Clone)]
pub struct Controls {
    /// Finish what is in flight, and return.
    pub stop: CancellationToken,
    /// Someone has asked for dead letters or parked keys to be retried. Drivers also look when they start.
    pub retry: Arc<Notify>,
    pub health: Health,
}

impl Controls {
    /// Reports a failure and waits before the next attempt. Returns false if told to stop.
    pub async fn pause(&self, error: &Error, backoff: &mut Backoff) -> bool {
        self.health.failing(error);
        let wait = tokio::time::sleep(backoff.delay(error));
        self.stop.run_until_cancelled(wait).await.is_some()
    }
}
