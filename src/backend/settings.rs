//! Reads a pipeline's JSON configuration: types, secrets and unknown keys.

use std::{fmt::Display, ops::RangeInclusive, str::FromStr};

use serde_json::{Map, Value};

use super::secrets::{Redactor, Secrets};
use crate::error::{Error, Result};

/// Each getter marks its key as known; `finish` then refuses the rest.
pub struct Settings {
    values: Map<String, Value>,
    known: Vec<&'static str>,
    /// The path of a nested object, with its dot.
    prefix: String,
    redactor: Redactor,
}

impl Settings {
    /// Replaces `${env:NAME}` and `${file:path}` in every string.
    pub fn new(config: &Value, secrets: &Secrets) -> Result<Self> {
        let mut config = config.clone();
        let redactor = secrets.resolve(&mut config)?;
        match config {
            Value::Object(values) => Ok(Self::nested(values, String::new(), redactor)),
            _ => Err(Error::config(
                "the config is not a JSON object",
                "write it as {\"key\": \"value\"}",
            )),
        }
    }

    fn nested(values: Map<String, Value>, prefix: String, redactor: Redactor) -> Self {
        Self {
            values,
            known: Vec::new(),
            prefix,
            redactor,
        }
    }

    /// Takes this configuration's secrets out of error text.
    pub fn redactor(&self) -> Redactor {
        self.redactor.clone()
    }

    /// The keys that nothing has read yet.
    pub(super) fn unread(&mut self) -> &mut Map<String, Value> {
        &mut self.values
    }

    pub(super) fn take(&mut self, key: &'static str) -> Option<Value> {
        self.known.push(key);
        self.values.remove(key).filter(|value| !value.is_null())
    }

    /// The error for a value that is not what `expected` describes. It never shows the value.
    pub fn invalid(&self, key: &str, expected: impl Display) -> Error {
        let prefix = &self.prefix;
        Error::config(
            format!("config key \"{prefix}{key}\" has a wrong value"),
            format!("set it to {expected}"),
        )
    }

    pub fn text(&mut self, key: &'static str) -> Result<Option<String>> {
        self.take(key)
            .map(|value| scalar(value).ok_or_else(|| self.invalid(key, "a string")))
            .transpose()
    }

    /// `example` is shown in the error when the key is missing.
    pub fn required(&mut self, key: &'static str, example: &str) -> Result<String> {
        if let Some(text) = self.text(key)?.filter(|text| !text.is_empty()) {
            return Ok(text);
        }
        let prefix = &self.prefix;
        let fix = match nearest(key, self.values.keys().map(String::as_str)) {
            Some(typo) => format!("rename \"{prefix}{typo}\" to \"{prefix}{key}\""),
            None => format!("add it, for example \"{key}\": \"{example}\""),
        };
        let message = format!("config key \"{prefix}{key}\" is missing");
        Err(Error::config(message, fix))
    }

    pub fn number<T>(&mut self, key: &'static str, range: RangeInclusive<T>) -> Result<Option<T>>
    where
        T: FromStr + PartialOrd + Display,
    {
        let expected = format!("a number from {} to {}", range.start(), range.end());
        self.take(key)
            .map(|value| {
                scalar(value)
                    .and_then(|text| text.trim().parse().ok())
                    .filter(|number| range.contains(number))
                    .ok_or_else(|| self.invalid(key, expected))
            })
            .transpose()
    }

    pub fn flag(&mut self, key: &'static str) -> Result<Option<bool>> {
        self.choice(key, &[("true", true), ("false", false)])
    }

    pub fn choice<T: Copy>(
        &mut self,
        key: &'static str,
        choices: &[(&str, T)],
    ) -> Result<Option<T>> {
        let Some(value) = self.take(key) else {
            return Ok(None);
        };
        let given = scalar(value).unwrap_or_default();
        let mut all = choices.iter();
        match all.find(|(name, _)| name.eq_ignore_ascii_case(given.trim())) {
            Some((_, choice)) => Ok(Some(*choice)),
            None => {
                let names: Vec<&str> = choices.iter().map(|(name, _)| *name).collect();
                Err(self.invalid(key, format!("one of: {}", names.join(", "))))
            }
        }
    }

    /// A list of strings; a single string is a list of one.
    pub fn list(&mut self, key: &'static str) -> Result<Option<Vec<String>>> {
        let items = match self.take(key) {
            None => return Ok(None),
            Some(Value::Array(items)) => items,
            Some(item) => vec![item],
        };
        let items: Option<Vec<String>> = items.into_iter().map(scalar).collect();
        items
            .map(Some)
            .ok_or_else(|| self.invalid(key, "a list of strings"))
    }

    /// An object whose keys are the user's own, such as headers. Empty when absent.
    pub fn pairs(&mut self, key: &'static str) -> Result<Vec<(String, String)>> {
        let pairs = match self.take(key) {
            None => Some(Vec::new()),
            Some(Value::Object(pairs)) => pairs
                .into_iter()
                .map(|(name, value)| Some((name, scalar(value)?)))
                .collect(),
            Some(_) => None,
        };
        pairs.ok_or_else(|| self.invalid(key, "an object whose values are strings"))
    }

    /// An object with keys of ours. The caller must `finish` it.
    pub fn section(&mut self, key: &'static str) -> Result<Option<Self>> {
        match self.take(key) {
            None => Ok(None),
            Some(Value::Object(values)) => {
                let prefix = format!("{}{key}.", self.prefix);
                Ok(Some(Self::nested(values, prefix, self.redactor())))
            }
            Some(_) => Err(self.invalid(key, "a JSON object")),
        }
    }

    pub fn finish(mut self) -> Result<()> {
        let Some(unknown) = self.values.keys().next() else {
            return Ok(());
        };
        self.known.sort_unstable();
        self.known.dedup();
        let prefix = &self.prefix;
        let fix = match nearest(unknown, self.known.iter().copied()) {
            Some(known) => format!("did you mean \"{prefix}{known}\"?"),
            None => format!("remove it; the keys are {}", self.known.join(", ")),
        };
        let message = format!("unknown config key {:?}", format!("{prefix}{unknown}"));
        Err(Error::config(message, fix))
    }
}

fn scalar(value: Value) -> Option<String> {
    match value {
        Value::String(text) => Some(text),
        Value::Number(_) | Value::Bool(_) => Some(value.to_string()),
        _ => None,
    }
}

/// The candidate that `word` is most likely a misspelling of.
pub fn nearest<'a>(word: &str, candidates: impl Iterator<Item = &'a str>) -> Option<&'a str> {
    let word = word.to_lowercase();
    candidates
        .map(|name| (strsim::jaro_winkler(&word, &name.to_lowercase()), name))
        .filter(|(likeness, _)| *likeness >= 0.85)
        .max_by(|a, b| a.0.total_cmp(&b.0))
        .map(|(_, name)| name)
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    fn settings(config: Value) -> Settings {
        Settings::new(&config, &Secrets::default()).unwrap()
    }

    #[test]
    fn numbers_and_booleans_are_also_taken_as_strings() {
        let mut settings = settings(json!({"port": "8080", "durable": "False", "acks": 1}));
        assert_eq!(settings.number("port", 1..=65535).unwrap(), Some(8080));
        assert_eq!(settings.flag("durable").unwrap(), Some(false));
        assert_eq!(settings.text("acks").unwrap().unwrap(), "1");
        settings.finish().unwrap();
    }

    #[test]
    fn a_misspelt_key_suggests_the_nearest() {
        let mut optional = settings(json!({"subjcet": "a"}));
        optional.text("subject").unwrap();
        let error = optional.finish().unwrap_err();
        assert_eq!(error.message(), "unknown config key \"subjcet\"");
        assert_eq!(error.fix().unwrap(), "did you mean \"subject\"?");

        let error = settings(json!({"broker": "a"})).required("brokers", "b");
        let fix = "rename \"broker\" to \"brokers\"";
        assert_eq!(error.unwrap_err().fix().unwrap(), fix);
    }

    #[test]
    fn a_number_out_of_range_names_the_range() {
        let error = settings(json!({"port": 70000})).number("port", 1..=65535);
        let fix = "set it to a number from 1 to 65535";
        assert_eq!(error.unwrap_err().fix().unwrap(), fix);
    }
}
