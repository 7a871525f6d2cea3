//! How much a scenario does, and how it reports.

use std::time::Duration;

use serde_json::json;

#[derive(Clone, Copy, PartialEq)]
pub enum Plan {
    Full,
    /// A tenth of the messages, a third of the time, and one round.
    Quick,
}

impl Plan {
    pub fn messages(self, full: usize) -> usize {
        self.pick(full, full / 10)
    }

    pub fn seconds(self, full: u64) -> Duration {
        Duration::from_secs(full) / self.pick(1, 3)
    }

    pub fn rounds(self, full: usize) -> std::ops::Range<usize> {
        0..self.pick(full, 1)
    }

    pub fn pick<T>(self, full: T, quick: T) -> T {
        if self == Self::Full { full } else { quick }
    }
}

/// The contenders, each round beginning with the next, so that none always follows the same one.
pub fn in_turn<T: Copy>(contenders: &[T], round: usize) -> Vec<T> {
    let mut order = contenders.to_vec();
    order.rotate_left(round % contenders.len());
    order
}

pub fn record(measure: &str, contender: &str, value: f64, unit: &str) {
    assert!(value.is_finite(), "{measure} of {contender} is {value}");
    let sample = json!({"measure": measure, "contender": contender, "value": value, "unit": unit});
    println!("{sample}");
}

pub fn record_rate(measure: &str, contender: &str, messages: usize, time: Duration) {
    let rate = messages as f64 / time.as_secs_f64();
    record(measure, contender, rate, "/s");
}

pub fn record_memory(measure: &str, contender: &str, bytes: u64) {
    record(measure, contender, bytes as f64 / f64::from(1 << 20), "MiB");
}

pub fn record_latency(measure: &str, contender: &str, mut waits: Vec<Duration>) {
    for percent in [50, 99] {
        let measure = format!("{measure}, p{percent}");
        record(&measure, contender, percentile(&mut waits, percent), "ms");
    }
}

/// In milliseconds, by nearest rank.
pub fn percentile(times: &mut [Duration], percent: usize) -> f64 {
    assert!(!times.is_empty(), "nothing was timed");
    times.sort_unstable();
    times[(times.len() * percent).div_ceil(100) - 1].as_secs_f64() * 1e3
}
