//! Subjects, topics and keys with placeholders.
//!
//! The text around a placeholder is the operator's and is checked once. What replaces it is the
//! application's, and is made harmless each time.

use std::borrow::Cow;

use super::{Encoder, Event};
use crate::error::{Error, Result};

/// Stands for a value that a message lacks, so that it still has somewhere to go.
const MISSING: &str = "unknown";

const PLACEHOLDERS: &str = "{outbox}, {outbox_id}, {event_type}, {event_domain}, \
                            {aggregate_type}, {key} or {header.NAME}";

#[derive(Debug, Clone, PartialEq)]
pub struct Template(Vec<Part>);

#[derive(Debug, Clone, PartialEq)]
enum Part {
    Text(String),
    Outbox,
    Id,
    EventType,
    EventDomain,
    AggregateType,
    Key,
    Header(String),
}

/// What a rendered template may hold. Any other character of a value becomes `_`.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Alphabet {
    Any,
    /// A NATS subject: words between dots, without wildcards or white space.
    Nats,
    /// A Kafka topic.
    Kafka,
    /// An AMQP routing key or a Redis key: no wildcard, white space or cluster hash tag.
    Name,
}

impl Alphabet {
    fn allows(self, c: char) -> bool {
        let visible = !c.is_whitespace() && !c.is_control();
        match self {
            Self::Any => true,
            Self::Nats => visible && !matches!(c, '*' | '>'),
            Self::Kafka => c.is_ascii_alphanumeric() || matches!(c, '.' | '_' | '-'),
            Self::Name => visible && !matches!(c, '*' | '#' | '{' | '}'),
        }
    }

    fn append(self, value: &str, keep_dots: bool, out: &mut String) {
        if self == Self::Any {
            return out.push_str(value);
        }
        for (at, c) in value.char_indices() {
            let harmless = match c {
                // A dot may separate two words, but not leave one empty.
                '.' => keep_dots && at > 0 && at + 1 < value.len() && !out.ends_with('.'),
                // The server's own subjects begin with it, and publishing to one is a command.
                '$' if self == Self::Nats => !out.is_empty(),
                _ => self.allows(c),
            };
            out.push(if harmless { c } else { '_' });
        }
    }
}

impl Template {
    pub fn parse(mut text: &str) -> Result<Self> {
        let mut parts = Vec::new();
        while let Some(brace) = text.find(['{', '}']) {
            parts.push(Part::Text(text[..brace].into()));
            text = &text[brace..];
            if text.starts_with("{{") || text.starts_with("}}") {
                parts.push(Part::Text(text[..1].into()));
                text = &text[2..];
                continue;
            }
            let Some((name, rest)) = text.strip_prefix('{').and_then(|t| t.split_once('}')) else {
                return Err(Error::config(
                    "a brace in the template has no partner",
                    "close the placeholder, or write {{ or }} for the brace itself",
                ));
            };
            parts.push(Part::placeholder(name)?);
            text = rest;
        }
        parts.push(Part::Text(text.into()));
        parts.retain(|part| !matches!(part, Part::Text(text) if text.is_empty()));
        Ok(Self(parts))
    }

    pub(super) fn outbox() -> Self {
        Self(vec![Part::Outbox])
    }

    pub(super) fn debezium_topic() -> Self {
        let prefix = Part::Text("outbox.event.".into());
        Self(vec![prefix, Part::AggregateType])
    }

    /// Refuses a template whose own text no subject or topic may hold.
    pub fn check(&self, alphabet: Alphabet) -> Result<()> {
        let shape = self.0.iter().map(|part| match part {
            Part::Text(text) => text,
            _ => "x",
        });
        let shape: String = shape.collect();
        let problem = match (alphabet, shape.chars().find(|c| !alphabet.allows(*c))) {
            (Alphabet::Any | Alphabet::Name, _) => return Ok(()),
            (_, Some(c)) => format!("it holds {c:?}"),
            (Alphabet::Nats, _) if shape.split('.').any(str::is_empty) => {
                "it has an empty word".into()
            }
            (Alphabet::Nats, _) if shape.starts_with("$JS.") || shape.starts_with("$SYS.") => {
                "it is one of the server's own subjects".into()
            }
            (Alphabet::Kafka, _) if matches!(&*shape, "" | "." | "..") => "it is no name".into(),
            _ => return Ok(()),
        };
        let fix = match alphabet {
            Alphabet::Kafka => "use only ASCII letters, digits, '.', '_' and '-'",
            _ => "use words between dots, without wildcards or spaces, as in orders.{event_type}",
        };
        let message = format!("the template cannot be sent to: {problem}");
        Err(Error::config(message, fix))
    }

    pub fn render(&self, event: &Event, alphabet: Alphabet) -> String {
        let mut out = String::with_capacity(48);
        for part in &self.0 {
            part.append(
                &part.value(event).unwrap_or(MISSING.into()),
                alphabet,
                &mut out,
            );
        }
        out
    }

    /// For keys: none when the message lacks a value, rather than one key for all such messages.
    pub fn render_key(&self, event: &Event) -> Option<String> {
        let values = self.0.iter().map(|part| part.value(event));
        values
            .collect::<Option<String>>()
            .filter(|key| !key.is_empty())
    }

    /// What every rendering for this pipeline begins with, and whether that is all of it.
    pub fn prefix(&self, encoder: &Encoder, alphabet: Alphabet) -> (String, bool) {
        let mut out = String::new();
        for part in &self.0 {
            match part {
                Part::Text(text) => out.push_str(text),
                Part::Outbox => part.append(&encoder.outbox, alphabet, &mut out),
                _ => return (out, false),
            }
        }
        (out, true)
    }

    /// The subject for people: the prefix, and an ellipsis for what differs between messages.
    pub fn describe(&self, encoder: &Encoder, alphabet: Alphabet) -> String {
        match self.prefix(encoder, alphabet) {
            (whole, true) => whole,
            (prefix, false) => prefix + "…",
        }
    }
}

impl Part {
    fn placeholder(name: &str) -> Result<Self> {
        Ok(match name {
            "outbox" | "outbox_name" => Self::Outbox,
            "outbox_id" => Self::Id,
            "event_type" => Self::EventType,
            "event_domain" => Self::EventDomain,
            "aggregate_type" => Self::AggregateType,
            "key" => Self::Key,
            _ => match name.strip_prefix("header.") {
                Some(header) if !header.is_empty() => Self::Header(header.into()),
                _ => {
                    return Err(Error::config(
                        format!("unknown placeholder {:?}", format!("{{{name}}}")),
                        format!("use {PLACEHOLDERS}"),
                    ));
                }
            },
        })
    }

    fn value<'a>(&'a self, event: &'a Event) -> Option<Cow<'a, str>> {
        let event_type = event.meaning.event_type.as_deref();
        let header = |name| event.message.header(name).filter(|text| !text.is_empty());
        let value = match self {
            Self::Text(text) => text.into(),
            Self::Outbox => (&event.encoder.outbox).into(),
            Self::Id => event.message.id.0.to_string().into(),
            Self::EventType => event_type?.into(),
            Self::EventDomain => event_type?.split('.').next()?.into(),
            Self::AggregateType => header("aggregate_type")
                .or_else(|| header("aggregatetype"))
                .unwrap_or((&event.encoder.outbox).into()),
            Self::Key => event.key()?.into(),
            Self::Header(name) => header(name)?,
        };
        Some(value).filter(|value| !value.is_empty())
    }

    fn append(&self, value: &str, alphabet: Alphabet, out: &mut String) {
        match self {
            Self::Text(_) => out.push_str(value),
            // A key is one word, so that `orders.*.paid` matches whatever the key.
            Self::Key => alphabet.append(value, alphabet != Alphabet::Nats, out),
            _ => alphabet.append(value, true, out),
        }
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;
    use crate::{format::Format, message::Message};

    fn render(template: &str, headers: &str, alphabet: Alphabet) -> String {
        let (encoder, message) = (
            Encoder::sample(Format::Native),
            Message::sample(7, headers, "1"),
        );
        let template = Template::parse(template).unwrap();
        template.render(&encoder.event(&message), alphabet)
    }

    fn noise(random: &mut fastrand::Rng) -> String {
        let characters: Vec<char> = "ab..**>># \t\r\n$${{}}é\u{a0}\u{1}/".chars().collect();
        let length = random.usize(..7);
        (0..length)
            .map(|_| characters[random.usize(..characters.len())])
            .collect()
    }

    #[test]
    fn every_placeholder_has_its_value() {
        let template = "{outbox}/{outbox_name}/{outbox_id}/{event_type}/{event_domain}/{key}/\
                        {header.a.b}/{aggregate_type}/{{x}}";
        let headers = r#"{"event_type": "order.paid", "aggregate_id": 5, "a.b": true}"#;
        let expected = "orders/orders/7/order.paid/order/5/true/orders/{x}";
        assert_eq!(render(template, headers, Alphabet::Any), expected);
    }

    #[test]
    fn a_missing_value_is_unknown_in_a_subject_and_no_key_at_all() {
        assert_eq!(render("a.{event_type}", "{}", Alphabet::Nats), "a.unknown");
        let (encoder, message) = (Encoder::default(), Message::sample(7, "{}", "1"));
        let key = Template::parse("tenant-{header.tenant}").unwrap();
        assert_eq!(key.render_key(&encoder.event(&message)), None);
    }

    #[test]
    fn mistakes_are_config_errors() {
        for text in ["{evnt_type}", "{}", "{header.}", "a{key", "a}"] {
            assert!(Template::parse(text).unwrap_err().fix().is_some(), "{text}");
        }
        for text in [
            "a.*",
            "a.>",
            "a b",
            "a..{key}",
            "{key}.",
            "",
            "$JS.API.{key}",
        ] {
            assert!(
                Template::parse(text)
                    .unwrap()
                    .check(Alphabet::Nats)
                    .is_err(),
                "{text}"
            );
        }
        assert!(
            Template::parse("a/b")
                .unwrap()
                .check(Alphabet::Kafka)
                .is_err()
        );
    }

    #[test]
    fn no_value_makes_a_subject_or_topic_illegal() {
        let mut random = fastrand::Rng::with_seed(2);
        for _ in 0..3000 {
            let (event_type, key) = (noise(&mut random), noise(&mut random));
            let headers = json!({"event_type": event_type, "key": key}).to_string();
            for alphabet in [Alphabet::Nats, Alphabet::Kafka] {
                let text = render("{event_type}.{key}{event_domain}", &headers, alphabet);
                let literal = Template(vec![Part::Text(text.clone())]);
                assert!(
                    literal.check(alphabet).is_ok() && !text.starts_with('$'),
                    "{text}"
                );
            }
            let subject = render("a.{key}.b", &headers, Alphabet::Nats);
            assert_eq!(subject.split('.').count(), 3, "{subject}");
        }
    }

    #[test]
    fn any_text_can_be_written_with_its_braces_doubled() {
        let mut random = fastrand::Rng::with_seed(3);
        for _ in 0..3000 {
            let text = noise(&mut random);
            if let Err(error) = Template::parse(&text) {
                assert!(text.contains(['{', '}']), "{text:?}: {error}");
            }
            let doubled = text.replace('{', "{{").replace('}', "}}");
            assert_eq!(render(&doubled, "{}", Alphabet::Any), text);
        }
    }
}
