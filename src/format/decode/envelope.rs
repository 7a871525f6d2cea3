//! Recognises the JSON that each format wraps around a payload.

use std::borrow::Cow;

use base64::prelude::{BASE64_STANDARD, Engine};
use serde_json::value::RawValue;

use super::{
    body::Body,
    connect,
    content::{self, Content},
    headers::{Value, cloud_event_id},
    object::{self, Object},
    refusal::refusal,
    rules::Bodies,
};
use crate::{
    error::Result,
    format::{
        body::{TOMBSTONE_ATTRIBUTE, TOMBSTONE_MEMBER},
        exact,
    },
};

/// What a native line may hold. An object with anything more is the sender's own, and is kept whole.
#[rustfmt::skip]
const LINE: &[&str] = &[
    "id", "position", "lsn", "outbox", "event_id", "key", "created_at", "headers", "payload",
    "event_type", "aggregate_id", "trace_id", "source",
];
const DEBEZIUM_LINE: &[&str] = &["topic", "key", "headers", "value"];
const CLOUD_EVENT_REQUIRED: &[&str] = &["specversion", "id", "source", "type"];
const CLOUD_EVENT_OPTIONAL: &[&str] = &["time", "subject", "dataschema", "datacontenttype"];

#[derive(Default)]
pub struct Envelope<'a> {
    /// None for a tombstone.
    pub payload: Option<Cow<'a, str>>,
    pub headers: Vec<(Cow<'a, str>, Value<'a>)>,
    /// Members that have no other place in the row.
    pub others: Vec<(Cow<'a, str>, Value<'a>)>,
    /// Comes before any header.
    pub event_id: Option<Cow<'a, str>>,
    pub source: Option<Cow<'a, str>>,
    /// These two count only where no header says otherwise.
    pub event_type: Option<Cow<'a, str>>,
    pub key: Option<Cow<'a, str>>,
}

impl<'a> Envelope<'a> {
    pub fn bare(payload: &'a str) -> Self {
        Self {
            payload: Some(payload.into()),
            ..Self::default()
        }
    }

    /// An object in no format of ours. Its id is not guessed at: a wrong guess would drop events
    /// as duplicates.
    pub fn plain(payload: &'a str, object: &Object<'a>) -> Self {
        Self {
            event_type: object.scalar("event_type").or(object.scalar("type")),
            key: object.scalar("aggregate_id"),
            ..Self::bare(payload)
        }
    }

    pub fn open(object: &Object<'a>, bodies: Bodies) -> Result<Option<Self>> {
        match Self::open_batched(object, bodies)? {
            None => (Self::debezium_line(object))
                .map(|envelope| envelope.with_content(object, "value", bodies))
                .transpose(),
            batched => Ok(batched),
        }
    }

    /// The envelopes that always bring an id, and so can share a message.
    pub fn open_batched(object: &Object<'a>, bodies: Bodies) -> Result<Option<Self>> {
        match Self::pg_tide(object).or_else(|| Self::line(object)) {
            Some(envelope) => envelope.with_content(object, "payload", bodies).map(Some),
            None => Self::cloud_event(object, bodies),
        }
    }

    /// Takes the bytes or the tombstone that stand beside a null payload.
    fn with_content(mut self, object: &Object<'a>, payload: &str, bodies: Bodies) -> Result<Self> {
        self.payload = match (stand_in(object, payload), self.payload) {
            (Some(TOMBSTONE_MEMBER), _) => None,
            (Some(member), _) => {
                let bytes = from_base64(&object.string(member).unwrap_or_default())?;
                Some(content::of_published(&bytes, None, bodies)?.into())
            }
            (None, json) => json.map(|json| content::unmistakable(json, bodies)),
        };
        Ok(self)
    }

    /// None unless `payload` is a member, and `headers` is missing, null or an object.
    /// `placed` are the members that the caller finds a place for.
    fn with_headers(
        object: &Object<'a>,
        payload: &str,
        placed: &[&str],
    ) -> Option<(Self, Object<'a>)> {
        let mut envelope = Self::bare(object.get(payload)?.get());
        let headers = match object.get("headers").map(|headers| headers.get()) {
            None | Some("null") => Object::default(),
            Some(headers) => Object::parse(headers).ok()?,
        };
        let values = headers.members();
        let values = values.map(|(name, value)| (exact::keep(name), Value::Json(value)));
        envelope.headers.extend(values);
        let stand_in = stand_in(object, payload).unwrap_or(payload);
        for (name, value) in object.members() {
            let is_placed =
                [payload, stand_in, "headers"].contains(&&*name) || placed.contains(&&*name);
            if !is_placed && value.get() != "null" {
                envelope.others.push(other(&name, value));
            }
        }
        envelope.key = object.scalar("key");
        Some((envelope, headers))
    }

    fn line(object: &Object<'a>) -> Option<Self> {
        let event_id = object.scalar("event_id");
        let event_id = event_id.filter(|_| fits(object, LINE, "payload"))?;
        let columns = ["event_id", "event_type", "aggregate_id", "trace_id"];
        let (mut envelope, _) = Self::with_headers(object, "payload", &columns)?;
        for &name in &columns[1..] {
            let value = object.get(name).filter(|value| value.get() != "null");
            let header = value.map(|value| (name.into(), Value::Json(value)));
            envelope.headers.extend(header);
        }
        envelope.event_id = Some(event_id);
        envelope.source = object.scalar("source");
        Some(envelope)
    }

    fn debezium_line(object: &Object<'a>) -> Option<Self> {
        let fits =
            object.has("topic") && object.has("headers") && fits(object, DEBEZIUM_LINE, "value");
        let (mut envelope, headers) = fits.then(|| Self::with_headers(object, "value", &[]))??;
        envelope.event_id = Some(headers.scalar("id")?);
        Some(envelope)
    }

    /// What Debezium's outbox router sends if it is told to put more columns in the envelope.
    pub fn routers(object: &Object<'a>) -> Result<Option<Self>> {
        let string = object.get("payload").map_or("", |payload| payload.get());
        let Some(payload) = connect::json_in_string(string, false)? else {
            return Ok(None);
        };
        let others = object.members().filter(|(name, _)| name != "payload");
        let others = Vec::from_iter(others.map(|(name, value)| other(&name, value)));
        let plain = Self::plain("", object);
        Ok((!others.is_empty()).then(|| Self {
            payload: Some(payload),
            others,
            event_type: plain.event_type.or(object.scalar("eventType")),
            ..plain
        }))
    }

    fn pg_tide(object: &Object<'a>) -> Option<Self> {
        let dedup_key = object.scalar("dedup_key");
        let dedup_key = dedup_key.filter(|_| object.has("op") || object.has("outbox_id"))?;
        let (mut envelope, headers) = Self::with_headers(object, "payload", &[])?;
        let given = headers.get("event_id").and_then(object::text);
        let generated = || generated_id(&dedup_key, object.scalar("outbox_name")).map(Cow::Owned);
        envelope.event_id = given.or_else(generated).or(Some(dedup_key));
        Some(envelope)
    }

    fn cloud_event(object: &Object<'a>, bodies: Bodies) -> Result<Option<Self>> {
        let mut required = CLOUD_EVENT_REQUIRED.iter();
        if !required.all(|name| object.scalar(name).is_some()) {
            return Ok(None);
        }
        let data = object.get("data").map_or("null", |data| data.get());
        let mut envelope = Self {
            payload: Some(content::unmistakable(data.into(), bodies)),
            ..Self::default()
        };
        let encoded = object
            .scalar("data_base64")
            .or(object.string("data_base64"));
        if let Some(encoded) = &encoded {
            let content_type = object.scalar("datacontenttype").unwrap_or_default();
            envelope.payload = Some(binary_data(encoded, &content_type, bodies)?.into());
        }
        // Other extensions of ours are strings, so no header can spell this.
        let is_tombstone = (object.get(TOMBSTONE_ATTRIBUTE)).is_some_and(|it| it.get() == "true");
        if is_tombstone && !object.has("data") && encoded.is_none() {
            envelope.payload = None;
        }
        for (name, value) in object.members() {
            let mut attributes = CLOUD_EVENT_REQUIRED.iter().chain(CLOUD_EVENT_OPTIONAL);
            let name = match &*name {
                "data" if encoded.is_none() => continue,
                "data_base64" if encoded.is_some() => continue,
                _ if attributes.any(|attribute| *attribute == name) => format!("ce-{name}").into(),
                _ => exact::keep(name),
            };
            envelope.headers.push((name, Value::Json(value)));
        }
        let id = object.scalar("id");
        envelope.event_id = id.map(|id| cloud_event_id(object.scalar("source"), id));
        Ok(Some(envelope))
    }
}

/// The member that says what a null payload stands for, if there is one.
fn stand_in(object: &Object, payload: &str) -> Option<&'static str> {
    let is = |name, json| object.get(name).is_some_and(|value| value.get() == json);
    let bytes = match payload {
        "value" => "value_base64",
        _ => "payload_base64",
    };
    match is(payload, "null") {
        true if is(TOMBSTONE_MEMBER, "true") => Some(TOMBSTONE_MEMBER),
        true => object.string(bytes).map(|_| bytes),
        false => None,
    }
}

fn fits(object: &Object, members: &[&str], payload: &str) -> bool {
    match stand_in(object, payload) {
        Some(stand_in) => object.has_only(&[members, &[stand_in]].concat()),
        None => object.has_only(members),
    }
}

fn other<'a>(name: &str, value: &'a RawValue) -> (Cow<'a, str>, Value<'a>) {
    let name = exact::keep(["envelope_", name].concat().into());
    (name, Value::Json(value))
}

/// From `<prefix>outbox_<name>:<id>:0` to the other formats' `<prefix><name>:<id>`.
fn generated_id(dedup_key: &str, outbox: Option<Cow<str>>) -> Option<String> {
    let (named, id) = dedup_key.strip_suffix(":0")?.rsplit_once(':')?;
    let outbox = outbox.as_deref().or(named.strip_prefix("outbox_"))?;
    let prefix = named.strip_suffix(outbox)?.strip_suffix("outbox_")?;
    Some(format!("{prefix}{outbox}:{id}"))
}

fn from_base64(encoded: &str) -> Result<Vec<u8>> {
    BASE64_STANDARD.decode(encoded).map_err(|error| {
        let cause = format!("the event's data is not base64: {error}");
        refusal(cause, "send it in the standard alphabet, with padding")
    })
}

/// The payload for data that a wrapper holds as base64.
pub fn binary_data(encoded: &str, content_type: &str, bodies: Bodies) -> Result<String> {
    let bytes = from_base64(encoded)?;
    if bytes.is_empty() && bodies == Bodies::Any {
        return Ok(exact::payload(&bytes));
    }
    let body = Body {
        bytes: &bytes,
        content_type,
        encoding: "",
    };
    match content::of_event_data(&body, bodies)? {
        Content::Json { text, .. } => match object::check(&text) {
            Ok(()) => Ok(text.into_owned()),
            Err(error) => Err(body.not_json(&error)),
        },
        Content::Other(payload) => Ok(payload),
    }
}
