//! Kafka, through librdkafka.

mod archive;
mod bearer;
mod client;
mod incoming;
mod properties;
mod reports;
mod risks;
mod sink;
mod source;
mod token;
mod topics;

use super::Backend;

pub const BACKEND: Backend = Backend {
    names: &["kafka"],
    sink: Some(sink::configure),
    source: Some(source::configure),
    source_on_every_relay: false,
};
