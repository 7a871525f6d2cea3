//! The keys `retry_schedule` and `max_attempts`: when a failing message is tried again, and how often.

use std::time::Duration;

use crate::{backend::Settings, error::Result};

const SCHEDULE: [u64; 6] = [1, 2, 5, 10, 30, 60];
const LONGEST: Duration = Duration::from_secs(366 * 86_400);

#[derive(Debug, Clone)]
pub struct Patience {
    /// The last delay repeats.
    pub schedule: Vec<Duration>,
    pub max_attempts: Option<u32>,
}

impl Default for Patience {
    fn default() -> Self {
        Self {
            schedule: SCHEDULE.map(Duration::from_secs).into(),
            max_attempts: None,
        }
    }
}

impl Patience {
    pub fn read(settings: &mut Settings) -> Result<Self> {
        let parse = |text: &String| {
            let delay = humantime::parse_duration(text.trim()).ok();
            delay.filter(|delay| *delay <= LONGEST)
        };
        let schedule = match settings.list("retry_schedule")? {
            None => Some(Self::default().schedule),
            Some(delays) if delays.is_empty() => None,
            Some(delays) => delays.iter().map(parse).collect(),
        };
        let expected = "a list of durations with their units, each up to a year, \
                        such as [\"500ms\", \"10s\", \"5m\", \"1h\"]";
        Ok(Self {
            schedule: schedule.ok_or_else(|| settings.invalid("retry_schedule", expected))?,
            max_attempts: settings.number("max_attempts", 1..=1_000_000_000)?,
        })
    }

    pub fn is_spent(&self, attempts: u32) -> bool {
        self.max_attempts.is_some_and(|most| attempts >= most)
    }

    /// The delay after so many attempts.
    pub fn delay(&self, attempts: u32) -> Duration {
        let mut delays = self.schedule.iter().take(attempts.max(1) as usize);
        delays.next_back().copied().unwrap_or_default()
    }

    /// The delay after a failure that may have been an outage: 200 ms to 30 s, as for any other.
    pub fn delay_in_doubt(tries: u32) -> Duration {
        Duration::from_millis(100 << tries.min(9)).min(Duration::from_secs(30))
    }
}

#[cfg(test)]
mod tests {
    use serde_json::{Value, json};

    use super::*;
    use crate::backend::Secrets;

    fn read(schedule: Value) -> Result<Patience> {
        let config = json!({"retry_schedule": schedule});
        Patience::read(&mut Settings::new(&config, &Secrets::default()).unwrap())
    }

    #[test]
    fn the_last_delay_repeats() {
        let patience = read(json!(["250ms", " 1m 30s"])).unwrap();
        let delays = [1, 2, 3].map(|attempts| patience.delay(attempts).as_millis());
        assert_eq!(delays, [250, 90_000, 90_000]);
    }

    #[test]
    fn a_bad_duration_is_refused_with_an_example() {
        for bad in [
            json!([]),
            json!([5]),
            json!(["-1s"]),
            json!(["soon"]),
            json!(["2y"]),
        ] {
            let error = read(bad).unwrap_err();
            assert!(error.fix().unwrap().contains("\"10s\""), "{error}");
        }
    }
}
