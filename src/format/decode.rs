//! From the bytes that a source received to an inbox row.
