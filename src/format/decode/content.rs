//! Decides whether a body is taken as JSON, as text or as bytes.

use std::borrow::Cow;

use super::{
    body::{Body, FORM, after_registry_prefix},
    charset,
    object::{self, Object},
    refusal::{check_depth, check_size, refusal},
    rules::Bodies,
};
use crate::{error::Result, format::exact};

pub enum Content<'a> {
    /// Not checked yet: whoever looks into it does that on the way.
    Json {
        text: Cow<'a, str>,
        schema_id: Option<u64>,
    },
    /// The finished payload of a body that is not JSON.
    Other(String),
}

pub fn of_message<'a>(body: &Body<'a>, bodies: Bodies) -> Result<Content<'a>> {
    read(body, bodies, false)
}

/// A CloudEvent's data, which may be missing or of any type.
pub fn of_event_data<'a>(body: &Body<'a>, bodies: Bodies) -> Result<Content<'a>> {
    match body.bytes.is_empty() && bodies != Bodies::Bytes {
        true => Ok(Content::Other("null".into())),
        false => read(body, bodies, true),
    }
}

fn read<'a>(body: &Body<'a>, bodies: Bodies, is_event_data: bool) -> Result<Content<'a>> {
    check_size(body.bytes)?;
    let as_bytes = || Content::Other(exact::payload(body.bytes));
    if bodies == Bodies::Bytes {
        return Ok(as_bytes());
    }
    let (text, schema_id) = match after_registry_prefix(body.bytes) {
        Some((id, json)) => check_depth(json).map(|()| (Ok(json.into()), Some(id)))?,
        None => (body.json_text()?, None),
    };
    let is_structure = text.as_ref().is_ok_and(|text| text.starts_with(['{', '[']));
    if bodies == Bodies::Json && is_structure && !is_event_data {
        return text.map(|text| Content::Json { text, schema_id });
    }

    let media_type = body.media_type();
    let is_undeclared = media_type.is_empty() || media_type == FORM;
    let means_json = media_type.contains("json") || (is_undeclared && is_structure);
    let format = body.binary_format();
    let takes_any = bodies == Bodies::Any || (is_event_data && !means_json && format.is_none());
    // `0` and `true` are JSON, but they are not meant as that where another type is declared.
    let is_other_scalar =
        !(is_structure || means_json || is_undeclared) && (is_event_data || format.is_some());
    if !takes_any {
        return match text {
            Ok(text) if !is_other_scalar => Ok(Content::Json { text, schema_id }),
            Ok(_) => Err(body.not_json(&serde::de::Error::custom("it is binary"))),
            Err(error) => Err(body.refuse(error)),
        };
    }
    if let Ok(text) = text
        && !is_other_scalar
        && object::check(&text).is_ok()
        && !looks_like_bytes(&text)
    {
        return Ok(Content::Json { text, schema_id });
    }
    let is_text = is_undeclared || media_type.starts_with("text/") || media_type.ends_with("xml");
    let string = (is_event_data && is_text).then(|| as_string(body));
    Ok(string.flatten().map_or_else(as_bytes, Content::Other))
}

/// The payload for a message of an outbox's, whose kind is known and need not be guessed. `json` is
/// the body if it was published as JSON.
pub fn of_published(bytes: &[u8], json: Option<&str>, bodies: Bodies) -> Result<String> {
    match (json, bodies) {
        (Some(json), Bodies::Json) => Ok(json.into()),
        (Some(json), Bodies::Any) if !looks_like_bytes(json) => Ok(json.into()),
        (None, Bodies::Json) => Err(refusal(
            "the body is not JSON: it was published as bytes",
            "keep such bodies with \"body\": \"any\" or \"bytes\" in the pipeline's config",
        )),
        _ => Ok(exact::payload(bytes)),
    }
}

/// The payload for JSON from inside an envelope.
pub fn unmistakable(json: Cow<'_, str>, bodies: Bodies) -> Cow<'_, str> {
    match bodies == Bodies::Any && looks_like_bytes(&json) {
        true => exact::payload(json.as_bytes()).into(),
        false => json,
    }
}

/// Such JSON is stored as bytes too, or it could not be told from them.
fn looks_like_bytes(json: &str) -> bool {
    Object::parse(json).is_ok_and(|object| {
        object.has(exact::PAYLOAD_MEMBER) && object.has_only(&[exact::PAYLOAD_MEMBER])
    })
}

fn as_string(body: &Body) -> Option<String> {
    let text = charset::decode(body.bytes, charset::encoding(body.charset()).ok()?).ok()?;
    let is_plain = matches!(body.encoding, "" | "identity") && !text.contains('\0');
    serde_json::to_string(&text).ok().filter(|_| is_plain)
}
