//! From a body as it was sent to UTF-8 text that should be JSON: compression, character sets, forms.

use std::{borrow::Cow, io::Read};

use encoding_rs::{Encoding, UTF_8, UTF_16BE, UTF_16LE};
use flate2::read::{DeflateDecoder, MultiGzDecoder, ZlibDecoder};

use super::{form, object, refusal};
use crate::{
    error::{Error, Result},
    format::Incoming,
};

/// The largest message that an outbox takes, and room for an envelope around it.
pub const MAX_BYTES: usize = 17 << 20;
/// Well below the depth at which PostgreSQL runs out of stack.
const MAX_DEPTH: usize = 1000;

pub(super) fn json_text(incoming: &Incoming) -> Result<Cow<'_, str>> {
    let text = match inflate(incoming)? {
        Some(bytes) => read(incoming, &bytes)?.into_owned().into(),
        None => read(incoming, &incoming.body)?,
    };
    if object::is_deeper(&text, MAX_DEPTH) {
        let cause = format!("the body is nested more than {MAX_DEPTH} levels deep");
        return Err(refusal(cause, "flatten it"));
    }
    Ok(text)
}

fn read<'a>(incoming: &Incoming, bytes: &'a [u8]) -> Result<Cow<'a, str>> {
    if bytes.len() > MAX_BYTES {
        let cause = format!("the body is larger than {} MiB", MAX_BYTES >> 20);
        return Err(refusal(cause, "send a reference to the data instead"));
    }
    let declared = charset(incoming);
    let text = trim(to_utf8(bytes, declared)?);
    // curl and others call every body a form unless they are told otherwise.
    let is_form = !text.starts_with(['{', '[', '"'])
        && text.contains('=')
        && media_type(incoming) == "application/x-www-form-urlencoded";
    match is_form {
        true => form::to_json(&text, encoding(declared)?).map(Cow::Owned),
        false => Ok(text),
    }
}

/// Also takes off what old tools pad a file with: Ctrl-Z and NUL.
fn trim(text: Cow<'_, str>) -> Cow<'_, str> {
    let padding = [' ', '\t', '\r', '\n', '\u{feff}', '\x1a', '\0'];
    match text {
        Cow::Borrowed(text) => text.trim_matches(padding).into(),
        Cow::Owned(text) => text.trim_matches(padding).to_owned().into(),
    }
}

fn header<'a>(incoming: &'a Incoming, wanted: &str) -> &'a str {
    let mut headers = incoming.headers.iter();
    let found = headers.rfind(|(name, _)| name.eq_ignore_ascii_case(wanted));
    found.map_or("", |(_, value)| value.trim())
}

pub(super) fn media_type(incoming: &Incoming) -> String {
    let media_type = header(incoming, "content-type").split(';').next();
    media_type.unwrap_or_default().trim().to_ascii_lowercase()
}

fn charset(incoming: &Incoming) -> Option<&str> {
    let parameters = header(incoming, "content-type").split(';').skip(1);
    let mut pairs = parameters.filter_map(|parameter| parameter.split_once('='));
    let (_, label) = pairs.find(|(name, _)| name.trim().eq_ignore_ascii_case("charset"))?;
    Some(label.trim().trim_matches(['"', '\''])).filter(|label| !label.is_empty())
}

/// Stops just past the limit. gzip goes by its first bytes, which no JSON begins with: brokers
/// often lose the header, and proxies sometimes leave it on a body that they have unpacked.
fn inflate(incoming: &Incoming) -> Result<Option<Vec<u8>>> {
    fn unpack(decoder: impl Read) -> std::io::Result<Vec<u8>> {
        let mut bytes = Vec::new();
        decoder.take(MAX_BYTES as u64 + 1).read_to_end(&mut bytes)?;
        Ok(bytes)
    }
    let body = &incoming.body[..];
    if body.starts_with(b"\x1f\x8b") {
        let damaged = |error| {
            let cause = format!("the body is damaged gzip: {error}");
            refusal(cause, "send it again")
        };
        return unpack(MultiGzDecoder::new(body)).map(Some).map_err(damaged);
    }
    if !header(incoming, "content-encoding").eq_ignore_ascii_case("deflate") {
        return Ok(None);
    }
    // The name means zlib's framing, and some senders leave that out.
    let framed = unpack(ZlibDecoder::new(body));
    Ok(framed.or_else(|_| unpack(DeflateDecoder::new(body))).ok())
}

/// UTF-16 or UTF-32.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Wide {
    /// Bytes in a code unit.
    pub width: usize,
    pub big_endian: bool,
}

impl Wide {
    /// By the byte-order mark, or by the zeros around the ASCII character that JSON begins with.
    pub fn detect(bytes: &[u8]) -> Option<Self> {
        let (width, big_endian) = match bytes {
            [0xff, 0xfe, 0, 0, ..] | [1..=0x7f, 0, 0, 0, ..] => (4, false),
            [0, 0, 0xfe, 0xff, ..] | [0, 0, 0, 1..=0x7f, ..] => (4, true),
            [0xff, 0xfe, ..] | [1..=0x7f, 0, ..] => (2, false),
            [0xfe, 0xff, ..] | [0, 1..=0x7f, ..] => (2, true),
            _ => return None,
        };
        Some(Self { width, big_endian })
    }

    pub fn value(self, unit: &[u8]) -> u32 {
        let shift_in = |value: u32, byte: &u8| value << 8 | u32::from(*byte);
        match self.big_endian {
            true => unit.iter().fold(0, shift_in),
            false => unit.iter().rev().fold(0, shift_in),
        }
    }

    fn decode(self, bytes: &[u8]) -> Result<Cow<'_, str>> {
        if self.width == 2 {
            return decode(bytes, if self.big_endian { UTF_16BE } else { UTF_16LE });
        }
        let character = |unit: &[u8]| char::from_u32(self.value(unit)).filter(|_| unit.len() == 4);
        let text: Option<String> = bytes.chunks(4).map(character).collect();
        text.map(Cow::Owned).ok_or_else(|| malformed("UTF-32"))
    }
}

fn to_utf8<'a>(bytes: &'a [u8], declared: Option<&str>) -> Result<Cow<'a, str>> {
    match Wide::detect(bytes) {
        Some(wide) => wide.decode(bytes),
        None if bytes.is_ascii() && !bytes.contains(&0x1b) => decode(bytes, UTF_8),
        None if bytes.starts_with("\u{feff}".as_bytes()) => decode(bytes, UTF_8),
        None => decode(bytes, encoding(declared)?),
    }
}

/// For text that is known not to be wide, whatever it is declared as.
fn encoding(declared: Option<&str>) -> Result<&'static Encoding> {
    let label = declared.unwrap_or("utf-8");
    // Web browsers read this label as Windows-1252. Here it would garble mislabelled UTF-8.
    if label.eq_ignore_ascii_case("us-ascii") {
        return Ok(UTF_8);
    }
    let known = Encoding::for_label_no_replacement(label.as_bytes());
    known.map(Encoding::output_encoding).ok_or_else(|| {
        let cause = format!("the body's charset {label:?} is unknown");
        refusal(cause, "send UTF-8")
    })
}

pub(super) fn decode<'a>(bytes: &'a [u8], encoding: &'static Encoding) -> Result<Cow<'a, str>> {
    let text = encoding.decode_without_bom_handling_and_without_replacement(bytes);
    text.ok_or_else(|| malformed(encoding.name()))
}

fn malformed(encoding: &str) -> Error {
    refusal(
        format!("the body is not valid {encoding}"),
        "send JSON in UTF-8, or declare its charset",
    )
}

pub(super) fn not_json(incoming: &Incoming, error: &serde_json::Error) -> Error {
    let cause = match header(incoming, "content-encoding") {
        _ if incoming.body.is_empty() => "the body is not JSON: it is empty".into(),
        "" | "identity" | "gzip" | "deflate" => format!("the body is not JSON: {error}"),
        other => format!("the body is not JSON, and has the encoding {other:?}: {error}"),
    };
    refusal(cause, "send one JSON value, plain or with gzip")
}
