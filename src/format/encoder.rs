//! Turns one pipeline's messages into records for a sink.

use std::borrow::Cow;

use percent_encoding::{AsciiSet, CONTROLS, NON_ALPHANUMERIC, utf8_percent_encode};

use super::{Binding, Record, Template, json::Writer, router::Router};
use crate::message::{HeaderValue, Meaning, Message};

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
    /// For `Format::Debezium`.
    pub router: Router,
    pub pipeline: String,
    pub outbox: String,
    /// Goes in front of generated event ids, so that shards do not collide.
    pub id_prefix: String,
    /// Not zero after a deliberate replay. It enters broker deduplication ids, and no event id,
    /// so that a replay gets past a duplicate window and an inbox still stores the event once.
    pub replay: i64,
}

impl Encoder {
    /// Reads the headers once, for templates, ids and the record.
    pub fn event<'a>(&'a self, message: &'a Message) -> Event<'a> {
        Event {
            encoder: self,
            message,
            meaning: message.meaning(),
        }
    }

    /// What receivers deduplicate on.
    pub fn event_id<'a>(&self, message: &'a Message) -> Cow<'a, str> {
        let given = message.meaning().event_id;
        given.unwrap_or_else(|| self.generated_id(message).into())
    }

    fn generated_id(&self, message: &Message) -> String {
        let mut digits = itoa::Buffer::new();
        let id = digits.format(message.id.0);
        [&self.id_prefix, &self.outbox, ":", id].concat()
    }

    /// Whether a deduplication id is one of this pipeline's.
    pub fn has_made(&self, deduplication_id: &str) -> bool {
        let pipeline = deduplication_id.split(['~', '@', ':']).next();
        pipeline == Some(&Cow::from(utf8_percent_encode(&self.pipeline, NAME)))
    }

    /// For a sink that has no subject of its own. Others call `Event::record`.
    pub fn record<'a>(&'a self, message: &'a Message, binding: Binding) -> Record<'a> {
        self.event(message).record(binding, &self.outbox)
    }

    /// The subject or topic of a pipeline that names none.
    pub fn default_subject(&self) -> Template {
        match self.format {
            Format::Debezium => Template::debezium_topic(),
            _ => Template::outbox(),
        }
    }
}

/// A message of one pipeline, with its headers read.
pub struct Event<'a> {
    pub(super) encoder: &'a Encoder,
    pub(super) message: &'a Message,
    pub(super) meaning: Meaning<'a>,
}

/// All but the characters that a URL never needs to escape.
pub(super) const NAME: &AsciiSet = &NON_ALPHANUMERIC.remove(b'-').remove(b'_').remove(b'.');

impl<'a> Event<'a> {
    pub fn id(&self) -> Cow<'a, str> {
        let given = self.meaning.event_id.clone();
        given.unwrap_or_else(|| self.encoder.generated_id(self.message).into())
    }

    pub fn key(&self) -> Option<&str> {
        self.meaning.key.as_deref()
    }

    /// A header as it goes out. Each shard's table has a row 1, so its source gets the prefix.
    pub(super) fn header_text(&self, name: &str, value: HeaderValue<'a>) -> Option<Cow<'a, str>> {
        let (text, prefix) = (value.text()?, &self.encoder.id_prefix);
        Some(match name == "event_source" && !prefix.is_empty() {
            true => [prefix, &*text].concat().into(),
            false => text,
        })
    }

    pub(super) fn write_headers(&self, out: &mut Writer) {
        if self.encoder.id_prefix.is_empty() || self.message.header("event_source").is_none() {
            out.raw(self.message.headers_json());
            return;
        }
        let mut separator = "{";
        self.message.each_header(|name, value| {
            out.raw(separator).string(&name).raw(":");
            match name == "event_source" {
                true => out.optional(self.header_text(&name, value).as_deref()),
                false => out.raw(value.json()),
            };
            separator = ",";
        });
        out.raw("}");
    }

    /// What a broker deduplicates on: `<pipeline>[~<replay>][@<event source>]:<event id>`, in
    /// printable ASCII. Each part is escaped, so two different events never share one.
    pub fn deduplication_id(&self) -> String {
        const ID: &AsciiSet = &CONTROLS.add(b' ').add(b'%');
        let encoder = self.encoder;
        let mut id = String::with_capacity(64);
        id.extend(utf8_percent_encode(&encoder.pipeline, NAME));
        if encoder.replay != 0 {
            id.push('~');
            id.push_str(itoa::Buffer::new().format(encoder.replay));
        }
        if self.meaning.event_id.is_some()
            && let Some(source) = self.message.header("event_source")
        {
            id.push('@');
            id.extend(utf8_percent_encode(&encoder.id_prefix, NAME));
            id.extend(utf8_percent_encode(&source, NAME));
        }
        id.push(':');
        id.extend(utf8_percent_encode(&self.id(), ID));
        id
    }
}

#[cfg(test)]
impl Encoder {
    pub(crate) fn sample(format: Format) -> Self {
        Self {
            format,
            pipeline: "to-broker".into(),
            outbox: "orders".into(),
            ..Self::default()
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn deduplication_id(encoder: &Encoder, headers: &str) -> String {
        let message = Message::sample(7, headers, "1");
        encoder.event(&message).deduplication_id()
    }

    #[test]
    fn the_prefix_enters_generated_event_ids_only() {
        let mut encoder = Encoder::sample(Format::Native);
        encoder.id_prefix = "eu-".into();
        let id = |headers| {
            encoder
                .event_id(&Message::sample(7, headers, "1"))
                .into_owned()
        };
        assert_eq!(id("{}"), "eu-orders:7");
        assert_eq!(id(r#"{"event_id": ""}"#), "eu-orders:7");
        assert_eq!(id(r#"{"event_id": 12}"#), "12");
    }

    #[test]
    fn a_deduplication_id_tells_pipelines_sources_and_replays_apart() {
        let mut encoder = Encoder::sample(Format::Native);
        assert_eq!(deduplication_id(&encoder, "{}"), "to-broker:orders:7");
        let row = r#"{"event_id": "1", "event_source": "a:b"}"#;
        assert_eq!(deduplication_id(&encoder, row), "to-broker@a%3Ab:1");
        encoder.replay = 2;
        encoder.pipeline = "p:~".into();
        let odd = r#"{"event_id": "é 1\n"}"#;
        assert_eq!(deduplication_id(&encoder, odd), "p%3A%7E~2:%C3%A9%201%0A");
    }
}
