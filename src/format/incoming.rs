//! What a source hands to the decoder.

use bytes::Bytes;

/// A message as it arrived, not yet decoded.
#[derive(Debug, Clone, Default)]
pub struct Incoming {
    pub body: Bytes,
    /// The sender's headers, with the content type as `content-type` and without the transport's
    /// own bookkeeping or credentials.
    pub headers: Vec<(String, String)>,
    /// The system's own key, such as a Kafka record's or a FIFO group.
    pub key: Option<String>,
    /// The event id to use when the message brings none.
    pub fallback_id: Option<String>,
    /// The subject, topic, stream, queue or path that it came from.
    pub source: String,
}
