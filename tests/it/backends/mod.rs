//! Every backend against its real server, or the stand-in that its page under `docs/` names.

mod access;
mod cloudevents;
mod conformance;
mod direct;
mod ends;
mod kafka;
mod nats;
mod rabbitmq;
mod redelivery;
mod redis;
mod round_trip;
pub mod servers;
mod shop;
mod sinks;
mod sources;
mod sqs;
