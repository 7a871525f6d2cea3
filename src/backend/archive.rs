//! What a backend provides so that `verify` can read back what a pipeline has sent.

use std::time::Duration;

use async_trait::async_trait;

use crate::{
    error::Result,
    message::{Message, Timestamp},
};

/// How far a broker's clock may be from the database's.
const SKEW: Duration = Duration::from_secs(60);

/// Reading changes nothing, and takes nothing from other readers.
#[async_trait]
pub trait Archive: Send {
    fn address(&self, message: &Message) -> Result<Address>;

    /// Tells `found` the name of all that a place has stored since about that time, each with the
    /// number of its part and in that part's order. Returns what the place may have removed by itself.
    async fn read(
        &mut self,
        place: &str,
        since: Timestamp,
        found: Found<'_>,
    ) -> Result<Vec<BlindSpot>>;
}

pub type Found<'a> = &'a mut (dyn FnMut(u32, &str) + Send);

/// Where a message should be, such as a topic, and what names it there.
pub struct Address {
    pub place: String,
    pub name: String,
}

/// Messages whose absence proves nothing.
#[derive(Debug, Clone)]
pub struct BlindSpot {
    /// A whole sentence, without its full stop.
    pub why: String,
    /// None that was created after this is in it.
    pub until: Timestamp,
    /// A part that loses only its oldest: nothing after the first message found there is in it.
    pub oldest_of: Option<u32>,
}

impl BlindSpot {
    pub fn everything(why: String) -> Self {
        Self {
            why,
            until: Timestamp(i64::MAX),
            oldest_of: None,
        }
    }

    /// For a part that has lost its oldest. `oldest` is when it stored the first that it still has,
    /// and `max_age` its only limit, if that is so.
    pub fn trimmed(
        why: String,
        part: u32,
        oldest: Option<Timestamp>,
        max_age: Option<Duration>,
    ) -> Self {
        let now = Timestamp::now();
        let expired = max_age.map_or(now, |age| now.minus(age));
        Self {
            why,
            until: oldest
                .unwrap_or(now)
                .min(expired)
                .plus(SKEW.min(max_age.unwrap_or(SKEW) / 10)),
            oldest_of: Some(part),
        }
    }
}
