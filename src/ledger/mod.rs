//! From the WAL to positions, and from positions back to messages.

mod audit;
pub mod live;
pub mod reader;
pub mod sequencer;
pub mod slot;
mod store;
mod table;
pub mod tail;

pub use audit::audit;
pub use store::Store;
pub use table::Table;
