//! A message on its way out, and the numbers that name it.

use std::{
    borrow::Cow,
    fmt,
    time::{Duration, SystemTime},
};

use bytes::{Bytes, BytesMut};
pub use pgwire_replication::Lsn;
use serde::{Deserialize, Deserializer as _, Serialize, de};
use serde_json::value::RawValue;

/// A row's identity, from one sequence. It has gaps and is not in commit order.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, Serialize)]
pub struct MessageId(pub i64);

/// A message's number within its outbox, in commit order and without gaps. The first is 1.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize)]
pub struct Position(pub i64);

impl Position {
    pub fn next(self) -> Self {
        Self(self.0 + 1)
    }
}

/// An outbox's number, which unlike its name is never reused.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct OutboxId(pub i32);

/// Microseconds since the Unix epoch. Displays as RFC 3339 in UTC.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Timestamp(pub i64);

impl Timestamp {
    pub fn now() -> Self {
        SystemTime::now().into()
    }

    pub fn plus(self, span: Duration) -> Self {
        Self((self.0).saturating_add_unsigned(span.as_micros() as u64))
    }

    pub fn minus(self, span: Duration) -> Self {
        Self((self.0).saturating_sub_unsigned(span.as_micros() as u64))
    }
}

impl From<SystemTime> for Timestamp {
    fn from(time: SystemTime) -> Self {
        let elapsed = time.duration_since(SystemTime::UNIX_EPOCH);
        Self(elapsed.unwrap_or_default().as_micros() as i64)
    }
}

impl From<Timestamp> for SystemTime {
    fn from(time: Timestamp) -> Self {
        Self::UNIX_EPOCH + Duration::from_micros(time.0.max(0) as u64)
    }
}

impl fmt::Display for Timestamp {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let time = jiff::Timestamp::from_microsecond(self.0).unwrap_or_default();
        write!(f, "{time:.6}")
    }
}

/// One committed message. Cloning it copies no text.
#[derive(Debug, Clone, PartialEq)]
pub struct Message {
    pub id: MessageId,
    pub position: Position,
    /// Where its transaction committed, or where the repair that recovered it began.
    pub lsn: Lsn,
    pub created_at: Timestamp,
    /// The commit time on the live path. The table does not know it, and gives `created_at`.
    pub committed_at: Timestamp,
    pub content: Content,
}

/// What a message's payload is. The numbers are those in a frame.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub enum Kind {
    /// As PostgreSQL prints `jsonb`, in UTF-8.
    #[default]
    Json = 0,
    Bytes = 1,
    /// It has none, which is not the same as an empty one.
    Tombstone = 2,
}

impl Kind {
    pub const ALL: [Self; 3] = [Self::Json, Self::Bytes, Self::Tombstone];

    /// As the SQL spells it.
    pub fn name(self) -> &'static str {
        match self {
            Self::Json => "json",
            Self::Bytes => "bytes",
            Self::Tombstone => "tombstone",
        }
    }

    pub fn named(name: &str) -> Option<Self> {
        Self::ALL.into_iter().find(|kind| kind.name() == name)
    }
}

/// The headers, as PostgreSQL prints `jsonb`, in UTF-8; and the payload.
#[derive(Debug, Clone, Default, PartialEq)]
pub struct Content {
    text: Bytes,
    headers_len: u32,
    kind: Kind,
}

impl Content {
    /// JSON, unless `of_kind` says otherwise.
    pub fn new(headers: &[u8], payload: &[u8]) -> Self {
        Self {
            text: [headers, payload].concat().into(),
            headers_len: headers.len() as u32,
            kind: Kind::Json,
        }
    }

    pub fn of_kind(self, kind: Kind) -> Self {
        Self { kind, ..self }
    }

    /// Copies into a chunk that neighbouring messages share, so most calls allocate nothing.
    /// Chunks are small because one waiting message keeps its whole chunk alive.
    pub fn in_arena(arena: &mut BytesMut, headers: &[u8], payload: &[u8]) -> Self {
        const CHUNK: usize = 16 * 1024;
        let len = headers.len() + payload.len();
        if len > CHUNK / 4 {
            return Self::new(headers, payload);
        }
        if arena.capacity() < len {
            *arena = BytesMut::with_capacity(CHUNK);
        }
        arena.extend_from_slice(headers);
        arena.extend_from_slice(payload);
        Self {
            text: arena.split().freeze(),
            headers_len: headers.len() as u32,
            kind: Kind::Json,
        }
    }
}

/// One header. Its value may be any JSON.
#[derive(Debug, Clone, Copy)]
pub struct HeaderValue<'a>(&'a RawValue);

impl<'a> HeaderValue<'a> {
    pub fn json(self) -> &'a str {
        self.0.get()
    }

    /// What SQL's `->>` gives: a string without its quotes, anything else as JSON, none for null.
    pub fn text(self) -> Option<Cow<'a, str>> {
        match self.json() {
            "null" => None,
            json if !json.starts_with('"') => Some(json.into()),
            json if !json.contains('\\') => Some(json[1..json.len() - 1].into()),
            json => serde_json::from_str::<String>(json).ok().map(Cow::Owned),
        }
    }
}

/// The headers that have a meaning, found in one pass.
#[derive(Debug, Default)]
pub struct Meaning<'a> {
    pub event_id: Option<Cow<'a, str>>,
    pub event_type: Option<Cow<'a, str>>,
    /// The `key` header, else `aggregate_id`.
    pub key: Option<Cow<'a, str>>,
}

impl Message {
    pub fn kind(&self) -> Kind {
        self.content.kind
    }

    /// Empty for a tombstone.
    pub fn payload(&self) -> &[u8] {
        &self.content.text[self.content.headers_len as usize..]
    }

    pub fn payload_bytes(&self) -> Bytes {
        self.content.text.slice(self.content.headers_len as usize..)
    }

    /// The headers as one JSON object.
    pub fn headers_json(&self) -> &[u8] {
        &self.content.text[..self.content.headers_len as usize]
    }

    /// What it counts for in a queue that is bounded in bytes.
    pub fn weight(&self) -> usize {
        self.content.text.len() + size_of::<Self>()
    }

    /// Visits each header. Allocates only for a name that holds an escape.
    pub fn each_header<'a>(&'a self, visit: impl FnMut(Cow<'a, str>, HeaderValue<'a>)) {
        if self.headers_json().len() > b"{}".len() {
            // Publishing refuses headers that are no object, so a failure means there are none.
            let _ = serde_json::Deserializer::from_slice(self.headers_json())
                .deserialize_map(EachHeader(visit));
        }
    }

    pub fn header(&self, wanted: &str) -> Option<Cow<'_, str>> {
        let mut found = None;
        self.each_header(|name, value| {
            if name == wanted {
                found = value.text();
            }
        });
        found
    }

    /// An empty `event_id` or key counts as none: it would merge unrelated messages.
    pub fn meaning(&self) -> Meaning<'_> {
        let mut meaning = Meaning::default();
        let mut aggregate_id = None;
        self.each_header(|name, value| {
            let slot = match &*name {
                "event_id" => &mut meaning.event_id,
                "event_type" => &mut meaning.event_type,
                "key" => &mut meaning.key,
                "aggregate_id" => &mut aggregate_id,
                _ => return,
            };
            *slot = value.text().filter(|text| !text.is_empty());
        });
        meaning.key = meaning.key.or(aggregate_id);
        meaning
    }
}

struct EachHeader<F>(F);

impl<'a, F: FnMut(Cow<'a, str>, HeaderValue<'a>)> de::Visitor<'a> for EachHeader<F> {
    type Value = ();

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("a JSON object")
    }

    fn visit_map<M: de::MapAccess<'a>>(mut self, mut map: M) -> Result<(), M::Error> {
        #[derive(Deserialize)]
        struct Name<'a>(#[serde(borrow)] Cow<'a, str>);

        while let Some((Name(name), value)) = map.next_entry::<Name<'a>, &'a RawValue>()? {
            (self.0)(name, HeaderValue(value));
        }
        Ok(())
    }
}

#[cfg(test)]
impl Message {
    /// A message whose id and position are both `number`.
    pub(crate) fn sample(number: i64, headers: &str, payload: &str) -> Self {
        Self {
            id: MessageId(number),
            position: Position(number),
            lsn: Lsn(0x1_0000_0020),
            created_at: Timestamp(1_700_000_000_000_123),
            committed_at: Timestamp(1_700_000_000_000_456),
            content: Content::new(headers.as_bytes(), payload.as_bytes()),
        }
    }

    /// One of bytes, or a tombstone.
    pub(crate) fn sample_body(headers: &str, body: Option<&[u8]>) -> Self {
        let kind = body.map_or(Kind::Tombstone, |_| Kind::Bytes);
        Self {
            content: Content::new(headers.as_bytes(), body.unwrap_or_default()).of_kind(kind),
            ..Self::sample(7, "{}", "")
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn key(headers: &str) -> Option<String> {
        let message = Message::sample(1, headers, "1");
        message.meaning().key.map(Cow::into_owned)
    }

    #[test]
    fn the_key_header_wins_over_the_aggregate_id() {
        assert_eq!(key(r#"{"key": "k", "aggregate_id": "a"}"#).unwrap(), "k");
        assert_eq!(key(r#"{"key": null, "aggregate_id": "a"}"#).unwrap(), "a");
        assert_eq!(key(r#"{"key": ""}"#), None);
        assert_eq!(key(r#"{"nested": {"key": "k"}}"#), None);
    }

    #[test]
    fn header_values_read_as_sql_reads_them() {
        assert_eq!(key(r#"{"key": "a\"b\n"}"#).unwrap(), "a\"b\n");
        let digits = "123456789012345678901234567890.10";
        assert_eq!(key(&format!(r#"{{"key": {digits}}}"#)).unwrap(), digits);
    }

    #[test]
    fn timestamps_keep_their_microseconds() {
        let time = Timestamp(1_700_000_000_000_120);
        assert_eq!(time.to_string(), "2023-11-14T22:13:20.000120Z");
    }
}
