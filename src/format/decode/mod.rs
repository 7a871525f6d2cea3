//! From the bytes that a source received to inbox rows.
//!
//! `body` makes JSON text of the bytes, `envelope` takes off a format's wrapping, and `headers`
//! says what the rest means. A payload is checked and never parsed, so numbers keep every digit.

mod body;
mod envelope;
mod form;
mod headers;
mod object;
#[cfg(test)]
mod tests;

pub use body::{MAX_BYTES, Wide};
use envelope::Envelope;
use headers::{Headers, Role};
use object::Object;

use crate::{
    error::{Error, Result},
    format::Incoming,
};

#[derive(Debug, Clone, PartialEq)]
pub struct Row {
    pub event_id: String,
    /// The message brought no id, so `event_id` is a fresh one.
    pub id_is_generated: bool,
    pub event_type: Option<String>,
    pub source: String,
    pub aggregate_id: Option<String>,
    pub trace_id: Option<String>,
    /// JSON.
    pub payload: String,
    /// A JSON object.
    pub headers: String,
    /// This event's part of the body, where that held several.
    pub element: Option<String>,
}

impl Row {
    pub fn weight(&self) -> usize {
        let element = self.element.as_ref().map_or(0, String::len);
        self.payload.len() + self.headers.len() + element + size_of::<Self>()
    }
}

/// One row, or one for each envelope of an array. An error is the message's fault.
pub fn decode(incoming: &Incoming) -> Result<Vec<Row>> {
    let text = body::json_text(incoming)?;
    let headers = Headers::new(&incoming.headers);
    let unreadable = |error| body::not_json(incoming, &error);
    let row = |envelope| row(incoming, headers.clone(), envelope);

    // These say that the body is the payload, whatever that may look like.
    let has_id = headers.has(Role::EventId) || headers.has(Role::CloudEventId);
    if has_id && !body::media_type(incoming).starts_with("application/cloudevents") {
        object::check(&text).map_err(unreadable)?;
        return Ok(vec![row(Envelope::bare(&text))]);
    }
    if text.starts_with('{') {
        let object = Object::parse(&text).map_err(unreadable)?;
        let envelope = Envelope::open(&object)?;
        let plain = || Envelope::plain(&text, &object);
        return Ok(vec![row(envelope.unwrap_or_else(plain))]);
    }

    let elements = object::elements(&text).map_err(unreadable)?;
    let (mut rows, mut weight) = (Vec::new(), 0);
    for element in &elements {
        let object = Object::parse(element.get()).unwrap_or_default();
        match Envelope::open_batched(&object)? {
            Some(envelope) => rows.push(Row {
                element: Some(element.get().to_owned()),
                ..row(envelope)
            }),
            None => break,
        }
        // Each row gets a copy of the headers, so rows can outweigh the body many times.
        weight += rows.last().map_or(0, Row::weight);
        if weight > 2 * MAX_BYTES {
            let cause = "the array holds more events than can be stored at once";
            return Err(refusal(cause, "send them in smaller arrays"));
        }
    }
    match !rows.is_empty() && rows.len() == elements.len() {
        true => Ok(rows),
        false => Ok(vec![row(Envelope::bare(&text))]),
    }
}

/// A string or number in the body. `path` is a member's name, or names joined by dots.
pub fn field(incoming: &Incoming, path: &str) -> Option<String> {
    let text = body::json_text(incoming).ok()?;
    let (mut object, mut path) = (Object::parse(&text).ok()?, path);
    loop {
        if let Some(found) = object.scalar(path) {
            return Some(found.into_owned());
        }
        let (name, rest) = path.split_once('.')?;
        (object, path) = (Object::parse(object.get(name)?.get()).ok()?, rest);
    }
}

/// The event id that these headers give by themselves.
pub fn header_id(headers: &[(String, String)]) -> Option<String> {
    let headers = Headers::new(headers);
    headers.event_id().map(|id| headers.qualify(&id))
}

/// Keeps headers from deciding the event id, for when they are less to be trusted than `id`.
/// Without one, only an envelope can give the id.
pub fn pin_id(headers: &mut Vec<(String, String)>, id: Option<String>) {
    if id.is_none() || header_id(headers) != id {
        let names_event =
            |name: &str| matches!(headers::role(name), Some(Role::EventId | Role::EventSource));
        headers.retain(|(name, _)| !names_event(name));
        headers.extend(id.map(|id| ("event_id".to_owned(), id)));
    }
}

/// Whether a header only says how to read the body, and so is not part of the event.
pub fn describes_body(name: &str) -> bool {
    ["content-type", "content-encoding", "content-length"]
        .iter()
        .any(|other| name.eq_ignore_ascii_case(other))
}

fn row<'a>(incoming: &'a Incoming, mut headers: Headers<'a>, envelope: Envelope<'a>) -> Row {
    headers.extend(envelope.headers);
    let first = |roles: &[Role]| roles.iter().find_map(|role| headers.get(*role));
    // Anywhere else a header of this name may well be an order's number, shared by many events.
    let is_routed = incoming.source.starts_with("outbox.event.");
    let debezium_id = || headers.get(Role::DebeziumId).filter(|_| is_routed);
    let sent_id = envelope.event_id.or_else(|| headers.event_id());
    let event_id = (sent_id.or_else(debezium_id))
        .map(|id| headers.qualify(&id))
        .or_else(|| incoming.fallback_id.clone().filter(|id| !id.is_empty()));

    let event_type = first(&[Role::EventType, Role::CloudEventType]);
    let key = envelope.key.or(incoming.key.as_deref().map(Into::into));
    let aggregate_id = first(&[Role::AggregateId, Role::Key])
        .or(key.filter(|key| !key.is_empty()))
        .or_else(|| headers.get(Role::Subject));
    let trace_id = headers.get(Role::TraceId).or_else(|| {
        let parent = headers.get(Role::Traceparent)?;
        trace_of(&parent).map(|id| id.to_owned().into())
    });
    let storable = |text: std::borrow::Cow<str>| headers::without_nul(&text).into_owned();
    Row {
        id_is_generated: event_id.is_none(),
        event_id: event_id.unwrap_or_else(fresh_id),
        event_type: event_type.or(envelope.event_type).map(storable),
        source: storable(envelope.source.unwrap_or((&incoming.source).into())),
        aggregate_id: aggregate_id.map(storable),
        trace_id: trace_id.map(storable),
        payload: envelope.payload.into_owned(),
        headers: headers.to_json(),
        element: None,
    }
}

/// Ordered by time, so that they go to the end of the inbox's index.
pub fn fresh_id() -> String {
    uuid::Uuid::now_v7().to_string()
}

/// The trace id in a W3C `traceparent`: `<version>-<trace>-<parent>-<flags>`.
fn trace_of(traceparent: &str) -> Option<&str> {
    let trace = traceparent.split('-').nth(1)?;
    let is_hex = trace.len() == 32 && trace.bytes().all(|byte| byte.is_ascii_hexdigit());
    (is_hex && trace.bytes().any(|byte| byte != b'0')).then_some(trace)
}

fn refusal(cause: impl Into<String>, fix: &str) -> Error {
    Error::rejected(cause).with_fix(fix)
}
