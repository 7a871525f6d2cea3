//! Every integration test, in one binary so that it links once.

mod backends;
mod connections;
mod inbox;
mod sql;
mod stream;
mod support;
