//! Users' text: reading it from files, and showing it safely.

use std::{borrow::Cow, path::Path};

use crate::error::{Error, Result};

/// Reads a text file in UTF-8, or in the encoding that its byte-order mark names.
pub fn read_file(path: &Path) -> Result<String> {
    let bytes = std::fs::read(path).map_err(|error| {
        Error::config(
            format!("cannot read {path:?}: {error}"),
            "check the path and the file's permissions",
        )
    })?;
    match encoding_rs::UTF_8.decode(&bytes) {
        (text, _, false) => Ok(text.into_owned()),
        _ => Err(Error::config(
            format!("{path:?} is not UTF-8 text"),
            "save it as UTF-8",
        )),
    }
}

/// Escapes control characters, so that a name or an error cannot forge a log line or steer a
/// terminal.
pub fn printable(text: &str) -> Cow<'_, str> {
    if !text.contains(char::is_control) {
        return text.into();
    }
    let mut escaped = String::new();
    for c in text.chars() {
        match c.is_control() {
            true => escaped.extend(c.escape_default()),
            false => escaped.push(c),
        }
    }
    escaped.into()
}
