use super::Backend;

pub const BACKEND: Backend = Backend {
    names: &["kafka"],
    sink: None,
    source: None,
    source_on_every_relay: false,
};
