//! Redis streams, on one server, a cluster or behind Sentinel.

mod archive;
mod incoming;
mod node;
mod reply;
mod risks;
mod routes;
mod server;
mod sink;
mod source;

use super::Backend;

pub const BACKEND: Backend = Backend {
    names: &["redis"],
    sink: Some(sink::configure),
    source: Some(source::configure),
    source_on_every_relay: false,
};
