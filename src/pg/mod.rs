//! The one way to reach PostgreSQL.
//!
//! SQL and replication share every step up to a session that is ready for a query: `conninfo`
//! and `settings` say where to go, `socket` and `tls` get there, `auth` signs in, and `session`
//! picks the primary. A [`Wire`] is that session as it is; a [`Connection`] hands it to
//! tokio-postgres.

mod auth;
mod certificate;
mod connection;
pub mod conninfo;
mod environment;
mod errors;
mod handover;
pub mod migrate;
mod password;
mod pool;
mod quote;
mod session;
mod settings;
mod socket;
mod target;
mod tls;
mod wire;

pub use connection::Connection;
pub use errors::server_error;
pub use password::PasswordSource;
pub use pool::{Pool, Pooled};
pub use quote::{quote_ident, quote_literal};
pub use socket::Socket;
pub use target::Target;
pub use tls::CRYPTO;
pub use tokio_postgres::{Row, types::ToSql};
pub use wire::Wire;
