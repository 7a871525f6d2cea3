//! Bodies and headers as SQS takes them: only XML's text, never empty, and ten attributes with few names.

use std::collections::{BTreeMap, HashMap};

use aws_sdk_sqs::types::MessageAttributeValue;
use base64::prelude::{BASE64_STANDARD, Engine};
use serde_json::{Value, value::RawValue};

use crate::{
    format::{Header, Record, body::is_json_type, exact},
    message::Kind,
};

const MAX_ATTRIBUTES: usize = 10;
/// Holds, as a JSON object, the headers that cannot be attributes of their own.
const OVERFLOW: &str = "pg_tide_headers";
/// Says how a body that SQS cannot carry is written. A user's header of this name goes into `OVERFLOW`.
const ENCODING: &str = "pg_tide_body";
/// Stands for an empty body.
const FILLER: &str = "-";

pub type Attributes = HashMap<String, MessageAttributeValue>;

/// The two characters that JSON leaves bare and XML forbids can only be inside a string, where an
/// escape means the same.
fn legal_json(json: &[u8]) -> String {
    let text = String::from_utf8_lossy(json).into_owned();
    match text.contains(['\u{fffe}', '\u{ffff}']) {
        true => text
            .replace('\u{fffe}', "\\ufffe")
            .replace('\u{ffff}', "\\uffff"),
        false => text,
    }
}

fn is_xml(c: char) -> bool {
    matches!(c, '\t' | '\n' | '\r' | ' '..='\u{fffd}' | '\u{10000}'..)
}

/// The body, and its encoding if it has one. Bytes go by their content type and not by what they
/// happen to be, so that a receiver of Avro always gets base64.
pub fn body(record: &Record) -> (String, Option<&'static str>) {
    let content_type = record.content_type.to_ascii_lowercase();
    let is_text = is_json_type(&content_type) || content_type.starts_with("text/");
    match str::from_utf8(&record.body) {
        _ if record.kind == Kind::Json => (legal_json(&record.body), None),
        Ok("") => (FILLER.into(), Some("empty")),
        Ok(text) if is_text && text.chars().all(is_xml) => (text.into(), None),
        _ => (BASE64_STANDARD.encode(&record.body), Some("base64")),
    }
}

/// Takes the attribute out if it was rightly given.
pub fn read_body(body: String, attributes: &mut Attributes) -> Vec<u8> {
    let decoded = match attributes.get(ENCODING).and_then(|it| it.string_value()) {
        Some("empty") if body == FILLER => Some(Vec::new()),
        Some("base64") => BASE64_STANDARD.decode(&body).ok(),
        _ => None,
    };
    (decoded.inspect(|_| _ = attributes.remove(ENCODING))).unwrap_or_else(|| body.into_bytes())
}

fn is_legal((name, value): &Header) -> bool {
    let lower = name.to_ascii_lowercase();
    let is_ours = name == OVERFLOW || name == ENCODING;
    name.len() <= 256
        && name
            .bytes()
            .all(|c| c.is_ascii_alphanumeric() || b"_-.".contains(&c))
        && !name.split('.').any(str::is_empty)
        && !(lower.starts_with("aws.") || lower.starts_with("amazon.") || is_ours)
        && !value.is_empty()
        && value.chars().all(is_xml)
}

pub fn pack(headers: &[Header], encoding: Option<&str>) -> Attributes {
    let room = MAX_ATTRIBUTES - usize::from(encoding.is_some());
    let (mut own, mut rest): (Vec<_>, Vec<_>) = headers.iter().partition(|one| is_legal(one));
    if own.len() + rest.len().min(1) > room {
        // Receivers look for these first.
        own.sort_by_key(|(name, _)| !name.starts_with("event_") && name != "content-type");
        rest.extend(own.drain(room - 1..));
    }
    let own = own
        .iter()
        .map(|(name, value)| (name.to_string(), value.to_string()));
    let rest = (!rest.is_empty()).then(|| {
        let object = Value::from_iter(rest.iter().map(|(name, value)| (&**name, &**value)));
        (OVERFLOW.into(), legal_json(object.to_string().as_bytes()))
    });
    let attribute = |(name, text)| {
        let value = MessageAttributeValue::builder().data_type("String");
        Some((name, value.string_value(text).build().ok()?))
    };
    let encoding = encoding.map(|encoding| (ENCODING.into(), encoding.into()));
    own.chain(rest)
        .chain(encoding)
        .filter_map(attribute)
        .collect()
}

/// In the order of their names, so that a redelivery gives the same.
pub fn unpack(attributes: Attributes) -> Vec<(String, String)> {
    let mut headers = Vec::new();
    for (name, value) in BTreeMap::from_iter(attributes) {
        let bytes = value.string_value.map(String::into_bytes);
        let bytes = bytes.or(value.binary_value.map(|blob| blob.into_inner()));
        let bytes = bytes.unwrap_or_default();
        let packed = || serde_json::from_slice::<BTreeMap<String, &RawValue>>(&bytes).ok();
        match (name == OVERFLOW).then(packed).flatten() {
            Some(packed) => headers.extend(packed.into_iter().map(|(name, json)| {
                let text = serde_json::from_str(json.get()).unwrap_or(json.get().to_owned());
                (exact::string(name), exact::string(text))
            })),
            None => headers.push((exact::string(name), exact::string(&bytes))),
        }
    }
    headers
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_text_that_is_declared_so_goes_without_an_encoding_and_all_comes_back() {
        use crate::{
            format::{Binding, Encoder},
            message::Message,
        };
        for (content_type, bytes, expected) in [
            ("avro/binary", &b"abc"[..], ("YWJj", Some("base64"))),
            ("text/plain", b"abc", ("abc", None)),
            ("text/plain", b"a\0", ("YQA=", Some("base64"))),
            ("text/plain", b"", ("-", Some("empty"))),
        ] {
            let mut headers = Value::from_iter((0..9).map(|n| (format!("h{n}"), n)));
            headers["content-type"] = content_type.into();
            let message = Message::sample_body(&headers.to_string(), Some(bytes));
            let encoder = Encoder::default();
            let record = encoder.record(&message, Binding::Plain);
            let (text, encoding) = body(&record);
            assert_eq!((&*text, encoding), expected);
            let mut attributes = pack(&record.headers, encoding);
            assert_eq!(attributes.len(), MAX_ATTRIBUTES);
            assert_eq!(read_body(text, &mut attributes), bytes);
            assert_eq!(unpack(attributes).len(), record.headers.len());
        }
    }

    #[test]
    fn any_headers_fit_in_ten_legal_attributes_and_come_back() {
        let odd = [
            "", "a b", "AWS.x", "a..b", "é", OVERFLOW, ENCODING, "\u{ffff}", "\u{1}",
        ];
        let mut random = fastrand::Rng::with_seed(4);
        for _ in 0..500 {
            let mut text = |plain: String| match random.usize(..30) {
                index if index < odd.len() => odd[index].to_owned(),
                _ => plain,
            };
            let count = text("12345678901234".into()).len();
            let headers = (0..count).map(|n| (text(format!("h{n}")), text("v".into())));
            let headers: HashMap<String, String> = headers.collect();
            let given: Vec<Header> = headers.iter().map(|(a, b)| (a.into(), b.into())).collect();

            let attributes = pack(&given, None);
            assert!(attributes.len() <= MAX_ATTRIBUTES);
            for (name, value) in &attributes {
                let name = if name == OVERFLOW { "a" } else { name };
                assert!(is_legal(&(
                    name.into(),
                    value.string_value().unwrap().into()
                )));
            }
            assert_eq!(HashMap::from_iter(unpack(attributes)), headers);
        }
    }
}
