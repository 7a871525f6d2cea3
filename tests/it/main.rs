//! Every integration test, in one binary so that it links once.

mod backends;
mod connections;
mod debezium;
mod demo;
mod documents;
mod examples;
mod faults;
mod inbox;
mod install;
mod operate;
mod packages;
mod proof;
mod retries;
mod senders;
mod sql;
mod stream;
mod support;
