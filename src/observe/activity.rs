//! Each pipeline's rate and latency, stored for `status` and the status page.

use std::{
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
    time::Duration,
};

use metrics::{Counter, CounterFn, Histogram, HistogramFn};
use tracing::debug;

use super::Board;
use crate::{error::Result, message::Timestamp, pg::Pool};

const PERIOD_MICROS: i64 = 2_000_000;
/// Buckets for each doubling of the latency, from a microsecond to over an hour.
const STEPS: f64 = 8.0;
const BUCKETS: usize = 256;

/// Passes measurements on to the metrics recorder, which cannot be read back, and keeps a copy.
pub struct Activity {
    published: Counter,
    latency: Histogram,
    messages: AtomicU64,
    buckets: [AtomicU64; BUCKETS],
}

#[derive(Debug, PartialEq)]
pub struct Sample {
    pub messages: u64,
    pub p50: Option<f64>,
    pub p99: Option<f64>,
}

impl Activity {
    pub(super) fn new(published: Counter, latency: Histogram) -> Arc<Self> {
        Arc::new(Self {
            published,
            latency,
            messages: AtomicU64::new(0),
            buckets: std::array::from_fn(|_| AtomicU64::new(0)),
        })
    }

    /// What has been delivered since the previous call.
    pub fn take(&self) -> Sample {
        let counts = self.buckets.each_ref().map(|count| count.swap(0, Relaxed));
        let total: u64 = counts.iter().sum();
        let quantile = |share: f64| {
            let mut seen = 0;
            let bucket = counts.iter().position(|count| {
                seen += count;
                seen > 0 && seen as f64 >= total as f64 * share
            })?;
            Some(((bucket as f64 + 0.5) / STEPS).exp2() / 1e6)
        };
        Sample {
            messages: self.messages.swap(0, Relaxed),
            p50: quantile(0.5),
            p99: quantile(0.99),
        }
    }
}

impl CounterFn for Activity {
    fn increment(&self, count: u64) {
        self.published.increment(count);
        self.messages.fetch_add(count, Relaxed);
    }

    fn absolute(&self, count: u64) {
        self.published.absolute(count);
    }
}

impl HistogramFn for Activity {
    fn record(&self, seconds: f64) {
        self.latency.record(seconds);
        let bucket = ((seconds * 1e6).log2() * STEPS) as usize;
        self.buckets[bucket.min(BUCKETS - 1)].fetch_add(1, Relaxed);
    }
}

/// Runs for ever. A pipeline that is idle and healthy causes no write.
pub async fn record_activity(board: Board, pool: Pool, relay_group: String) {
    loop {
        // Readers group rows by period, so write in the middle of one.
        let wait = PERIOD_MICROS - (Timestamp::now().0 + PERIOD_MICROS / 2) % PERIOD_MICROS;
        tokio::time::sleep(Duration::from_micros(wait as u64)).await;
        if let Err(error) = record(&board, &pool, &relay_group).await {
            debug!("activity was not recorded: {error}");
        }
    }
}

async fn record(board: &Board, pool: &Pool, relay_group: &str) -> Result<()> {
    let (mut names, mut messages, mut p50, mut p99) = (vec![], vec![], vec![], vec![]);
    for pipeline in board.pipelines() {
        let sample = pipeline.meters().activity.take();
        if sample.messages > 0 || !pipeline.report().state.is_healthy() {
            names.push(pipeline.name().to_owned());
            messages.push(sample.messages as i64);
            p50.push(sample.p50);
            p99.push(sample.p99);
        }
    }
    if names.is_empty() || board.unready().is_some() {
        return Ok(());
    }
    let sql = "SELECT tide._record_activity($1, $2, $3, $4, $5)";
    let connection = pool.get().await?;
    connection
        .execute(sql, &[&relay_group, &names, &messages, &p50, &p99])
        .await
        .map(drop)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn quantiles_are_within_a_twentieth_and_each_sample_starts_afresh() {
        let activity = Activity::new(Counter::noop(), Histogram::noop());
        (1..=1000).for_each(|millis| activity.record(f64::from(millis) / 1e3));
        activity.record(0.0);
        activity.record(1e9);
        activity.increment(1002);

        let sample = activity.take();
        assert_eq!(sample.messages, 1002);
        assert!((sample.p50.unwrap() / 0.5 - 1.0).abs() < 0.05, "{sample:?}");
        assert!(
            (sample.p99.unwrap() / 0.99 - 1.0).abs() < 0.05,
            "{sample:?}"
        );
        let next = activity.take();
        assert_eq!((next.messages, next.p50), (0, None));
    }
}
