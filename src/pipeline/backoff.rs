//! How long to wait before trying again: 100 ms to 30 s, with jitter.

use std::time::Duration;

use backon::{BackoffBuilder, ExponentialBackoff, ExponentialBuilder};

use crate::error::Error;

const SHORTEST: Duration = Duration::from_millis(100);
const LONGEST: Duration = Duration::from_secs(30);

pub struct Backoff {
    builder: ExponentialBuilder,
    delays: ExponentialBackoff,
}

impl Default for Backoff {
    fn default() -> Self {
        Self::up_to(LONGEST)
    }
}

impl Backoff {
    pub fn up_to(longest: Duration) -> Self {
        let builder = ExponentialBuilder::new()
            .with_min_delay(SHORTEST)
            // Jitter adds up to as much again.
            .with_max_delay(longest / 2)
            .with_jitter()
            .with_jitter_seed(fastrand::u64(..))
            .without_max_times();
        Self {
            builder,
            delays: builder.build(),
        }
    }

    /// Never less than the other end asked for.
    pub fn delay(&mut self, error: &Error) -> Duration {
        let delay = self.delays.next().unwrap_or(LONGEST);
        delay.max(error.retry_after().unwrap_or_default())
    }

    pub fn reset(&mut self) {
        self.delays = self.builder.build();
    }
}
