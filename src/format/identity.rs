//! What tells one of our records from another, as it can be read from the wire.

use std::borrow::Cow;

use serde::Deserialize;

use super::{Encoder, Format, Record};

impl Encoder {
    /// `None` for a record that this pipeline's format cannot have written.
    pub fn identity<'a>(
        &self,
        header: impl Fn(&str) -> Option<&'a [u8]>,
        body: &[u8],
    ) -> Option<String> {
        #[derive(Deserialize)]
        struct Envelope<'a> {
            #[serde(borrow)]
            dedup_key: Cow<'a, str>,
        }
        // Some protocols drop the spaces around a value.
        let text = |name| header(name).map(|value| String::from_utf8_lossy(value.trim_ascii()));
        let id = match self.format {
            Format::PgTide => {
                let envelope: Envelope = serde_json::from_slice(body).ok()?;
                return Some(envelope.dedup_key.into_owned());
            }
            Format::Debezium => text("id")?,
            Format::Native | Format::CloudEvents => text("event_id")?,
        };
        Some([id, text("event_source").unwrap_or_default()].join("\0"))
    }

    pub fn identity_of(&self, record: &Record) -> String {
        let header = |wanted: &str| {
            let (_, value) = record.headers.iter().find(|(name, _)| name == wanted)?;
            Some(value.as_bytes())
        };
        self.identity(header, &record.body).unwrap_or_default()
    }
}
