//! The systems that messages go to and come from: a folder each, and the registry of them.

pub mod aliases;
mod archive;
pub mod inbox;
#[cfg(feature = "kafka")]
pub mod kafka;
mod losses;
#[cfg(feature = "nats")]
pub mod nats;
#[cfg(feature = "rabbitmq")]
pub mod rabbitmq;
#[cfg(feature = "redis")]
pub mod redis;
mod risk;
pub mod router;
mod secrets;
mod settings;
pub mod shared;
mod sink;
mod source;
#[cfg(feature = "sqs")]
pub mod sqs;
pub mod stdin;
pub mod stdout;
#[cfg(feature = "webhook")]
pub mod webhook;

use std::net::IpAddr;

pub use archive::{Address, Archive, BlindSpot, Found};
pub use losses::Losses;
pub use risk::Risk;
pub use secrets::{Redactor, Secrets};
pub use settings::{Settings, nearest};
pub use sink::{Acks, Destination, Flow, Order, Sink};
pub use source::{DELIVERY_BYTES, Delivery, Origin, Outcome, Receipt, Source};

pub use crate::format::Incoming;
use crate::{
    error::{Error, Result},
    format::Encoder,
    pg::Target,
};

const REGISTRY: &[Backend] = &[
    inbox::BACKEND,
    #[cfg(feature = "kafka")]
    kafka::BACKEND,
    #[cfg(feature = "nats")]
    nats::BACKEND,
    #[cfg(feature = "rabbitmq")]
    rabbitmq::BACKEND,
    #[cfg(feature = "redis")]
    redis::BACKEND,
    #[cfg(feature = "sqs")]
    sqs::BACKEND,
    stdin::BACKEND,
    stdout::BACKEND,
    #[cfg(feature = "webhook")]
    webhook::BACKEND,
];

/// Both factories read their keys from the settings and check them, without touching the network.
pub struct Backend {
    /// Its name, then any aliases.
    pub names: &'static [&'static str],
    pub sink: Option<SinkFactory>,
    pub source: Option<SourceFactory>,
    /// Every relay runs this source, rather than one owner.
    pub source_on_every_relay: bool,
}

pub type SinkFactory = fn(&mut Settings, Encoder, &Host) -> Result<Box<dyn Destination>>;
pub type SourceFactory = fn(&mut Settings, &Subscriber, &Host) -> Result<Box<dyn Origin>>;

/// What the operator gave this relay, as opposed to what a pipeline's config says.
#[derive(Clone)]
pub struct Host {
    /// The relay's own database.
    pub database: Target,
    pub secrets: Secrets,
    pub webhook_bind: IpAddr,
    pub allow_link_local: bool,
}

/// Who is reading a source, for default consumer and group names.
#[derive(Debug, Clone)]
pub struct Subscriber {
    pub pipeline: String,
    pub relay_group: String,
    pub batch_size: usize,
}

pub fn find(name: &str) -> Option<&'static Backend> {
    let name = aliases::backend(name);
    REGISTRY.iter().find(|entry| entry.names.contains(&name))
}

pub fn find_sink(name: &str) -> Result<SinkFactory> {
    find_role(name, "sink", |backend| backend.sink)
}

pub fn find_source(name: &str) -> Result<SourceFactory> {
    find_role(name, "source", |backend| backend.source)
}

fn find_role<F>(name: &str, role: &str, factory: fn(&Backend) -> Option<F>) -> Result<F> {
    find(name).and_then(factory).ok_or_else(|| {
        let able = REGISTRY.iter().filter(|entry| factory(entry).is_some());
        let names: Vec<&str> = able.map(|entry| entry.names[0]).collect();
        let fix = match nearest(name, names.iter().copied()) {
            Some(near) => format!("did you mean \"{near}\"?"),
            None => format!("use one that this build has: {}", names.join(", ")),
        };
        Error::config(format!("unknown {role} type {name:?}"), fix)
    })
}
