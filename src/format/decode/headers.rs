//! An event's headers, from the transport and from its envelope, and what they mean.

use std::borrow::Cow;

use percent_encoding::percent_decode_str;
use serde_json::value::RawValue;

use super::{describes_body, object};
use crate::format::json::Writer;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Role {
    EventId,
    CloudEventId,
    CloudEventSource,
    DebeziumId,
    EventSource,
    EventType,
    CloudEventType,
    AggregateId,
    Key,
    Subject,
    TraceId,
    Traceparent,
}

/// Case, `-` and `_` do not matter in these names, but an exact one wins, and then an earlier one.
const NAMES: &[(&str, Role)] = &[
    ("event_id", Role::EventId),
    ("ce-id", Role::CloudEventId),
    ("ce-source", Role::CloudEventSource),
    ("id", Role::DebeziumId),
    ("event_source", Role::EventSource),
    ("ce-eventsource", Role::EventSource),
    ("event_type", Role::EventType),
    ("ce-type", Role::CloudEventType),
    ("aggregate_id", Role::AggregateId),
    ("ce-aggregateid", Role::AggregateId),
    ("key", Role::Key),
    ("partitionkey", Role::Key),
    ("ce-partitionkey", Role::Key),
    ("ce-subject", Role::Subject),
    ("trace_id", Role::TraceId),
    ("traceparent", Role::Traceparent),
    ("ce-traceparent", Role::Traceparent),
];

/// What the CloudEvents encoder writes for a message that has no type.
const NO_TYPE: &str = "pg_tide.message";

#[derive(Clone, Copy)]
pub enum Value<'a> {
    Text(&'a str),
    Json(&'a RawValue),
}

#[derive(Clone)]
struct Header<'a> {
    name: Cow<'a, str>,
    value: Value<'a>,
    /// Its place in `NAMES`.
    known: Option<usize>,
}

#[derive(Clone)]
pub struct Headers<'a>(Vec<Header<'a>>);

impl<'a> Headers<'a> {
    pub fn new(transport: &'a [(String, String)]) -> Self {
        let mut headers = Self(Vec::with_capacity(transport.len()));
        let kept = transport.iter().filter(|(name, _)| !describes_body(name));
        headers.extend(kept.map(|(name, value)| (name.into(), Value::Text(value))));
        headers
    }

    /// Of two headers with one name, the later counts.
    pub fn extend(&mut self, more: impl IntoIterator<Item = (Cow<'a, str>, Value<'a>)>) {
        self.0.extend(more.into_iter().map(|(name, value)| Header {
            known: place(&name),
            name,
            value,
        }));
    }

    pub fn has(&self, role: Role) -> bool {
        self.get(role).is_some()
    }

    pub fn get(&self, role: Role) -> Option<Cow<'a, str>> {
        let candidates = self.0.iter().rev().filter_map(|header| {
            let place = header.known.filter(|place| NAMES[*place].1 == role)?;
            Some(((place, header.name != NAMES[place].0), header.text()?))
        });
        let (_, text) = candidates.min_by_key(|(rank, _)| *rank)?;
        (role != Role::CloudEventType || text != NO_TYPE).then_some(text)
    }

    /// The id that these headers give, before any `event_source`.
    pub fn event_id(&self) -> Option<Cow<'a, str>> {
        self.get(Role::EventId).or_else(|| {
            let id = self.get(Role::CloudEventId)?;
            Some(cloud_event_id(self.get(Role::CloudEventSource), id))
        })
    }

    /// A table's row ids are unique only within the outbox that the table feeds.
    pub fn qualify(&self, event_id: &str) -> String {
        match self.get(Role::EventSource) {
            Some(source) => [&source, ":", event_id].concat(),
            None => event_id.to_owned(),
        }
    }

    pub fn to_json(&self) -> String {
        let mut json = Vec::with_capacity(128);
        let mut out = Writer(&mut json);
        out.raw("{");
        for (at, header) in self.0.iter().enumerate() {
            out.raw(if at == 0 { "" } else { "," });
            out.string(&without_nul(&header.name)).raw(":");
            match header.value {
                Value::Json(value) => out.raw(value.get()),
                Value::Text(_) => out.string(&without_nul(&header.text().unwrap_or_default())),
            };
        }
        out.raw("}");
        String::from_utf8(json).expect("only text was written")
    }
}

impl<'a> Header<'a> {
    fn text(&self) -> Option<Cow<'a, str>> {
        let prefix = self.name.get(..3).unwrap_or_default();
        match self.value {
            Value::Json(value) => object::text(value),
            Value::Text("") => None,
            // The HTTP and NATS bindings escape values. Kafka's, with `ce_`, does not.
            Value::Text(text) if prefix.eq_ignore_ascii_case("ce-") => {
                let decoded = percent_decode_str(text).decode_utf8();
                Some(decoded.unwrap_or(text.into()))
            }
            Value::Text(text) => Some(text.into()),
        }
    }
}

/// A CloudEvent's id is unique only within its source. Ours stand alone, as in the other formats.
pub fn cloud_event_id<'a>(source: Option<Cow<str>>, id: Cow<'a, str>) -> Cow<'a, str> {
    match source.filter(|source| !source.starts_with("/pg-tide/")) {
        Some(source) => format!("{source}:{id}").into(),
        None => id,
    }
}

fn place(name: &str) -> Option<usize> {
    NAMES.iter().position(|(known, _)| alike(known, name))
}

pub fn role(name: &str) -> Option<Role> {
    place(name).map(|place| NAMES[place].1)
}

fn alike(a: &str, b: &str) -> bool {
    fn letters(name: &str) -> impl Iterator<Item = u8> {
        let letters = name.bytes().filter(|byte| !matches!(byte, b'-' | b'_'));
        letters.map(|byte| byte.to_ascii_lowercase())
    }
    letters(a).eq(letters(b))
}

/// Brokers allow binary keys and headers. PostgreSQL's text holds no NUL, and that is no reason
/// to refuse the event.
pub fn without_nul(text: &str) -> Cow<'_, str> {
    match text.contains('\0') {
        true => text.replace('\0', "\u{fffd}").into(),
        false => text.into(),
    }
}
