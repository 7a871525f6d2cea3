//! A message in a window, and how it came there.

use crate::message::Message;

#[derive(Debug, Clone)]
pub struct Parcel {
    pub message: Message,
    pub origin: Origin,
}

/// Only what comes from the outbox has a place in the order of the checkpoints.
#[derive(Debug, Clone)]
pub enum Origin {
    Outbox,
    /// With the id of the dead letter that is being retried.
    DeadLetter(i64),
    Parked(Box<Place>),
}

/// Where a parked message waits, and how it has fared.
#[derive(Debug, Clone, Default)]
pub struct Place {
    pub lane: u64,
    pub ordinal: i64,
    /// Its failures that count towards `max_attempts`, and all of them.
    pub attempts: u32,
    pub tries: u32,
    /// A hash of the error with which its key last failed while others got through.
    pub own_error: Option<u64>,
    /// An operator has asked for it to be a dead letter.
    pub is_given_up: bool,
}

impl From<Message> for Parcel {
    fn from(message: Message) -> Self {
        let origin = Origin::Outbox;
        Self { message, origin }
    }
}

impl Parcel {
    pub fn place(&self) -> Option<&Place> {
        match &self.origin {
            Origin::Parked(place) => Some(place),
            Origin::Outbox | Origin::DeadLetter(_) => None,
        }
    }
}
