//! Notices messages that a stream deleted before its consumer reached them. The server skips them
//! without a word.

use jiff::Timestamp;
use serde_json::Value;

use super::{api::texts, consumer::Consumer, names::covers};
use crate::backend::{Losses, Risk};

#[derive(Clone)]
pub struct Retention {
    stream: String,
    /// The consumer takes every subject, so each stream sequence is one of its messages.
    takes_all: bool,
    /// In nanoseconds. What went before that was never the consumer's.
    created: i128,
    /// The first sequence that was neither read nor reported, and the stream's oldest.
    next: u64,
    first: u64,
}

impl Retention {
    /// `stream` is what `STREAM.INFO` answered, or null for a user who may not ask.
    pub fn of(consumer: &Consumer, stream: &Value) -> Self {
        let takes_all = takes_all(consumer, stream);
        let is_owed = consumer.pending() > 0 && consumer.sequence("ack_floor", "consumer_seq") > 0;
        let done = if is_owed { "ack_floor" } else { "delivered" };
        // Under any other retention, the acknowledgements of other consumers delete too.
        let is_telling = takes_all || stream["config"]["retention"] == "limits";
        let first = stream["state"]["first_seq"].as_u64();
        let created = consumer.info["created"].as_str().unwrap_or_default();
        Self {
            stream: consumer.stream.clone(),
            takes_all,
            created: created.parse().map_or(0, Timestamp::as_nanosecond),
            next: consumer.sequence(done, "stream_seq") + 1,
            first: first.filter(|_| is_telling).unwrap_or_default(),
        }
    }

    /// The stream may have gained subjects since, whose messages the consumer passes over.
    pub fn look_again(&mut self, consumer: &Consumer, stream: &Value) {
        self.takes_all = takes_all(consumer, stream);
    }

    /// What was gone already.
    pub fn passed(&self) -> Option<Risk> {
        self.lost(self.next, self.first)
    }

    /// What is missing between the newest message so far and the one that came next.
    pub fn skipped(&self, newest: u64, sequence: u64, stored_at: i128) -> Option<Risk> {
        let next = (newest + 1).max(self.first);
        (self.takes_all && stored_at >= self.created).then(|| self.lost(next, sequence))?
    }

    /// A subject that was merely quiet looks the same, so a doubtful loss is only logged.
    pub fn report(&self, loss: Option<Risk>) {
        match loss {
            Some(loss) if self.takes_all => Losses::report(loss),
            Some(Risk { danger, fix }) => tracing::warn!("{danger} (fix: {fix})"),
            None => {}
        }
    }

    fn lost(&self, next: u64, found: u64) -> Option<Risk> {
        (found > next).then(|| {
            let (stream, last) = (&self.stream, found - 1);
            let which = match self.takes_all {
                true => "",
                false => ", and some may have had this pipeline's subject",
            };
            Risk::new(
                format!(
                    "sequences {next} to {last} of stream {stream:?} were deleted unread{which}"
                ),
                "have them sent again, and raise the stream's limits",
            )
        })
    }
}

fn takes_all(consumer: &Consumer, stream: &Value) -> bool {
    let (filters, subjects) = (consumer.filters(), texts(&stream["config"]["subjects"]));
    let is_taken = |subject: &&str| filters.iter().any(|filter| covers(filter, subject));
    consumer.config()["deliver_policy"] != "last_per_subject"
        && (filters.is_empty() || !subjects.is_empty() && subjects.iter().all(is_taken))
}
