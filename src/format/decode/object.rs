//! Looks one level into JSON and leaves the values as text.

use std::{borrow::Cow, collections::BTreeMap};

use serde::{Deserialize, de::IgnoredAny};
use serde_json::{Result, value::RawValue};

#[derive(Default)]
pub struct Object<'a>(BTreeMap<Name<'a>, &'a RawValue>);

#[derive(Deserialize, PartialEq, Eq, PartialOrd, Ord)]
struct Name<'a>(#[serde(borrow)] Cow<'a, str>);

impl std::borrow::Borrow<str> for Name<'_> {
    fn borrow(&self) -> &str {
        &self.0
    }
}

impl<'a> Object<'a> {
    pub fn parse(json: &'a str) -> Result<Self> {
        serde_json::from_str(json).map(Self)
    }

    pub fn get(&self, name: &str) -> Option<&'a RawValue> {
        self.0.get(name).copied()
    }

    pub fn has(&self, name: &str) -> bool {
        self.0.contains_key(name)
    }

    pub fn has_only(&self, names: &[&str]) -> bool {
        self.0.keys().all(|name| names.contains(&&*name.0))
    }

    /// A number, or a string that is not empty.
    pub fn scalar(&self, name: &str) -> Option<Cow<'a, str>> {
        let value = self.get(name)?;
        let is_scalar = |c: char| matches!(c, '"' | '-' | '0'..='9');
        text(value).filter(|_| value.get().starts_with(is_scalar))
    }

    pub fn members(&self) -> impl Iterator<Item = (Cow<'a, str>, &'a RawValue)> {
        self.0.iter().map(|(name, value)| (name.0.clone(), *value))
    }
}

/// A string without its quotes, and anything else as JSON. None for null and the empty string.
pub fn text(value: &RawValue) -> Option<Cow<'_, str>> {
    match serde_json::from_str(value.get()) {
        Ok(Name(text)) => Some(text).filter(|text| !text.is_empty()),
        Err(_) => Some(value.get().into()).filter(|json| json != "null"),
    }
}

pub fn check(json: &str) -> Result<()> {
    serde_json::from_str::<IgnoredAny>(json).map(drop)
}

/// The elements of an array that begins with an object; none for any other JSON.
pub fn elements(json: &str) -> Result<Vec<&RawValue>> {
    match json.strip_prefix('[') {
        Some(rest) if rest.trim_start().starts_with('{') => serde_json::from_str(json),
        _ => check(json).map(|()| Vec::new()),
    }
}

/// Whether arrays and objects lie more than `limit` deep.
pub fn is_deeper(json: &str, limit: usize) -> bool {
    let mut openings = memchr::memchr2_iter(b'{', b'[', json.as_bytes());
    if openings.nth(limit).is_none() {
        return false;
    }
    let (mut depth, mut in_string) = (0_usize, false);
    let mut bytes = json.bytes();
    while let Some(byte) = bytes.next() {
        match (byte, in_string) {
            (b'"', _) => in_string = !in_string,
            (b'\\', true) => _ = bytes.next(),
            (b'{' | b'[', false) if depth == limit => return true,
            (b'{' | b'[', false) => depth += 1,
            (b'}' | b']', false) => depth = depth.saturating_sub(1),
            _ => {}
        }
    }
    false
}
