//! The shops under `examples/`, each with its own test.
