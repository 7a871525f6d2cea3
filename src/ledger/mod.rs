//! From the WAL or the table to positions, and from positions back to messages.

mod audit;
pub mod from_table;
pub mod from_wal;
pub mod live;
mod positions;
pub mod reader;
pub mod sequencer;
pub mod slot;
pub mod snapshot;
mod store;
mod table;

pub use audit::audit;
pub use positions::Positions;
pub use store::{Source, Store};
pub use table::Table;
