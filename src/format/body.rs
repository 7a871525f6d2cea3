//! Bytes and tombstones, where a protocol or an envelope has no place for them.

use std::borrow::Cow;

use base64::prelude::{BASE64_STANDARD, Engine};
use serde::de::IgnoredAny;

use super::json::Writer;
use crate::message::{Kind, Message};

/// With an empty body, this header makes a tombstone where the protocol has none of its own.
pub const TOMBSTONE_HEADER: &str = "pg-tide-tombstone";
/// The same in an envelope, whose payload is then null.
pub const TOMBSTONE_MEMBER: &str = "tombstone";
/// The same in a structured CloudEvent, which then has no data.
pub const TOMBSTONE_ATTRIBUTE: &str = "pgtidetombstone";

pub const JSON: &str = "application/json";
pub const UNTYPED: &str = "application/octet-stream";

/// `tide._declares_json` decides the same in SQL.
pub fn is_json_type(content_type: &str) -> bool {
    let media_type = content_type.split(';').next().unwrap_or_default();
    let last = media_type.trim_end().rsplit_once(['/', '+']);
    last.is_some_and(|(_, last)| last.eq_ignore_ascii_case("json"))
}

/// A header that says how to read a message's bytes, in whatever case it was written.
pub fn describing<'a>(message: &'a Message, wanted: &str) -> Option<Cow<'a, str>> {
    let mut found = None;
    message.each_header(|name, value| {
        if name.eq_ignore_ascii_case(wanted) {
            found = value.text().filter(|text| !text.is_empty());
        }
    });
    found
}

/// The payload on one line, if it is JSON: published as that, or as bytes that are rightly declared so.
pub fn as_json(message: &Message) -> Option<Cow<'_, [u8]>> {
    match message.kind() {
        Kind::Json => Some(message.payload().into()),
        Kind::Tombstone => None,
        Kind::Bytes => describing(message, "content-type")
            .filter(|declared| is_json_type(declared))
            .and_then(|_| on_one_line(message.payload())),
    }
}

/// None unless it is JSON, where a line break can only be white space.
pub(super) fn on_one_line(bytes: &[u8]) -> Option<Cow<'_, [u8]>> {
    let text = str::from_utf8(bytes).ok()?;
    serde_json::from_str::<IgnoredAny>(text).ok()?;
    let text = text.trim_ascii();
    Some(match text.contains(['\n', '\r']) {
        true => text.replace(['\n', '\r'], " ").into_bytes().into(),
        false => text.as_bytes().into(),
    })
}

impl Writer<'_> {
    pub fn base64(&mut self, bytes: &[u8]) -> &mut Self {
        self.raw("\"").raw(BASE64_STANDARD.encode(bytes)).raw("\"")
    }

    /// An envelope's member for the payload. What is not JSON stands beside it and not in it, so that
    /// no payload can be taken for that.
    pub fn payload(&mut self, name: &str, message: &Message) -> &mut Self {
        self.raw("\"").raw(name).raw("\":");
        match (as_json(message), message.kind()) {
            (Some(json), _) => self.raw(json),
            (None, Kind::Tombstone) => self.raw("null,").string(TOMBSTONE_MEMBER).raw(":true"),
            (None, _) => {
                self.raw("null,\"").raw(name).raw("_base64\":");
                self.base64(message.payload())
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn member(headers: &str, body: Option<&[u8]>) -> String {
        let mut out = Vec::new();
        Writer(&mut out).payload("payload", &Message::sample_body(headers, body));
        String::from_utf8(out).unwrap()
    }

    #[test]
    fn bytes_are_json_only_if_they_are_declared_so_and_parse() {
        let json = r#"{"Content-Type": "application/vnd.shop+JSON ; charset=utf-8"}"#;
        assert_eq!(member(json, Some(b"[1,\n2]\n")), r#""payload":[1, 2]"#);
        let as_bytes = r#""payload":null,"payload_base64":"WzEs""#;
        assert_eq!(member(json, Some(b"[1,")), as_bytes);
        let as_bytes = r#""payload":null,"payload_base64":"WzFd""#;
        assert_eq!(member("{}", Some(b"[1]")), as_bytes);
        assert_eq!(member(json, None), r#""payload":null,"tombstone":true"#);
    }
}
