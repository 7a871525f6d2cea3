//! Finds the events in a message: takes off its wrappers, and splits an array.

use std::borrow::Cow;

use super::{
    body::Body,
    columns::{Event, Message},
    connect::{self, WithSchema},
    content::{self, Content},
    envelope::Envelope,
    headers::{Headers, Role, Value},
    object::{self, Object},
    refusal::{MAX_BYTES, refusal},
    row::{IdKind, Remark, Row},
    rules::{Bodies, Rules},
    sns,
};
use crate::{
    error::{Error, Result},
    format::{Incoming, Sender, TOMBSTONE, body::TOMBSTONE_HEADER},
};

/// Each row gets a copy of the headers, so the rows of an array can outweigh it many times.
const MAX_WEIGHT: usize = 2 * MAX_BYTES;

/// One row, or one for each event of an array. An error is the message's fault.
pub fn decode(incoming: &Incoming, rules: &Rules) -> Result<Vec<Row>> {
    read(incoming, rules, true)
}

struct Reader<'a> {
    message: Message<'a>,
    body: &'a Body<'a>,
    /// The body is declared to be one or more CloudEvents.
    is_structured: bool,
    /// The body is the payload, whatever it may look like.
    is_payload: bool,
    /// The body was in a wrapper, which holds no envelope.
    is_unwrapped: bool,
    /// Debezium's outbox router may have put other columns beside the payload.
    may_be_routers: bool,
}

fn read(incoming: &Incoming, rules: &Rules, is_outermost: bool) -> Result<Vec<Row>> {
    let body = Body::of(incoming);
    let mut headers = Headers::new(incoming.named_values());
    let is_structured = body.media_type().starts_with("application/cloudevents");
    let is_event_data = headers.has(Role::CloudEventId) && !is_structured;
    let has_id = headers.has(Role::EventId) || is_event_data;
    let sender = incoming.sender;
    if sender.is_signed() {
        headers.distrust();
    }
    let has_id_in_body = sender.is_signed() && sender != Sender::StandardWebhooks;
    let is_payload = has_id && !is_structured && !has_id_in_body;

    let is_marked = |name| headers.exactly(name).is_some();
    let is_tombstone =
        body.bytes.is_empty() && (is_marked(TOMBSTONE) || is_marked(TOMBSTONE_HEADER));
    let content = match (is_tombstone, is_event_data) {
        (true, _) => None,
        (_, true) => Some(content::of_event_data(&body, rules.bodies)?),
        (_, false) => Some(content::of_message(&body, rules.bodies)?),
    };
    let mut message = Message {
        incoming,
        rules,
        headers,
        has_converted_key: false,
        has_routers_schema: false,
    };
    message.has_converted_key = (rules.unwrap).unwrap_or(message.is_routed() && !is_payload);
    let (text, schema_id) = match content {
        Some(Content::Json { text, schema_id }) => (text, schema_id),
        Some(Content::Other(payload)) => {
            if !body.encoding.is_empty() {
                let encoding = Value::Text(body.encoding.into());
                message.headers.note("content-encoding", encoding);
            }
            return Ok(vec![unread(&message, Some(payload))]);
        }
        None => {
            let may_unwrap = rules.unwrap.unwrap_or(!is_payload);
            let has_routers_id = may_unwrap && message.headers.has(Role::DebeziumId);
            let key = incoming.key.as_deref().unwrap_or_default();
            message.has_converted_key |=
                rules.bodies != Bodies::Bytes && connect::shows_converter(key, has_routers_id);
            return Ok(vec![unread(&message, None)]);
        }
    };
    if let Some(id) = schema_id {
        (message.headers).note("schema_registry_id", Value::Text(id.to_string().into()));
        message.has_converted_key = true;
    }
    let reader = Reader {
        message,
        body: &body,
        is_structured,
        is_payload,
        is_unwrapped: false,
        may_be_routers: false,
    };
    reader.unwrap(&text, is_outermost)
}

/// The row of a payload that has no fields to read.
fn unread(message: &Message, payload: Option<String>) -> Row {
    let envelope = Envelope {
        payload: payload.map(Into::into),
        ..Envelope::default()
    };
    message.row(Event {
        envelope,
        members: &Object::default(),
        index: None,
    })
}

impl<'a> Reader<'a> {
    fn unwrap(mut self, text: &'a str, is_outermost: bool) -> Result<Vec<Row>> {
        let (incoming, rules) = (self.message.incoming, self.message.rules);
        let is_asked = rules.unwrap == Some(true);
        if self.is_payload && !is_asked && !rules.names_a_field() {
            return self.whole(text).map(|row| vec![row]);
        }
        let members = self.members(text)?;
        let is_notification = is_outermost && sns::is_notification(&members);
        if is_notification && is_asked {
            let rows = read(&sns::unwrap(&members, incoming), rules, false)?;
            return Ok(inseparable(rows, None));
        }

        let may_unwrap = rules.unwrap.unwrap_or(!self.is_payload);
        let with_schema = WithSchema::of(&members).filter(|_| may_unwrap);
        // The router can be given other topics, but it always sends the header `id`.
        let has_id = self.message.headers.has(Role::DebeziumId);
        let is_json_column = with_schema.as_ref().is_some_and(WithSchema::is_json_column);
        self.message.has_routers_schema = is_json_column;
        let is_routers = is_asked
            || self.message.is_routed()
            || is_json_column
            || (with_schema.is_some() && has_id);
        let inner = match &with_schema {
            Some(wrapped) if is_routers => {
                (self.message.headers).note("connect_schema", Value::Json(wrapped.schema));
                Some(wrapped.value(rules.bodies)?)
            }
            None if is_routers && may_unwrap => connect::json_in_string(text, false)?.map(Some),
            _ => None,
        };
        // What a string spelled is the payload itself.
        let was_string = matches!(inner, Some(Some(Cow::Owned(_))));
        self.may_be_routers = is_routers && may_unwrap && has_id && !was_string;
        if let Some(inner) = inner {
            (self.is_unwrapped, self.message.has_converted_key) = (true, true);
            let rows = match &inner {
                Some(inner) => self.rows(inner, &self.members(inner)?)?,
                None => vec![unread(&self.message, None)],
            };
            return Ok(inseparable(rows, Some(text)));
        }

        let mut rows = self.rows(text, &members)?;
        if let ([row], None) = (&mut rows[..], rules.unwrap) {
            (row.remarks).extend(is_notification.then_some(Remark::InSnsNotification));
            row.remarks
                .extend(with_schema.map(|_| Remark::InConnectSchema));
        }
        Ok(rows)
    }

    /// Those of an object, which is then known to be JSON; none for anything else.
    fn members(&self, text: &'a str) -> Result<Object<'a>> {
        match text.starts_with('{') {
            true => Object::parse(text).map_err(|error| self.body.not_json(&error)),
            false => Ok(Object::default()),
        }
    }

    fn whole(&self, text: &'a str) -> Result<Row> {
        object::check(text).map_err(|error| self.body.not_json(&error))?;
        Ok(unread(&self.message, Some(text.into())))
    }

    fn rows(&self, text: &'a str, members: &Object<'a>) -> Result<Vec<Row>> {
        let split = match text.as_bytes().first() {
            Some(b'{') => Some(vec![self.row(text, members, None)?]),
            Some(b'[') => self.split(text)?,
            _ => None,
        };
        split.map_or_else(|| Ok(vec![self.whole(text)?]), Ok)
    }

    fn row(&self, text: &'a str, members: &Object<'a>, index: Option<usize>) -> Result<Row> {
        let rules = self.message.rules;
        // An object that has the configured id is the event, unless it is declared as an envelope.
        let has_id = (rules.id_field.as_deref()).is_some_and(|path| members.find(path).is_some());
        let opened = match self.may_hold_envelopes() && (self.is_structured || !has_id) {
            true => Envelope::open(members, rules.bodies)?,
            false => None,
        };
        let routers = match opened.is_none() && self.may_be_routers && index.is_none() {
            true => Envelope::routers(members)?,
            false => None,
        };
        let former_payload = routers.as_ref().map(|_| text.to_owned());
        let envelope = opened
            .or(routers)
            .unwrap_or_else(|| match self.is_payload && !has_id {
                true => Envelope::bare(text),
                false => Envelope::plain(text, members),
            });
        let row = self.message.row(Event {
            envelope,
            members,
            index,
        });
        Ok(Row {
            former_payload,
            ..row
        })
    }

    fn may_hold_envelopes(&self) -> bool {
        !self.is_payload && !self.is_unwrapped
    }

    /// None for an array that is one payload: without `id_field`, only a declared batch and an
    /// array of nothing but envelopes are split.
    fn split(&self, text: &'a str) -> Result<Option<Vec<Row>>> {
        let rules = self.message.rules;
        let is_asked = rules.id_field.is_some() || self.is_structured;
        let may_be_batch = text[1..].trim_start().starts_with('{');
        if !(is_asked || (may_be_batch && self.may_hold_envelopes())) {
            return Ok(None);
        }
        // More than this many cannot be within the weight.
        let elements = object::elements(text, MAX_WEIGHT / size_of::<Row>() + 1);
        let elements = elements.map_err(|error| self.body.not_json(&error))?;
        let (mut rows, mut weight) = (Vec::new(), 0);
        for (index, element) in elements.into_iter().enumerate() {
            let (members, index) = (&Object::parse(element).unwrap_or_default(), Some(index));
            let mut row = match is_asked {
                true => self.row(element, members, index)?,
                false => match Envelope::open_batched(members, rules.bodies)? {
                    Some(envelope) => self.message.row(Event {
                        envelope,
                        members,
                        index,
                    }),
                    None => return Ok(None),
                },
            };
            // Alone, an element without an id would take the whole message's as its own.
            row.element = Some(match row.id_kind {
                IdKind::Own => element.to_owned(),
                _ => format!("[{element}]"),
            });
            weight += row.weight();
            if weight > MAX_WEIGHT {
                return Err(too_many());
            }
            rows.push(row);
        }
        Ok(Some(rows))
    }
}

fn too_many() -> Error {
    let cause = "the array holds more events than can be stored at once";
    refusal(cause, "send them in smaller arrays")
}

/// Rows from inside a wrapper, which a dead letter must keep whole.
fn inseparable(mut rows: Vec<Row>, wrapped: Option<&str>) -> Vec<Row> {
    rows.iter_mut().for_each(|row| row.element = None);
    if let ([row], Some(wrapped)) = (&mut rows[..], wrapped) {
        row.former_payload = Some(wrapped.to_owned());
    }
    rows
}
