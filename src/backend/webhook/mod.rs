use super::Backend;

pub const BACKEND: Backend = Backend {
    names: &["webhook"],
    sink: None,
    source: None,
    source_on_every_relay: false,
};
