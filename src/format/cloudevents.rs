//! CloudEvents 1.0, in binary and in structured mode.

use std::borrow::Cow;

use percent_encoding::{AsciiSet, CONTROLS, utf8_percent_encode};

use super::{
    Binding, Event, Header, Record,
    body::{self, JSON, TOMBSTONE_ATTRIBUTE},
    decode::describes_body,
    encoder::NAME,
    json::Writer,
};
use crate::message::Kind;

/// Names that the specification gives a meaning, which no header may take as an extension.
const RESERVED: &[&str] = &["data", "datacontenttype", "dataschema", "subject"];

/// What the HTTP and NATS bindings escape in a value, besides all that is not ASCII.
const ESCAPED: &AsciiSet = &CONTROLS.add(b' ').add(b'"').add(b'%');

impl<'a> Event<'a> {
    fn attributes(&self) -> Vec<Header<'a>> {
        let shard = utf8_percent_encode(&self.encoder.id_prefix, NAME);
        let outbox = utf8_percent_encode(&self.encoder.outbox, NAME);
        let event_type = self.meaning.event_type.clone();
        let mut attributes = vec![
            ("specversion".into(), "1.0".into()),
            ("id".into(), self.id()),
            ("source".into(), format!("/pg-tide/{shard}{outbox}").into()),
            (
                "type".into(),
                event_type.unwrap_or("pg_tide.message".into()),
            ),
            ("time".into(), self.message.created_at.to_string().into()),
        ];
        if let Some(key) = &self.meaning.key {
            attributes.push(("subject".into(), key.clone()));
            attributes.push(("partitionkey".into(), key.clone()));
        }
        attributes
    }

    /// Adds each header that is `wanted`, under the letters and digits of its name, which is all
    /// that an attribute's name may hold.
    fn add_extensions(&self, attributes: &mut Vec<Header<'a>>, wanted: impl Fn(&str) -> bool) {
        self.message.each_header(|name, value| {
            if !wanted(&name) {
                return;
            }
            let text = self.header_text(&name, value);
            let mut name = name.to_ascii_lowercase();
            name.retain(|c| c.is_ascii_alphanumeric());
            let taken = RESERVED.contains(&&*name) || attributes.iter().any(|(n, _)| *n == name);
            if let Some(text) = text.filter(|_| !taken && !name.is_empty()) {
                attributes.push((name.into(), text));
            }
        });
    }

    /// The message's own headers stay on the record, under their exact names.
    pub(super) fn make_cloud_event(&self, record: &mut Record<'a>, binding: Binding) {
        let prefix = match binding {
            Binding::Kafka => "ce_",
            Binding::Http | Binding::Nats => "ce-",
            Binding::Amqp | Binding::Plain => {
                record.set_body(Kind::Json, self.body(|out| self.write_cloud_event(out)));
                record.content_type = "application/cloudevents+json".into();
                // They describe the data, which is no longer the body.
                record.headers.retain(|(name, _)| !describes_body(name));
                record.set("content-type", record.content_type.clone());
                return;
            }
        };
        let mut attributes = self.attributes();
        self.add_extensions(&mut attributes, |name| {
            matches!(name, "event_source" | "traceparent" | "tracestate")
        });
        for (name, value) in attributes {
            let value = match binding {
                Binding::Kafka => value,
                _ => Cow::Owned(utf8_percent_encode(&value, ESCAPED).collect()),
            };
            record.set([prefix, &name].concat(), value);
        }
        if record.kind != Kind::Tombstone {
            record.set("content-type", record.content_type.clone());
        }
    }

    pub(super) fn write_cloud_event(&self, out: &mut Writer) {
        let mut attributes = self.attributes();
        // First, so that a header with a similar name cannot take its place.
        self.add_extensions(&mut attributes, |name| name == "event_source");
        self.add_extensions(&mut attributes, |name| {
            !matches!(name, "event_id" | "event_type" | "key")
        });
        let kind = self.message.kind();
        if kind == Kind::Tombstone {
            attributes.retain(|(name, _)| name != TOMBSTONE_ATTRIBUTE);
        }
        out.raw("{");
        for (name, value) in &attributes {
            out.string(name).raw(":").string(value).raw(",");
        }
        let content_type = match kind {
            Kind::Json => JSON.into(),
            Kind::Bytes => self.content_type(),
            Kind::Tombstone => {
                out.string(TOMBSTONE_ATTRIBUTE).raw(":true}");
                return;
            }
        };
        out.raw("\"datacontenttype\":").string(&content_type);
        match body::as_json(self.message) {
            Some(json) => out.raw(",\"data\":").raw(json),
            None => out.raw(",\"data_base64\":").base64(self.message.payload()),
        };
        out.raw("}");
    }
}

#[cfg(test)]
mod tests {
    use serde_json::{Value, json};

    use crate::{
        format::{Binding, Encoder, Format},
        message::Message,
    };

    #[test]
    fn binary_mode_escapes_values_on_http_and_nats_but_not_on_kafka() {
        let message = Message::sample(7, r#"{"event_type": "café 100%"}"#, "1");
        let encoder = Encoder::sample(Format::CloudEvents);
        for (binding, name, value) in [
            (Binding::Kafka, "ce_type", "café 100%"),
            (Binding::Http, "ce-type", "caf%C3%A9%20100%25"),
            (Binding::Nats, "ce-type", "caf%C3%A9%20100%25"),
        ] {
            let record = encoder.record(&message, binding);
            assert!(record.headers.contains(&(name.into(), value.into())));
            assert_eq!(record.body, "1");
        }
    }

    #[test]
    fn a_header_becomes_an_extension_unless_it_would_replace_an_attribute() {
        let headers = r#"{"ID": "x", "data": "x", "é": "x", "key": "k", "Tenant-Id": 4}"#;
        let message = Message::sample(7, headers, "[1]");
        let encoder = Encoder::sample(Format::CloudEvents);
        let body = encoder.record(&message, Binding::Plain).body;
        let expected = json!({
            "specversion": "1.0", "id": "orders:7", "source": "/pg-tide/orders",
            "type": "pg_tide.message", "time": "2023-11-14T22:13:20.000123Z",
            "subject": "k", "partitionkey": "k", "tenantid": "4",
            "datacontenttype": "application/json", "data": [1],
        });
        assert_eq!(serde_json::from_slice::<Value>(&body).unwrap(), expected);
    }
}
