//! Webhooks: HTTP requests that we send, and that we receive.

mod address;
mod endpoint;
mod listener;
pub mod signature;
mod sink;
mod source;

use super::Backend;

pub const BACKEND: Backend = Backend {
    names: &["webhook"],
    sink: Some(sink::configure),
    source: Some(source::configure),
    source_on_every_relay: true,
};

/// Whether a header, named in lower case, is about the request rather than the event. Such a header
/// is neither sent for a message nor stored in an inbox.
fn belongs_to_request(name: &str) -> bool {
    #[rustfmt::skip]
    const NAMES: &[&str] = &[
        "accept", "accept-encoding", "accept-language", "authorization", "connection",
        "content-length", "cookie", "expect", "forwarded", "host", "idempotency-key", "keep-alive",
        "stripe-signature", "te", "trailer", "transfer-encoding", "upgrade", "user-agent", "via",
        "x-real-ip",
    ];
    const PREFIXES: &[&str] = &["proxy-", "svix-", "webhook-", "x-forwarded-"];
    NAMES.contains(&name) || PREFIXES.iter().any(|prefix| name.starts_with(prefix))
}

fn unix_time() -> i64 {
    crate::message::Timestamp::now().0 / 1_000_000
}
