//! What a message looks like on the wire.

mod cloudevents;
pub mod decode;
mod encoder;
mod incoming;
mod json;
mod line;
mod record;
mod template;

pub use encoder::{Encoder, Event, Format};
pub use incoming::Incoming;
pub use record::{Binding, Header, Record};
pub use template::{Alphabet, Template};
