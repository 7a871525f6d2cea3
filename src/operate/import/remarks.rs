//! What the SQL does not carry over. A remark names a setting and never gives its value.

use serde::Serialize;

use super::file::Properties;

#[derive(Debug, Clone, PartialEq, Serialize)]
pub struct Remark {
    pub setting: String,
    pub reason: &'static str,
}

#[derive(Debug, Default, Serialize)]
pub struct Remarks {
    /// Consumers or operators may see a difference.
    pub not_honoured: Vec<Remark>,
    /// The file does not say, or may not be repeated.
    pub to_check: Vec<Remark>,
    /// How Debezium itself connects, reads and retries, which changes no record.
    pub not_needed: Vec<String>,
}

/// A name, or with a final dot the beginning of several.
#[rustfmt::skip]
const NOT_NEEDED: &[&str] = &[
    "name", "tasks.max", "database.", "driver.", "plugin.name", "slot.", "publication.", "heartbeat.",
    "topic.prefix", "topic.heartbeat.prefix", "schema.include.list", "schema.whitelist", "schema.history.",
    "include.schema.changes", "snapshot.", "tombstones.on.delete", "offset.", "poll.interval.ms",
    "max.batch.size", "max.queue.size", "max.queue.size.in.bytes", "status.update.interval.ms",
    "errors.", "retriable.restart.connector.wait.ms", "flush.lsn.source", "lsn.flush.mode", "predicates",
    "predicates.", "replica.identity.autoset.values", "config.action.reload", "custom.metric.tags",
    "table.op.invalid.behavior", "debezium.op.invalid.behavior", "table.field.event.type", "tracing.",
    "delegate.converter.type", "delegate.converter.type.", "linger.ms", "batch.size", "buffer.memory",
    "retries", "client.id", "enable.idempotence", "max.in.flight.requests.per.connection",
    "request.timeout.ms", "delivery.timeout.ms", "max.block.ms", "retry.backoff.ms",
];

/// What pg-tide does anyway, and so honours.
#[rustfmt::skip]
const AS_OURS: &[(&str, &[&str])] = &[
    ("binary.handling.mode", &["bytes"]),
    ("time.precision.mode", &["adaptive", "adaptive_time_microseconds"]),
    ("skipped.operations", &["none", "t", "u", "d", "u,d", "d,u", "u,d,t"]),
    ("provide.transaction.metadata", &["false"]),
    ("table.fields.additional.error.on.missing", &["true"]),
    ("header.converter", &["org.apache.kafka.connect.storage.SimpleHeaderConverter"]),
    ("replace.null.with.default", &["true"]),
    ("acks", &["all", "-1"]),
];

#[rustfmt::skip]
const REASONS: &[(&str, &str)] = &[
    ("topic.creation.", "pg-tide creates no topic; make new ones yourself, with as many partitions"),
    ("table.field.event.timestamp", "a record's timestamp is the time when it is sent"),
    ("table.field.event.schema.version", "the value's schema has no version"),
    ("table.field.event.payload.id", "if that column is the key, name it as p_key_column and in key_schema"),
    ("header.converter", "headers are written as Connect's default converter writes them"),
    ("binary.handling.mode", "a bytea payload goes out as its bytes, and in JSON as base64"),
    ("time.precision.mode", "times are written as in the mode adaptive"),
    ("partitioner.", "a key's partition is the one that the Java client chooses by default"),
    ("ssl.", "give PEM files as tls_ca_file, tls_cert_file and tls_key_file"),
    ("acks", "pg-tide waits for all replicas; the key acks changes that"),
    ("exactly.once.support", "delivery is at least once; consumers deduplicate on the header id"),
];

fn covers(pattern: &str, name: &str) -> bool {
    name == pattern || (pattern.ends_with('.') && name.starts_with(pattern))
}

impl Remarks {
    pub fn not_honoured(&mut self, setting: impl Into<String>, reason: &'static str) {
        let setting = showable(setting.into());
        self.not_honoured.push(Remark { setting, reason });
    }

    pub fn to_check(&mut self, setting: impl Into<String>, reason: &'static str) {
        let setting = showable(setting.into());
        self.to_check.push(Remark { setting, reason });
    }

    /// Accounts for each setting that nothing has taken. `prefix` is what `Properties::section` cut off.
    pub fn leave(&mut self, prefix: &str, rest: Properties) {
        for (name, value) in rest.rest() {
            let is_given = |ours: &&str| ours.eq_ignore_ascii_case(&value);
            let is_ours =
                |(known, ours): &(&str, &[&str])| *known == name && ours.iter().any(is_given);
            let setting = [prefix, &name].concat();
            if NOT_NEEDED.iter().any(|pattern| covers(pattern, &name)) {
                self.not_needed.push(showable(setting));
            } else if !AS_OURS.iter().any(is_ours) {
                let known = REASONS.iter().find(|(pattern, _)| covers(pattern, &name));
                let reason = known.map_or("pg-tide has nothing like it", |(_, reason)| reason);
                self.not_honoured(setting, reason);
            }
        }
    }
}

/// Where a password runs over the end of its line, its rest reads as a setting's name.
fn showable(name: String) -> String {
    let is_plain = |c: char| c.is_ascii_alphanumeric() || "._-".contains(c);
    let first = name.split_once('.').map_or("", |(first, _)| first);
    let is_dotted = !first.is_empty() && first.chars().all(|c| c.is_ascii_lowercase());
    match (is_dotted && name.chars().all(is_plain)) || NOT_NEEDED.contains(&&*name) {
        true => name,
        false => "(a name that is no setting's, and is not shown)".into(),
    }
}
