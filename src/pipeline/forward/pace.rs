//! The `rate_limit` key: a token bucket that holds a twentieth of a second's worth.

use std::time::Duration;

use tokio::time::Instant;

pub struct Pace {
    per_second: f64,
    tokens: f64,
    counted_at: Instant,
}

impl Pace {
    pub fn new(per_second: f64) -> Self {
        Self {
            per_second,
            tokens: 1.0,
            counted_at: Instant::now(),
        }
    }

    pub fn allowance(&mut self) -> usize {
        let now = Instant::now();
        let earned = (now - self.counted_at).as_secs_f64() * self.per_second;
        self.tokens = (self.tokens + earned).min(1.0 + self.per_second / 20.0);
        self.counted_at = now;
        self.tokens as usize
    }

    pub fn spend(&mut self, messages: usize) {
        self.tokens -= messages as f64;
    }

    /// When the next message may go, if not now.
    pub fn resumes_at(&self) -> Option<Instant> {
        let wait = (1.0 - self.tokens) / self.per_second;
        (wait > 0.0).then(|| self.counted_at + Duration::from_secs_f64(wait + 1e-6))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test(start_paused = true)]
    async fn a_sender_that_never_rests_gets_the_rate() {
        for rate in [0.5, 100.0, 50_000.0] {
            let (mut pace, mut sent) = (Pace::new(rate), 0);
            let end = Instant::now() + Duration::from_secs(20);
            while Instant::now() < end {
                let allowed = pace.allowance();
                pace.spend(allowed);
                sent += allowed;
                tokio::time::sleep_until(pace.resumes_at().unwrap()).await;
            }
            let error = sent as f64 / (rate * 20.0) - 1.0;
            assert!(error.abs() < 0.01, "{sent} at {rate}");
        }
    }
}
