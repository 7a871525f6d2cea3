//! Did this event arrive?

mod trace;
mod verify;
