//! Turns one pipeline's messages into records for a sink.

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub enum Format {
    #[default]
    Native,
    PgTide,
    CloudEvents,
    Debezium,
}

impl Format {
    pub const NAMES: &[(&str, Self)] = &[
        ("native", Self::Native),
        ("pg_tide", Self::PgTide),
        ("cloudevents", Self::CloudEvents),
        ("debezium", Self::Debezium),
    ];
}

#[derive(Debug, Clone, Default)]
pub struct Encoder {
    pub format: Format,
    pub pipeline: String,
    pub outbox: String,
    /// Goes in front of generated event ids, so that shards do not collide.
    pub id_prefix: String,
    /// Not zero after a deliberate replay. It enters broker deduplication ids, and no event id,
    /// so that a replay gets past a duplicate window and an inbox still stores the event once.
    pub replay: i64,
}
