//! Kafka Connect's schemas, and the values that a column's text has under them.

use std::borrow::Cow;

use serde::Deserialize;
use serde_json::{Map, Value as Json};

use crate::format::json::Writer;

/// As Connect's JSON converter writes it, and `tide.connect_schema` gives it for a column.
#[derive(Debug, Clone, PartialEq, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Schema {
    #[serde(rename = "type")]
    kind: Type,
    #[serde(default)]
    optional: bool,
    name: Option<String>,
    version: Option<i64>,
    parameters: Option<Map<String, Json>>,
    default: Option<Json>,
}

#[derive(Debug, Clone, Copy, PartialEq, Deserialize)]
#[serde(rename_all = "lowercase")]
enum Type {
    String,
    Bytes,
    Boolean,
    Int16,
    Int32,
    Int64,
}

#[derive(Debug, Clone, PartialEq)]
pub enum Value<'a> {
    Null,
    Text(Cow<'a, str>),
    /// A number, a boolean or an expanded payload.
    Json(Cow<'a, [u8]>),
    Bytes(Cow<'a, [u8]>),
}

impl Schema {
    const fn plain(kind: Type, optional: bool) -> Self {
        Self {
            kind,
            optional,
            name: None,
            version: None,
            parameters: None,
            default: None,
        }
    }

    pub const fn string(optional: bool) -> Self {
        Self::plain(Type::String, optional)
    }

    pub const fn bytes() -> Self {
        Self::plain(Type::Bytes, true)
    }

    pub fn json() -> Self {
        Self {
            name: Some("io.debezium.data.Json".into()),
            version: Some(1),
            ..Self::string(true)
        }
    }

    /// A body stays bytes if it is not text, whatever the schema: nothing is replaced.
    pub fn of_body<'a>(&'a self, body: Option<&'a [u8]>) -> Value<'a> {
        match body.map(|bytes| (bytes, str::from_utf8(bytes))) {
            None => self.of_text(None),
            Some((_, Ok(text))) if self.kind != Type::Bytes => self.of_text(Some(text.into())),
            Some((bytes, _)) => Value::Bytes(bytes.into()),
        }
    }

    /// From a header as an attached table writes it. Text that the schema does not fit stays text.
    pub fn of_text<'a>(&'a self, text: Option<Cow<'a, str>>) -> Value<'a> {
        let Some(text) = text else {
            // Connect reads a NULL as the column's default.
            return match &self.default {
                None => Value::Null,
                Some(Json::String(text)) => Value::Text(text.into()),
                Some(other) => Value::Json(other.to_string().into_bytes().into()),
            };
        };
        self.convert(&text).unwrap_or(Value::Text(text))
    }

    fn convert(&self, text: &str) -> Option<Value<'static>> {
        let number = |number: i64| Value::Json(number.to_string().into_bytes().into());
        let in_utc = || {
            let civil = text.trim_end_matches('Z').parse().ok()?;
            jiff::tz::Offset::UTC.to_timestamp(civil).ok()
        };
        let name = self.name.as_deref().unwrap_or_default();
        Some(match (self.kind, name.strip_prefix("io.debezium.time.")) {
            (_, Some("ZonedTimestamp")) => {
                Value::Text(format!("{:.6}", text.parse::<jiff::Timestamp>().ok()?).into())
            }
            (_, Some("MicroTimestamp")) => number(in_utc()?.as_microsecond()),
            (_, Some("Timestamp")) => number(in_utc()?.as_millisecond()),
            (_, Some("Date")) => number(in_utc()?.as_second().div_euclid(86_400)),
            (Type::String, _) => return None,
            (Type::Bytes, _) => Value::Bytes(hex::decode(text.strip_prefix("\\x")?).ok()?.into()),
            (Type::Boolean, _) => Value::Json(match text {
                "t" | "true" => b"true"[..].into(),
                "f" | "false" => b"false"[..].into(),
                _ => return None,
            }),
            (Type::Int16 | Type::Int32 | Type::Int64, _) => number(text.parse().ok()?),
        })
    }

    /// Without the closing brace, since a struct's field has one more member. The order is Connect's.
    pub(super) fn open(&self, out: &mut Writer) {
        let kind = format!("{:?}", self.kind).to_lowercase();
        out.raw("{\"type\":").string(&kind).raw(",\"optional\":");
        out.raw(if self.optional { "true" } else { "false" });
        if let Some(name) = &self.name {
            out.raw(",\"name\":").java_string(name);
        }
        if let Some(version) = self.version {
            out.raw(",\"version\":").number(version);
        }
        if let Some(parameters) = &self.parameters {
            out.raw(",\"parameters\":");
            out.raw(Json::from(parameters.clone()).to_string());
        }
        if self.default.is_some() {
            self.of_text(None).write(out.raw(",\"default\":"));
        }
    }
}

impl<'a> Value<'a> {
    pub(super) fn write(&self, out: &mut Writer) {
        match self {
            Self::Null => out.raw("null"),
            Self::Text(text) => out.java_string(text),
            Self::Json(json) => out.raw(json),
            Self::Bytes(bytes) => out.base64(bytes),
        };
    }

    /// As Connect writes a header.
    pub(super) fn into_text(self) -> Option<Cow<'a, str>> {
        use base64::prelude::{BASE64_STANDARD, Engine};
        match self {
            Self::Null => None,
            Self::Text(text) => Some(text),
            Self::Json(json) => Some(String::from_utf8_lossy(&json).into_owned().into()),
            Self::Bytes(bytes) => Some(BASE64_STANDARD.encode(bytes).into()),
        }
    }
}

impl Writer<'_> {
    /// With Jackson's escapes: upper-case digits, and a pair for a character beyond 16 bits. A key
    /// that differed in one byte would go to another partition.
    pub(super) fn java_string(&mut self, text: &str) -> &mut Self {
        self.raw("\"");
        let is_escaped = |c| matches!(c, '\0'..' ' | '"' | '\\' | '\u{10000}'..);
        let mut written = 0;
        for (at, found) in text.match_indices(is_escaped) {
            self.raw(&text[written..at]);
            written = at + found.len();
            match found {
                "\"" | "\\" | "\n" | "\r" | "\t" | "\u{8}" | "\u{c}" => _ = self.fragment(found),
                _ => (found.encode_utf16()).for_each(|unit| _ = self.raw(format!("\\u{unit:04X}"))),
            }
        }
        self.raw(&text[written..]).raw("\"")
    }
}
