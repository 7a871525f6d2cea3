//! NATS, through JetStream.

mod acks;
mod api;
mod archive;
mod connection;
mod consumer;
mod headers;
mod held;
mod incoming;
mod names;
mod publisher;
mod pull;
mod reader;
mod recovery;
mod retention;
mod risks;
mod server;
mod sink;
mod source;
mod streams;

use super::Backend;

pub const BACKEND: Backend = Backend {
    names: &["nats"],
    sink: Some(sink::configure),
    source: Some(source::configure),
    source_on_every_relay: false,
};
