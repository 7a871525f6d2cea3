//! From the bytes that a source received to inbox rows.
//!
//! `content` says what the bytes are, `events` takes off wrappers and envelopes, and `columns` says
//! what the rest means. A payload is checked and never parsed, so numbers keep every digit.

mod body;
mod charset;
mod columns;
mod connect;
mod content;
mod envelope;
mod events;
mod form;
mod habits;
mod headers;
mod hint;
mod identity;
mod object;
mod refusal;
mod row;
mod rules;
mod sns;
#[cfg(test)]
mod tests;

pub use charset::Wide;
pub use content::of_published as published_payload;
pub use events::decode;
pub use headers::{describes_body, distinct_names, header_id};
pub use hint::likely_id;
pub use identity::{Stored, fingerprint};
pub use refusal::MAX_BYTES;
pub use row::{IdKind, Remark, Row, fresh_id};
pub use rules::{Bodies, Rules};
