//! A connector's or a worker's settings, from JSON or Java properties. No error quotes the file,
//! which holds passwords.

use std::{collections::BTreeMap, path::Path};

use java_properties::PropertiesIter;
use serde_json::Value;

use crate::error::{Error, Result};

/// Each getter removes its setting, so that what is left is what nothing has understood.
#[derive(Debug, Default)]
pub struct Properties(BTreeMap<String, String>);

impl Properties {
    pub fn read(path: &Path) -> Result<Self> {
        let bytes = std::fs::read(path).map_err(|error| {
            let problem = format!("cannot read {path:?}: {error}");
            Error::config(problem, "check the path and the file's permissions")
        })?;
        // Java's own encoding for properties is Latin-1.
        let text = match encoding_rs::UTF_8.decode(&bytes) {
            (text, _, false) => text,
            _ => encoding_rs::WINDOWS_1252.decode(&bytes).0,
        };
        Self::parse(&text).map_err(|error| error.context(format_args!("{path:?}")))
    }

    pub fn parse(text: &str) -> Result<Self> {
        let text = text.trim_matches(|c: char| c.is_whitespace() || "\u{feff}\x1a\0".contains(c));
        let is_comment = |line: &&str| line.is_empty() || line.starts_with(['#', '!', '/']);
        let first = text.lines().map(str::trim).find(|line| !is_comment(line));
        let pairs = match first.is_some_and(|line| line.starts_with(['{', '['])) {
            true => json(text)?,
            false => java(text)?,
        };
        let trimmed = |(name, value): (String, String)| (name.trim().into(), value.trim().into());
        Ok(Self(pairs.into_iter().map(trimmed).collect()))
    }

    pub fn take(&mut self, name: &str) -> Option<String> {
        self.0.remove(name).filter(|value| !value.is_empty())
    }

    pub fn list(&mut self, name: &str) -> Vec<String> {
        let list = self.take(name).unwrap_or_default();
        let items = list.split(',').map(str::trim);
        Vec::from_iter(items.filter(|item| !item.is_empty()).map(Into::into))
    }

    pub fn flag(&mut self, name: &str) -> Result<Option<bool>> {
        let parse = |value: String| {
            value.to_lowercase().parse().map_err(|_| {
                let problem = format!("the setting {name} is neither true nor false");
                Error::config(problem, "set it to the value that the connector runs with")
            })
        };
        self.take(name).map(parse).transpose()
    }

    /// Those that begin with `prefix`, without it.
    pub fn section(&mut self, prefix: &str) -> Self {
        let inside = self.0.extract_if(.., |name, _| name.starts_with(prefix));
        let inside = inside.map(|(name, value)| (name[prefix.len()..].into(), value));
        Self(inside.collect())
    }

    pub fn only(mut self, name: &str) -> Self {
        self.0.retain(|other, _| other == name);
        self
    }

    pub fn rest(self) -> impl Iterator<Item = (String, String)> {
        self.0.into_iter().filter(|(_, value)| !value.is_empty())
    }
}

fn json(text: &str) -> Result<Vec<(String, String)>> {
    let shape = "give one connector's config, as GET /connectors/NAME/config returns it";
    let mut value: Value = serde_json::from_str(text).map_err(|error| {
        let fix = "correct it there; JSON has no comments, and no comma before a closing brace";
        Error::config(format!("it is not JSON: {error}"), fix)
    })?;
    if let Some(config) = value.get_mut("config") {
        value = config.take();
    }
    let Value::Object(members) = value else {
        return Err(Error::config("the config is not a JSON object", shape));
    };
    let text = |value| match value {
        Value::String(text) => text,
        Value::Null => String::new(),
        other => other.to_string(),
    };
    let pair = |(name, value)| match value {
        Value::Array(items) => (name, Vec::from_iter(items.into_iter().map(text)).join(",")),
        other => (name, text(other)),
    };
    Ok(members.into_iter().map(pair).collect())
}

fn java(text: &str) -> Result<Vec<(String, String)>> {
    let mut pairs = Vec::new();
    let mut lines = PropertiesIter::new_with_encoding(text.as_bytes(), encoding_rs::UTF_8);
    let read = lines.read_into(|name, value| pairs.push((name, value)));
    read.map(|()| pairs).map_err(|error| {
        let line = error.line_number().unwrap_or_default();
        Error::config(
            format!("line {line} is not a Java property"),
            "write name=value, and a backslash as two",
        )
    })
}
