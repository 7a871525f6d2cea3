//! The format `debezium`: what Debezium's outbox event router and Kafka Connect's converters send.

mod schema;
#[cfg(test)]
mod tests;

use std::borrow::Cow;

pub use schema::Schema;
use schema::Value;

use super::{Alphabet, Binding, Event, Record, Template, body, json::Writer};
use crate::message::Kind;

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub enum Converter {
    #[default]
    String,
    Json,
    JsonWithSchema,
    Bytes,
}

impl Converter {
    pub const NAMES: &[(&str, Self)] = &[
        ("string", Self::String),
        ("json", Self::Json),
        ("json_with_schema", Self::JsonWithSchema),
        ("bytes", Self::Bytes),
    ];

    pub fn name(self) -> &'static str {
        let found = Self::NAMES.iter().find(|(_, other)| *other == self);
        found.map_or("", |(name, _)| name)
    }

    pub fn writes_json(self) -> bool {
        matches!(self, Self::Json | Self::JsonWithSchema)
    }

    fn write(self, schema: impl FnOnce(&mut Writer), value: impl FnOnce(&mut Writer)) -> Vec<u8> {
        let mut bytes = Vec::new();
        let out = &mut Writer(&mut bytes);
        if self == Self::JsonWithSchema {
            schema(out.raw("{\"schema\":"));
            value(out.raw("},\"payload\":"));
            out.raw("}");
        } else {
            value(out);
        }
        bytes
    }
}

/// A header of the message, which the router places as it would a column.
#[derive(Debug, Clone)]
pub struct Field {
    pub header: String,
    pub name: String,
    pub schema: Schema,
}

/// The default is the payload and the key as they are, with all of the message's headers.
#[derive(Debug, Clone, Default)]
pub struct Router {
    pub converter: Converter,
    pub key_converter: Converter,
    pub key_schema: Option<Schema>,
    pub value_schema: Option<Schema>,
    /// If set, the record has `id` and these, and no other but those of a trace.
    pub extra_headers: Option<Vec<Field>>,
    /// With any, the value is a struct of the payload and these.
    pub envelope_fields: Vec<Field>,
    pub envelope_name: Option<Template>,
    /// A payload that is JSON goes into the converter's JSON as that, and not as a string.
    pub expand_json: bool,
    /// A NULL or blank payload goes through the converter like any other.
    pub converts_empty: bool,
}

impl<'a> Event<'a> {
    pub(super) fn route(&self, record: &mut Record<'a>, binding: Binding) {
        let router = &self.encoder.router;
        if let Some(fields) = &router.extra_headers {
            self.place_headers(fields, record, binding);
            // Elsewhere an empty key is none. Connect hashes it like any other.
            let given = || self.message.header("aggregate_id");
            record.key = record.key.take().or_else(given);
        } else {
            record.set("id", record.event_id.clone());
        }
        record.key = self.convert_key(record.key.take());
        self.convert_value(record);
    }

    fn place_headers(&self, fields: &'a [Field], record: &mut Record<'a>, binding: Binding) {
        let mut traces = std::mem::take(&mut record.headers);
        traces.retain(|(name, _)| {
            matches!(&**name, "traceparent" | "tracestate")
                && fields.iter().all(|field| field.name != *name)
        });
        record.headers.push(("id".into(), record.event_id.clone()));
        for field in fields {
            let text = self.field(field).into_text();
            if text.is_none() && binding == Binding::Kafka {
                record.valueless.push(record.headers.len());
            } else if text.is_none() {
                continue;
            }
            (record.headers).push(((&field.name).into(), text.unwrap_or_default()));
        }
        record.headers.extend(traces);
    }

    fn field(&self, field: &'a Field) -> Value<'a> {
        field.schema.of_text(self.message.header(&field.header))
    }

    /// A key as the pipeline's converter writes it.
    pub fn convert_key(&self, key: Option<Cow<'a, str>>) -> Option<Cow<'a, str>> {
        static USUAL: [Schema; 2] = [Schema::string(false), Schema::string(true)];
        let router = &self.encoder.router;
        let schema = (router.key_schema.as_ref()).unwrap_or(&USUAL[usize::from(key.is_none())]);
        let value = schema.of_text(key);
        if !router.key_converter.writes_json() {
            return value.into_text();
        }
        let json = (router.key_converter).write(|out| schema.open(out), |out| value.write(out));
        String::from_utf8(json).ok().map(Cow::Owned)
    }

    fn convert_value(&self, record: &mut Record<'a>) {
        let (router, message) = (&self.encoder.router, self.message);
        let writes_json = router.converter.writes_json();
        if !writes_json && router.value_schema.is_none() {
            return;
        }
        let schema = match (&router.value_schema, message.kind()) {
            (Some(schema), _) => Cow::Borrowed(schema),
            (None, Kind::Bytes) => Cow::Owned(Schema::bytes()),
            (None, _) => Cow::Owned(Schema::json()),
        };
        let body = (message.kind() != Kind::Tombstone).then(|| message.payload());
        let mut value = schema.of_body(body);
        let is_empty = match &value {
            Value::Text(text) => text.bytes().all(|byte| byte <= b' '),
            other => *other == Value::Null,
        };
        if is_empty && !router.converts_empty {
            return record.set_body(Kind::Tombstone, Vec::new());
        }
        if !writes_json {
            if let (None, Some(default)) = (body, value.into_text()) {
                record.set_body(Kind::Bytes, default.into_owned());
            }
            return;
        }
        if router.expand_json
            && let Value::Text(text) = &value
            && text.starts_with(['{', '['])
            && let Some(json) = body::on_one_line(text.as_bytes())
        {
            value = Value::Json(json.into_owned().into());
        }
        let json = match router.envelope_fields.is_empty() {
            true => (router.converter).write(|out| schema.open(out), |out| value.write(out)),
            false => (router.converter).write(
                |out| self.open_envelope_schema(&schema, out),
                |out| self.write_struct(&value, out),
            ),
        };
        record.set_body(Kind::Json, json);
    }

    fn open_envelope_schema(&self, payload: &Schema, out: &mut Writer) {
        let router = &self.encoder.router;
        payload.open(out.raw("{\"type\":\"struct\",\"fields\":["));
        out.raw(",\"field\":\"payload\"}");
        for field in &router.envelope_fields {
            field.schema.open(out.raw(","));
            out.raw(",\"field\":").java_string(&field.name).raw("}");
        }
        out.raw("],\"optional\":false");
        if let Some(name) = &router.envelope_name {
            (out.raw(",\"name\":")).java_string(&name.render(self, Alphabet::Any));
        }
    }

    fn write_struct(&self, payload: &Value, out: &mut Writer) {
        payload.write(out.raw("{\"payload\":"));
        for field in &self.encoder.router.envelope_fields {
            (self.field(field)).write(out.raw(",").java_string(&field.name).raw(":"));
        }
        out.raw("}");
    }
}
