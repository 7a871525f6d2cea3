//! Reaching PostgreSQL.

mod migrations;
