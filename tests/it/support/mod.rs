//! Real servers and the real binary, started for a test and gone after it.

// The benchmark includes this module too, and uses a part of it.
#![allow(dead_code, unused_imports)]

mod database;
mod ports;
mod postgres;
mod process;
mod proxy;
mod reaper;
mod relay;
mod tools;
mod wait;

pub use database::{Database, Output, pg_tide};
pub use ports::free_port;
pub use postgres::{OWNER, Postgres, as_server, give_to_server};
pub use process::Process;
pub use proxy::Proxy;
pub use reaper::scratch;
pub use relay::{Relay, RelayBuilder};
pub use tools::{postgres_tool, tool};
pub use wait::eventually;
