//! One pipeline's rows in the tables of parked keys and messages.

use std::collections::BTreeMap;

use pg_tide::{
    message::Message,
    pipeline::forward::{Change, Due, Failure, Origin, Parcel, Place},
};
use tokio::time::Instant;

#[derive(Clone, Default)]
pub struct Parked(BTreeMap<u64, Lane>);

#[derive(Clone, Default)]
struct Lane {
    messages: BTreeMap<i64, Message>,
    failure: Option<Failure>,
    own_error: Option<u64>,
}

impl Parked {
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn lanes(&self) -> Vec<u64> {
        self.0.keys().copied().collect()
    }

    /// Returns the lanes that it has emptied.
    pub fn change(
        &mut self,
        messages: &[(u64, &Message)],
        changes: &BTreeMap<u64, Change>,
        note: impl Fn(&'static str),
    ) -> Vec<u64> {
        for (lane, message) in messages {
            let held = &mut self.0.entry(*lane).or_default().messages;
            if held.values().any(|other| other.id == message.id) {
                note("a parked message was read again");
                continue;
            } else if held.is_empty() {
                note("a key was parked");
            }
            let last = held.keys().next_back().copied().unwrap_or_default();
            held.insert(last + 1, (*message).clone());
        }
        for (lane, change) in changes {
            if let Some(lane) = self.0.get_mut(lane) {
                lane.messages.retain(|ordinal, _| *ordinal > change.passed);
                lane.failure = change.failure.clone();
                lane.own_error =
                    (lane.failure.as_ref().and_then(|it| it.own_error)).or(lane.own_error);
            }
        }
        let emptied = self.0.extract_if(.., |_, lane| lane.messages.is_empty());
        let emptied = emptied.inspect(|_| note("a parked key was released"));
        emptied.map(|(lane, _)| lane).collect()
    }

    pub fn due(&self, busy: &[u64], mut room: usize) -> Due {
        let mut due = Due::default();
        for (number, lane) in self.0.iter().filter(|(lane, _)| !busy.contains(lane)) {
            let failure = lane.failure.as_ref();
            let wait = failure
                .map(|it| it.retry_at - Instant::now())
                .unwrap_or_default();
            if !wait.is_zero() || room == 0 {
                due.next = Some(due.next.map_or(wait, |next| next.min(wait)));
                continue;
            }
            room -= 1;
            let count = failure.map_or(fastrand::usize(1..4), |_| 1);
            for (ordinal, message) in lane.messages.iter().take(count) {
                let place = Place {
                    lane: *number,
                    ordinal: *ordinal,
                    attempts: failure.map_or(0, |it| it.attempts),
                    tries: failure.map_or(0, |it| it.tries),
                    own_error: lane.own_error,
                    is_given_up: false,
                };
                due.parcels.push(Parcel {
                    message: message.clone(),
                    origin: Origin::Parked(place.into()),
                });
            }
        }
        due
    }
}
