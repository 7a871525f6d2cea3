//! Scheduled messages that are due and have not been published.

use serde::{Deserialize, Serialize};

use crate::{
    operate::{Finding, words::span},
    pg::quote_literal,
};

/// A relay that takes over needs about this long.
pub const SQL: &str = "SELECT * FROM tide._overdue() WHERE seconds > 15";

#[derive(Debug, Serialize, Deserialize)]
pub struct Overdue {
    pub outbox: String,
    pub enabled: bool,
    /// How long the oldest has been due.
    pub seconds: f64,
}

impl Overdue {
    pub fn finding(&self) -> Finding {
        let (outbox, age) = (&self.outbox, span(self.seconds));
        let message = format!("a scheduled message of outbox {outbox:?} has been due for {age}");
        let fix = match self.enabled {
            true => "a relay must run, and the outbox be below its threshold; the relay's log has other causes".into(),
            false => format!("enable the outbox: SELECT tide.outbox_enable({});", quote_literal(outbox)),
        };
        Finding::warning("schedule", message, fix)
    }
}
