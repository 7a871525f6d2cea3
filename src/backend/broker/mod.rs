//! What the brokers share.
