//! The one way to reach PostgreSQL.

#[derive(Clone)]
pub struct Target;
