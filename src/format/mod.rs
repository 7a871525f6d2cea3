//! What a message looks like on the wire.

pub mod decode;
mod encoder;

pub use encoder::{Encoder, Format};
