//! A template that is accepted gives a legal subject or topic, whatever the message holds.

#![no_main]

use libfuzzer_sys::fuzz_target;
use pg_tide::{
    format::{Alphabet, Encoder, Template},
    message::{Content, Lsn, Message, MessageId, Position, Timestamp},
};
use serde_json::json;

fuzz_target!(|input: (&str, &str, &str)| {
    let (text, key, event_type) = input;
    let headers = json!({"key": key, "event_type": event_type}).to_string();
    let message = Message {
        id: MessageId(1),
        position: Position(1),
        lsn: Lsn(1),
        created_at: Timestamp(0),
        committed_at: Timestamp(0),
        content: Content::new(headers.as_bytes(), b"1"),
    };
    let encoder = Encoder::default();
    let event = encoder.event(&message);

    for text in [text, &format!("{{event_type}}{text}{{key}}")] {
        let Ok(template) = Template::parse(text) else {
            continue;
        };
        if template.check(Alphabet::Nats).is_ok() {
            let subject = template.render(&event, Alphabet::Nats);
            let is_illegal = |c: char| c.is_whitespace() || c == '*' || c == '>';
            assert!(!subject.contains(is_illegal), "{subject:?}");
            assert!(!subject.split('.').any(str::is_empty), "{subject:?}");
        }
        if template.check(Alphabet::Kafka).is_ok() {
            let topic = template.render(&event, Alphabet::Kafka);
            let is_legal = |c: char| c.is_ascii_alphanumeric() || "._-".contains(c);
            assert!(topic.chars().all(is_legal), "{topic:?}");
            assert!(!matches!(&*topic, "" | "." | ".."), "{topic:?}");
        }
    }
});
