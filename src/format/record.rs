//! A message as key, headers and body, for a broker or an HTTP request.

use std::borrow::Cow;

use bytes::Bytes;

use super::{
    Event, Format, TOMBSTONE,
    body::{self, JSON, TOMBSTONE_HEADER, UNTYPED},
    decode::describes_body,
    json::Writer,
};
use crate::message::Kind;

/// The protocol that carries a record. Only CloudEvents looks different on each.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Binding {
    Kafka,
    Nats,
    Http,
    /// AMQP 0-9-1. The CloudEvents binding is for AMQP 1.0, another protocol.
    Amqp,
    Plain,
}

pub type Header<'a> = (Cow<'a, str>, Cow<'a, str>);

#[derive(Debug, Clone)]
pub struct Record<'a> {
    pub key: Option<Cow<'a, str>>,
    pub event_id: Cow<'a, str>,
    /// Users' text, unchecked: each sink knows what its protocol allows.
    pub headers: Vec<Header<'a>>,
    /// The places in `headers` of those that have no value, which only Kafka knows.
    pub valueless: Vec<usize>,
    /// For protocols with a place of their own for it. Where a format needs it to be understood,
    /// it is also among the headers, as `content-type`.
    pub content_type: Cow<'a, str>,
    pub content_encoding: Option<Cow<'a, str>>,
    /// Of this body, which is JSON for an envelope around any message.
    pub kind: Kind,
    pub body: Bytes,
}

impl<'a> Record<'a> {
    /// Adds a header of ours, in place of any that the user gave the same name.
    pub fn set(&mut self, name: impl Into<Cow<'a, str>>, value: impl Into<Cow<'a, str>>) {
        let name = name.into();
        self.headers
            .retain(|(other, _)| !other.eq_ignore_ascii_case(&name));
        self.headers.push((name, value.into()));
    }

    /// Replaces the message's own body, and what its headers said about that.
    pub(super) fn set_body(&mut self, kind: Kind, body: impl Into<Bytes>) {
        if kind == Kind::Json {
            (self.content_type, self.content_encoding) = (JSON.into(), None);
        }
        (self.kind, self.body) = (kind, body.into());
    }

    /// Only an empty body can be taken for a tombstone, so only there is a user's header in the way.
    fn mark_tombstone(&mut self, binding: Binding) {
        for (name, _) in &mut self.headers {
            let marks = [TOMBSTONE, TOMBSTONE_HEADER];
            if marks.iter().any(|mark| name.eq_ignore_ascii_case(mark)) {
                *name = format!("x-{name}").into();
            }
        }
        if self.kind == Kind::Tombstone && binding != Binding::Kafka {
            self.headers.push((TOMBSTONE_HEADER.into(), "true".into()));
        }
    }
}

impl<'a> Event<'a> {
    /// `subject` is where the record goes, which the `pg_tide` envelope repeats.
    pub fn record(&self, binding: Binding, subject: &str) -> Record<'a> {
        let mut record = Record {
            key: self.meaning.key.clone(),
            event_id: self.id(),
            headers: Vec::new(),
            valueless: Vec::new(),
            content_type: JSON.into(),
            content_encoding: None,
            kind: self.message.kind(),
            body: self.message.payload_bytes(),
        };
        if self.encoder.format == Format::PgTide {
            let envelope = self.body(|out| self.write_envelope(subject, out));
            record.set_body(Kind::Json, envelope);
            return record;
        }
        let is_described = record.kind != Kind::Json;
        if is_described {
            record.content_type = self.content_type();
            record.content_encoding = body::describing(self.message, "content-encoding");
        }
        self.message.each_header(|name, value| {
            let text = self.header_text(&name, value);
            // A receiver would read the body by it, and only a publisher of bytes knows better than we.
            let misleads = describes_body(&name)
                && (!is_described || name.eq_ignore_ascii_case("content-length"));
            let name = match binding != Binding::Http && misleads {
                true => format!("x-{name}").into(),
                false => name,
            };
            record.headers.extend(text.map(|text| (name, text)));
        });
        record.set("event_id", record.event_id.clone());
        match self.encoder.format {
            Format::Debezium => self.route(&mut record, binding),
            Format::CloudEvents => self.make_cloud_event(&mut record, binding),
            Format::Native | Format::PgTide => {}
        }
        if record.body.is_empty() {
            record.mark_tombstone(binding);
        }
        record
    }

    /// That of a message which was not published as JSON.
    pub(super) fn content_type(&self) -> Cow<'a, str> {
        body::describing(self.message, "content-type").unwrap_or(UNTYPED.into())
    }

    pub(super) fn body(&self, write: impl FnOnce(&mut Writer)) -> Bytes {
        let mut body = Vec::with_capacity(self.message.weight() + 256);
        write(&mut Writer(&mut body));
        body.into()
    }

    pub(super) fn write_envelope(&self, subject: &str, out: &mut Writer) {
        let (encoder, message) = (self.encoder, self.message);
        out.raw("{\"dedup_key\":\"").fragment(&encoder.id_prefix);
        out.raw("outbox_").fragment(&encoder.outbox);
        out.raw(":").number(message.id.0).raw(":0\"");
        out.raw(",\"subject\":").string(subject);
        out.raw(",").payload("payload", message);
        out.raw(",\"op\":\"insert\",\"is_full_refresh\":false");
        out.raw(",\"outbox_id\":").number(message.id.0);
        out.raw(",\"refresh_id\":null,\"outbox_name\":");
        out.string(&encoder.outbox);
        out.raw(",\"headers\":");
        self.write_headers(out);
        out.raw(",\"created_at\":").time(message.created_at);
        out.raw("}");
    }
}

#[cfg(test)]
mod tests {
    use serde_json::{Value, json};

    use super::*;
    use crate::{format::Encoder, message::Message};

    #[test]
    fn native_headers_go_out_as_text_with_the_event_id() {
        let headers = r#"{"a": "x\"", "b": 1.50, "c": {"d": [true]}, "e": null, "event_id": ""}"#;
        let message = Message::sample(7, headers, "[1.10]");
        let encoder = Encoder::sample(Format::Native);
        let record = encoder.record(&message, Binding::Kafka);
        let expected = [
            ("a", "x\""),
            ("b", "1.50"),
            ("c", r#"{"d": [true]}"#),
            ("event_id", "orders:7"),
        ];
        assert_eq!(record.headers, expected.map(|(a, b)| (a.into(), b.into())));
        assert_eq!(record.body, "[1.10]");
    }

    #[test]
    fn a_source_gets_the_prefix_and_no_header_describes_the_body() {
        let headers = r#"{"event_source": "shop", "Content-Type": "text/plain"}"#;
        let message = Message::sample(7, headers, "1");
        let mut encoder = Encoder::sample(Format::Native);
        encoder.id_prefix = "eu-".into();
        let expected = [
            ("event_source", "eu-shop"),
            ("x-Content-Type", "text/plain"),
        ];
        let record = encoder.record(&message, Binding::Kafka);
        assert_eq!(
            record.headers[..2],
            expected.map(|(a, b)| (a.into(), b.into()))
        );
    }

    #[test]
    fn bytes_keep_the_headers_that_describe_them() {
        let headers = r#"{"Content-Type": "avro/binary", "content-length": 9}"#;
        let message = Message::sample_body(headers, Some(b"\0\xff"));
        let encoder = Encoder::sample(Format::Native);
        let record = encoder.record(&message, Binding::Amqp);
        let expected = [("Content-Type", "avro/binary"), ("x-content-length", "9")];
        assert_eq!(
            record.headers[..2],
            expected.map(|(a, b)| (a.into(), b.into()))
        );
        assert_eq!(record.content_type, "avro/binary");
        assert_eq!(record.body, b"\0\xff"[..]);
    }

    #[test]
    fn only_a_tombstone_has_the_header_of_one() {
        let encoder = Encoder::sample(Format::Native);
        let names = |body, binding| {
            let message = Message::sample_body(r#"{"PG-Tide-Tombstone": true}"#, body);
            let headers = encoder.record(&message, binding).headers;
            Vec::from_iter(headers.iter().map(|(name, _)| &**name)).join(" ")
        };
        let unmarked = "x-PG-Tide-Tombstone event_id";
        assert_eq!(names(Some(b""), Binding::Nats), unmarked);
        assert_eq!(names(None, Binding::Kafka), unmarked);
        let marked = format!("{unmarked} pg-tide-tombstone");
        assert_eq!(names(None, Binding::Nats), marked);
    }

    #[test]
    fn the_pg_tide_envelope_has_the_fields_of_that_program() {
        let message = Message::sample(7, r#"{"a": 1}"#, "[2]");
        let encoder = Encoder::sample(Format::PgTide);
        let record = encoder.event(&message).record(Binding::Nats, "shop.new");
        let expected = json!({
            "dedup_key": "outbox_orders:7:0", "subject": "shop.new", "payload": [2],
            "op": "insert", "is_full_refresh": false, "outbox_id": 7, "refresh_id": null,
            "outbox_name": "orders", "headers": {"a": 1},
            "created_at": "2023-11-14T22:13:20.000123Z",
        });
        let body: Value = serde_json::from_slice(&record.body).unwrap();
        assert_eq!(body, expected);
    }
}
