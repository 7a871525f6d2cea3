//! The SQL interface, with the real relay as its sequencer.

mod attach;
mod attach_shapes;
mod attach_stamps;
mod attach_writes;
mod bad_input;
mod catalog;
mod changes;
mod cost;
mod differential;
mod docs;
pub mod fixture;
mod groups;
mod leases;
mod outbox;
mod privileges;
mod retention;
mod stream_tables;
mod uncaptured;
mod workers;
