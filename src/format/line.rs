//! A message as one line of JSON.

use super::{
    Alphabet, Binding, Encoder, Event, Format,
    body::{TOMBSTONE_HEADER, TOMBSTONE_MEMBER},
    json::Writer,
};
use crate::message::{Kind, Message};

impl Encoder {
    /// Appends one line and its newline. `jsonb` prints no line break, so payloads are copied.
    pub fn write_line(&self, message: &Message, out: &mut Vec<u8>) {
        let event = self.event(message);
        let out = &mut Writer(out);
        match self.format {
            Format::Native => event.write_native(out),
            Format::PgTide => event.write_envelope(&self.outbox, out),
            Format::CloudEvents => event.write_cloud_event(out),
            Format::Debezium => event.write_debezium(out),
        }
        out.raw("\n");
    }
}

impl Event<'_> {
    fn write_native(&self, out: &mut Writer) {
        let (encoder, message) = (self.encoder, self.message);
        out.raw("{\"id\":").number(message.id.0);
        out.raw(",\"position\":").number(message.position.0);
        out.raw(",\"lsn\":").lsn(message.lsn);
        out.raw(",\"outbox\":").string(&encoder.outbox);
        out.raw(",\"event_id\":");
        match &self.meaning.event_id {
            Some(id) => out.string(id),
            None => {
                out.raw("\"").fragment(&encoder.id_prefix);
                out.fragment(&encoder.outbox).raw(":");
                out.number(message.id.0).raw("\"")
            }
        };
        out.raw(",\"key\":").optional(self.key());
        out.raw(",\"created_at\":").time(message.created_at);
        out.raw(",\"headers\":");
        self.write_headers(out);
        out.raw(",").payload("payload", message).raw("}");
    }

    fn write_debezium(&self, out: &mut Writer) {
        let topic = self.encoder.default_subject();
        let topic = topic.render(self, Alphabet::Kafka);
        out.raw("{\"topic\":").string(&topic);
        let mut record = self.record(Binding::Plain, &topic);
        if record.kind == Kind::Tombstone {
            record.headers.retain(|(name, _)| name != TOMBSTONE_HEADER);
        }
        out.raw(",\"key\":").optional(record.key.as_deref());
        out.raw(",\"headers\":");
        let mut separator = "{";
        for (name, value) in &record.headers {
            out.raw(separator).string(name).raw(":").string(value);
            separator = ",";
        }
        out.raw("},");
        match record.kind {
            Kind::Json => out.raw("\"value\":").raw(&record.body),
            Kind::Bytes => out.payload("value", self.message),
            Kind::Tombstone => (out.raw("\"value\":null,").string(TOMBSTONE_MEMBER)).raw(":true"),
        };
        out.raw("}");
    }
}

#[cfg(test)]
mod tests {
    use serde_json::{Value, json};

    use super::*;

    fn line(encoder: &Encoder, headers: &str) -> String {
        let mut out = Vec::new();
        encoder.write_line(&Message::sample(7, headers, r#"{"n": 1.10}"#), &mut out);
        String::from_utf8(out).unwrap()
    }

    #[test]
    fn a_native_line_holds_headers_and_payload_byte_for_byte() {
        let expected = concat!(
            r#"{"id":7,"position":7,"lsn":"1/20","outbox":"orders","event_id":"orders:7","#,
            r#""key":"k","created_at":"2023-11-14T22:13:20.000123Z","#,
            r#""headers":{"key": "k"},"payload":{"n": 1.10}}"#,
            "\n"
        );
        let encoder = Encoder::sample(Format::Native);
        assert_eq!(line(&encoder, r#"{"key": "k"}"#), expected);
    }

    #[test]
    fn a_debezium_line_names_the_routers_topic() {
        let headers = r#"{"aggregate_id": 3, "aggregate_type": "Order", "event_id": "e"}"#;
        let line = line(&Encoder::sample(Format::Debezium), headers);
        let line: Value = serde_json::from_str(&line).unwrap();
        assert_eq!(line["topic"], "outbox.event.Order");
        assert_eq!(line["key"], "3");
        assert_eq!(line["headers"]["id"], "e");
        assert_eq!(line["value"], json!({"n": 1.1}));
    }

    #[test]
    fn every_format_gives_one_line_of_json_with_the_event_source() {
        for &(name, format) in Format::NAMES {
            let mut encoder = Encoder::sample(format);
            encoder.outbox = "a\"\nb".into();
            encoder.id_prefix = "\\".into();
            let line = line(&encoder, r#"{"event_source": "shop", "key": "\"\n"}"#);
            assert_eq!(line.matches('\n').count(), 1, "{name}");
            assert!(line.contains(r#""\\shop""#), "{name}: {line}");
            assert!(line.contains(r#"{"n": 1.10}"#), "{name}: {line}");
            serde_json::from_str::<Value>(&line).unwrap();
        }
    }
}
