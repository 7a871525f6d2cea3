//! What a message looks like on the wire.

pub mod body;
mod cloudevents;
pub mod decode;
mod encoder;
pub mod exact;
mod identity;
mod incoming;
mod json;
mod line;
mod record;
pub mod router;
mod template;

pub use encoder::{Encoder, Event, Format};
pub use incoming::{Incoming, Sender, TOMBSTONE};
pub use record::{Binding, Header, Record};
pub use template::{Alphabet, Template};
